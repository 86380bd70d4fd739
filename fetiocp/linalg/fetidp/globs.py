"""Sorts the interface into globs, and chooses the primal constraints on them.

A glob is a vertex, an edge or a face: the nodes that one set of subdomains shares. The outside
counts as one more subdomain, so that the corners on a free boundary are vertices too.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.exchange import Post, Scatter, owners_of, starts, unrolled
from fetiocp.parallel import Array, Indices, Mask, offsets


@dataclass(frozen=True, eq=False)
class TornNodes:
    """The nodes of one space in this rank's subdomains, with a copy for each subdomain.

    Within a subdomain the nodes ascend in their global number. A node of a coarse level has one
    dof. Its `motions` are that dof's values in each translation, and in each rotation about it.
    """

    scatter: Scatter  # from the nodes to these copies
    components: int
    dimension: int  # of the cells
    first: Indices  # where each subdomain's copies start, then the total
    names: Indices  # the global number of each subdomain
    numbers: Indices  # the global number of each copy's node
    points: Array  # n x 3
    shared: Mask
    outside: Mask
    motions: tuple[Array, Array] | None = None

    def subdomain_of(self, copies: Indices) -> Indices:
        return np.searchsorted(self.first, copies, side="right") - 1

    def subdomain_of_dofs(self) -> Indices:
        return np.repeat(np.arange(len(self.names)), np.diff(self.first) * self.components)


class PrimalDofs(NamedTuple):
    """What makes the primal dofs the nodes of the next level, with a row for each copy."""

    subdomain: Indices
    points: Array
    outside: Mask
    translations: Array
    rotations: Array


def _scrambled(numbers: Indices) -> Indices:
    """Pseudo-random 52-bit numbers, so that a sum of them names the set that was summed."""
    bits = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        bits *= np.uint64(0xD6E8FEB86659FD93)
        bits ^= bits >> np.uint64(32)
    return (bits >> np.uint64(12)).astype(np.int64)


class Globs:
    """The globs of one space, with a copy for each subdomain that shares one.

    `scale` is the scaling of the torn dofs, zero for those that are no unknowns. With `averages`
    every glob's rigid-body averages are primal. Without, only vertices are, and the averages
    between neighbours whose common vertices leave a hinge. The averages are weighted
    by the matrix's diagonal, which helps where the coefficient varies along a glob. `further`
    averages are given by columns of weights, with a row for each dof of the shared nodes.

    Attributes:
        dofs: The torn dofs, glob after glob. All copies of a glob list theirs in the same order.
        size, primal: The number of dofs in each glob, and of those that become primal.
        open: Marks the globs that take averages.
        reflectors: Householder vectors v, `I - v v'`, that turn the leading dofs into averages.
        subdomain, key, owner, remote, multiplicity: For each glob its subdomain, a global name,
            the lowest rank that has it, whether several ranks do, and its number of copies.
    """

    def __init__(
        self, nodes: TornNodes, scale: Array, averages: bool, further: Array | None = None
    ) -> None:
        width, comm = nodes.components, nodes.scatter.comm
        shared = np.flatnonzero(nodes.shared)
        free = scale.reshape(-1, width)[shared] != 0
        live, subdomain = free.any(axis=1), nodes.subdomain_of(shared)
        numbers = nodes.numbers[shared]
        bounds = offsets(comm, nodes.scatter.owned)
        share = Scatter.to_numbers(comm, bounds, numbers).share
        multiplicity = share(live.astype(np.int64))
        signature = share(_scrambled(nodes.names[subdomain]) * live)
        lowest = share(np.where(live, comm.rank, comm.size), MPI.MIN, comm.size)
        highest = share(np.where(live, comm.rank, 0), MPI.MAX)

        outside = nodes.outside[shared]
        corner = (multiplicity + outside > 2) | (multiplicity == 1)
        alone = corner if nodes.dimension < 3 else multiplicity == 1
        signature = np.where(alone, -1 - numbers, 2 * signature + outside)
        order = np.flatnonzero(live)
        order = order[np.lexsort((signature[order], subdomain[order]))]
        opens = np.ones(len(order), bool)
        opens[1:] = (np.diff(signature[order]) != 0) | (np.diff(subdomain[order]) != 0)
        heads, glob = order[opens], np.cumsum(opens) - 1
        self.subdomain, self.key = subdomain[heads], numbers[heads]
        self.owner, self.remote = lowest[heads], (lowest != highest)[heads]
        self.multiplicity = multiplicity[heads]

        vertex = (np.bincount(glob) == 1) & corner[heads]
        averaged = np.ones(len(heads), bool)
        if not averages:
            fixed = ~free.any(axis=1) | (multiplicity == 0)
            fixed[order] = vertex[glob]
            hinged = _hinged(nodes, shared, fixed, bounds)
            averaged = np.bincount(glob, hinged[order], len(heads)) > 0

        kept = free[order].ravel()
        self.dofs = unrolled(shared[order], width)[kept]
        self._glob = np.repeat(glob, width)[kept]
        self.size = np.bincount(self._glob, minlength=len(heads))
        self._starts = starts(self.size)[:-1]
        self.place = np.arange(len(self.dofs)) - self._starts[self._glob]
        self._nodes, self._copies, self._kept = nodes, shared[order], kept
        self._node_glob, self._outside, self._scale = glob, outside[heads], scale[self.dofs]
        # The scaled unknown is x / scale. So these average x with weight 1 / scale**2.
        self.open = averaged & ~vertex
        modes = self.averages()
        reference = self._sum((modes**2).sum(axis=1))
        if further is not None:
            weights = further[unrolled(order, width)[kept]] * self._scale[:, None]
            lengths = np.sqrt(reference[:, None] * reciprocal(self._sum(weights**2)))
            modes = np.hstack([modes, weights * self.each_dof(lengths)])
        self._reflect(modes * self.each_dof(self.open)[:, None], reference)
        self.primal[vertex] = self.size[vertex]
        self.reflectors[self.each_dof(self.primal == self.size)] = 0

    def each_dof(self, values: np.ndarray) -> np.ndarray:
        """Repeat one value for each glob over its dofs."""
        return values[self._glob]

    def _transformed(self, x: Array) -> Array:
        """With the rows of x, one for each dof, in the basis with averages."""
        for v in self.reflectors.T:
            x = x - v[:, None] * self.each_dof(self._sum(v[:, None] * x))
        return x

    def averages(self) -> Array:
        """The rigid-body motions of the scaled dofs, as columns of like sizes."""
        translations, rotations, _, radius = self._motions()
        return np.hstack([translations, rotations / self.each_dof(radius)[:, None]])

    def primal_dofs(self) -> PrimalDofs:
        """Glob after glob."""
        translations, rotations, centres, _ = self._motions()
        chosen = self.place < self.each_dof(self.primal)
        glob, motions = self._glob[chosen], map(self._transformed, (translations, rotations))
        about = self.subdomain[glob], centres[glob], self._outside[glob]
        return PrimalDofs(*about, *(motion[chosen] for motion in motions))

    def _motions(self) -> tuple[Array, Array, Array, Array]:
        """The scaled dofs' translations and rotations, and each glob's centre and radius."""
        nodes, glob, points = self._nodes, self._node_glob, self._nodes.points[self._copies]
        arms = _centred(points, glob, np.ones(len(glob)))
        radius = np.sqrt(np.bincount(glob, (arms**2).sum(axis=1)) / np.bincount(glob))
        if nodes.motions is None:
            width, modes = nodes.components, rigid_modes(arms, nodes.components)
            modes = modes.reshape(-1, modes.shape[2])
        else:
            shifts, turns = (motion[self._copies] for motion in nodes.motions)
            width = shifts.shape[1]
            modes = np.einsum("nc,nck->nk", shifts, rigid_modes(arms, width))
            modes[:, width:] += turns
        modes = modes[self._kept] / self._scale[:, None]
        centres = (points - arms)[starts(np.bincount(glob))[:-1]]
        return modes[:, :width], modes[:, width:], centres, np.where(radius > 0, radius, 1.0)

    def _sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts) if len(values) else values

    def _reflect(self, modes: Array, reference: Array) -> None:
        """A QR factorization of every glob's modes at once, which skips the dependent ones."""
        self.primal = np.zeros(len(self.size), np.int64)
        self.reflectors = np.zeros(modes.shape)
        for k in range(modes.shape[1]):
            below = self.place - self.each_dof(self.primal)
            v = modes[:, k] * (below >= 0)
            length = np.sqrt(self._sum(v**2))
            new = length > 1e-6 * np.sqrt(reference)
            lead = self._sum(v * (below == 0))
            # Not the sign of `lead`: where that is zero, round-off would set it for each copy.
            shift = np.where(lead > -0.3183 * length, length, -length)
            v += (below == 0) * self.each_dof(shift)
            v *= self.each_dof(new / np.sqrt(np.where(new, self._sum(v**2) / 2, 1.0)))
            rest = modes[:, k + 1 :]
            rest -= v[:, None] * self.each_dof(self._sum(v[:, None] * rest))
            self.reflectors[:, k] = v
            self.primal += new


def rigid_modes(points: Array, components: int) -> Array:
    """Translations, and rotations if there are 2 or 3 components: nodes x components x modes."""
    planes = {2: [(0, 1)], 3: [(0, 1), (1, 2), (2, 0)]}.get(components, [])
    modes = np.zeros((len(points), components, components + len(planes)))
    modes[:, :, :components] = np.eye(components)
    for k, (a, b) in enumerate(planes, start=components):
        modes[:, a, k], modes[:, b, k] = -points[:, b], points[:, a]
    return modes


def _centred(points: Array, label: Indices, weights: Array) -> Array:
    count = np.maximum(np.bincount(label, weights), 1)
    centres = np.stack([np.bincount(label, x * weights) / count for x in points.T], axis=1)
    return points - centres[label]


def _hinged(nodes: TornNodes, shared: Indices, fixed: Mask, bounds: Indices) -> Mask:
    """Mark the copies between any two subdomains that their `fixed` nodes do not join rigidly."""
    import scipy.sparse as sp

    comm, numbers = nodes.scatter.comm, nodes.numbers[shared]
    names = nodes.names[nodes.subdomain_of(shared)]
    # At each node's owner, pair up its copies. Then judge each pair of subdomains on one rank.
    post = Post(comm, owners_of(bounds, numbers))
    numbers, names, fixed, points = map(post.send, (numbers, names, fixed, nodes.points[shared]))
    _, node = np.unique(numbers, return_inverse=True)
    copies = np.arange(len(node))
    incidence = sp.csr_array((np.ones(len(node)), (copies, node)), shape=(len(node),) * 2)
    a, b = (incidence @ incidence.T).tocoo().coords
    a, b = a[names[a] < names[b]], b[names[a] < names[b]]
    judge = Post(comm, names[a] % comm.size)
    _, pair = np.unique(judge.send(names[a] << 32 | names[b]), return_inverse=True)
    weights = judge.send(fixed[a]).astype(float)
    centred = _centred(judge.send(points[a]), pair, weights)
    moments = np.zeros((pair.max(initial=-1) + 1, 3, 3))
    np.add.at(moments, pair, np.einsum("n,ni,nj->nij", weights, centred, centred))
    extent = np.bincount(pair, (centred**2).sum(axis=1))
    spanned = (np.linalg.eigvalsh(moments) > 1e-8 * extent[:, None]).sum(axis=1)
    needed = nodes.components - 1 if nodes.components in (2, 3) else 0
    loose = judge.reply(((np.bincount(pair, weights) == 0) | (spanned < needed))[pair])
    return post.reply((np.bincount(node[a], loose, len(node)) > 0)[node])
