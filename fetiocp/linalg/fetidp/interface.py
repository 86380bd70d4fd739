"""The interface of this rank's subdomains, split into dual and primal unknowns."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.exchange import Post, Scatter, SharedRuns, ranges, starts, unrolled
from fetiocp.linalg.fetidp.globs import Globs, PrimalDofs
from fetiocp.linalg.fetidp.subdomains import Members, TornMatrix
from fetiocp.linalg.indices import narrowed
from fetiocp.linalg.mumps import gather_rows
from fetiocp.parallel import Array, Indices, offsets


class Interface:
    """Index sets on the interface, and sums over the copies of its unknowns. Collective.

    A dual or a primal vector has a copy of each unknown for every subdomain that shares it. A
    summed vector has one for every rank.

    Attributes:
        glob, group, subdomain: For each copy of a glob its place among this rank's globs, its
            group, and its subdomain on this rank.
        sizes, channels, owned, open_sizes: For each of those its dual unknowns, its fields, whether
            this rank owns it, and its dofs if they are the state's and take averages.
        is_face: Marks those that two subdomains share, and no more.
        numbers, bounds: The coarse number of each primal copy, and those that each rank owns.
        local_sizes, coarse_sizes: Each subdomain's unknowns on the interface, and its primal ones.
    """

    def __init__(
        self, comm: MPI.Comm, matrix: TornMatrix, averages: bool, further: Array | None = None
    ) -> None:
        """`further` are the state's averages, as `Globs` takes them."""
        self.comm, self.groups = comm, (groups := matrix.groups)
        self._globs = [
            Globs(g.nodes, g.view(matrix.scale)[:, 0], averages, None if k else further)
            for k, g in enumerate(groups)
        ]
        by_group = [
            group.offset + unrolled(globs.dofs, len(group.fields))
            for group, globs in zip(groups, self._globs, strict=True)
        ]

        def joined(name: str) -> Indices:
            return np.concatenate([getattr(globs, name) for globs in self._globs])

        order = np.argsort(joined("subdomain"), kind="stable")
        group = np.repeat(np.arange(len(groups)), [len(globs.size) for globs in self._globs])
        channels = np.array([len(g.fields) for g in groups])[group]
        size, primal, subdomain = joined("size"), joined("primal"), joined("subdomain")
        first = starts(size * channels)[:-1][order]
        dof_order = ranges(starts(size)[:-1][order], size[order])
        size, primal, channels, subdomain = (a[order] for a in (size, primal, channels, subdomain))
        unknowns = np.concatenate(by_group)
        primal_size, dual_size = primal * channels, (size - primal) * channels
        self.primal = unknowns[ranges(first, primal_size)]
        self.dual = unknowns[ranges(first + primal_size, dual_size)]
        self.multiplicity = np.repeat(joined("multiplicity")[order], dual_size).astype(float)

        keys = (joined("key") * len(groups) + group)[order]
        keys, one, glob = np.unique(keys, return_index=True, return_inverse=True)
        owners, remote = joined("owner")[order][one], joined("remote")[order][one]
        self.glob, self.owned, self.subdomain = glob, owners == comm.rank, subdomain
        self.group, self._primal_size = group[order], primal_size
        self.open_sizes = (size * joined("open")[order] * (self.group == 0))[one]
        self.is_face = joined("multiplicity")[order][one] == 2
        self._runs = (comm, keys, owners, remote)
        self.sizes, self.channels = dual_size[one], channels[one]
        self.slots = ranges(starts(self.sizes)[glob], dual_size)
        self._shared = SharedRuns(*self._runs, self.sizes)

        owned = starts(primal_size[one] * self.owned)
        self.bounds = offsets(comm, owned[-1])
        post = Post(comm, owners)
        numbers = post.reply(self.bounds[comm.rank] + owned[keys.searchsorted(post.send(keys))])
        self.numbers = ranges(numbers[glob], primal_size)
        self.coarse = Scatter.to_numbers(comm, self.bounds, self.numbers)
        count = len(groups[0].nodes.names)
        self.coarse_sizes = np.bincount(subdomain, primal_size, count).astype(np.int64)
        self.local_sizes = np.bincount(subdomain, size * channels, count)
        self.coarse_size = int(self.bounds[-1])

        reflectors = [globs.reflectors for globs in self._globs]
        width = max(v.shape[1] for v in reflectors)
        padded = [np.pad(v, ((0, 0), (0, width - v.shape[1]))) for v in reflectors]
        self.for_kernel: Members = {
            "first_glob": np.searchsorted(subdomain, np.arange(count + 1)).astype(np.int32),
            "size": size.astype(np.int32),
            "primal": primal.astype(np.int32),
            "channels": channels.astype(np.int32),
            "unknowns": narrowed(unknowns[ranges(first, size * channels)], np.int32, comm),
            "reflectors": np.concatenate(padded)[dof_order],
            "reflector_count": width,
        }

    def sum(self, dual: Array) -> Array:
        """The summed vector of a dual one. Index it by `slots` to get a dual vector again."""
        summed = np.bincount(self.slots, dual, self.sizes.sum()).astype(float, copy=False)
        return self._shared.add(summed)

    def mean(self, dual: Array) -> Array:
        return self.sum(dual)[self.slots] / self.multiplicity

    def jump(self, dual: Array) -> Array:
        """The jump operator B, as the orthogonal projection on vectors whose copies sum to zero."""
        return dual - self.mean(dual)

    def sum_over_ranks(self, runs: Array, lengths: Indices) -> Array:
        """Sum, in place, a run of values for each of this rank's globs."""
        return SharedRuns(*self._runs, lengths).add(runs)

    @property
    def state_globs(self) -> Globs:
        return self._globs[0]

    def primal_dofs(self, k: int) -> tuple[PrimalDofs, Indices]:
        """Those of group k, and the entries of their first unknowns in a primal vector."""
        entries = np.flatnonzero(np.repeat(self.group == k, self._primal_size))
        return self._globs[k].primal_dofs(), entries[:: len(self.groups[k].fields)]

    def neighbours(self) -> tuple[Indices, Indices]:
        """The pairs of this rank's subdomains that have a glob to themselves."""
        chosen = self.is_face[self.glob]
        glob, subdomain = self.glob[chosen], self.subdomain[chosen]
        order = np.argsort(glob, kind="stable")
        first = np.flatnonzero(np.diff(glob[order]) == 0)
        return subdomain[order[first]], subdomain[order[first + 1]]

    def coarse_rows(self, packed: Array) -> sp.csr_array:
        """This rank's rows of the coarse matrix's upper triangle, from the subdomains' blocks."""
        columns = np.arange(len(self.numbers))
        heights = np.repeat(starts(self.coarse_sizes)[1:], self.coarse_sizes) - columns
        numbers = narrowed(self.numbers, PETSc.IntType, self.comm)
        a, b = np.repeat(numbers, heights), numbers[ranges(columns, heights)]
        return gather_rows(self.comm, self.bounds, np.minimum(a, b), np.maximum(a, b), packed)


def triangle(sizes: Indices) -> Indices:
    return sizes * (sizes + 1) // 2
