"""Splits subdomains into their connected pieces, and gives each piece a rank."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from fetiocp.parallel import Indices, offsets
from fetiocp.problems.layout import ghost_scatter

_NONE = np.iinfo(np.int64).max


class Sides:
    """The cells on either side of each facet, also where they belong to different ranks."""

    def __init__(self, mesh: Mesh) -> None:
        topology, dim = mesh.topology, mesh.topology.dim
        cells = topology.connectivity(dim - 1, dim)
        self._owned = topology.index_map(dim).size_local
        self.first, self.last = cells.array[cells.offsets[:-1]], cells.array[cells.offsets[1:] - 1]
        self._scatter = None
        if mesh.comm.size > 1:
            self._scatter = ghost_scatter(mesh.comm, topology.index_map(dim - 1))

    def local_pairs(self, labels: Indices) -> tuple[Indices, Indices]:
        """The pairs of neighbours among the owned cells that have the same label."""
        mine = np.maximum(self.first, self.last) < self._owned
        a, b = self.first[mine], self.last[mine]
        same = labels[a] == labels[b]
        return a[same], b[same]

    def extremes(self, labels: Indices) -> tuple[Indices, Indices]:
        """The lower and the higher of the labels at each local facet. Collective."""
        found = []
        for pick, op, none in ((np.minimum, MPI.MIN, _NONE), (np.maximum, MPI.MAX, -1)):
            padded = np.append(labels.astype(np.int64), none)
            values = pick(padded.take(self.first, mode="clip"), padded.take(self.last, mode="clip"))
            found.append(self._scatter.share(values, op, none) if self._scatter else values)
        return found[0], found[1]


def _components(count: int, a: Indices, b: Indices) -> tuple[int, Indices]:
    links = sp.csr_array((np.ones(len(a)), (a, b)), shape=(count, count))
    found, labels = connected_components(links, directed=False)
    return found, labels.astype(np.int64)


class Pieces:
    """The parts of subdomains that hang together through facets. Collective.

    Only such a piece has exactly the rigid-body motions that a coarse space must hold.

    Attributes:
        of_cell: The piece of each owned cell.
        bounds: Rank r solves the pieces from `bounds[r]` up to `bounds[r + 1]`.
    """

    def __init__(self, mesh: Mesh, sides: Sides, labels: Indices) -> None:
        comm = mesh.comm
        count, pieces = _components(len(labels), *sides.local_pairs(labels))
        if comm.size > 1:
            first = offsets(comm, count)
            pieces += first[comm.rank]
            (low, high), (left, right) = sides.extremes(labels), sides.extremes(pieces)
            joins = np.flatnonzero((low == high) & (left < right))
            links = np.unique(np.stack([left[joins], right[joins]]), axis=1)
            count, merged = _components(first[-1], *np.hstack(comm.allgather(links)))
            pieces = merged[pieces]
        ranks = _ranks(comm, np.bincount(pieces, minlength=count))
        order = np.argsort(ranks, kind="stable")
        self.of_cell = np.argsort(order)[pieces]
        self.bounds = np.searchsorted(ranks[order], np.arange(comm.size + 1))


def _ranks(comm: MPI.Comm, held: Indices) -> Indices:
    """Give each piece to the rank that has most of its cells, then even out the loads."""
    sizes, best = np.empty_like(held), np.empty_like(held)
    comm.Allreduce(held, sizes)
    comm.Allreduce(held * comm.size + comm.rank, best, MPI.MAX)
    ranks = best % comm.size
    loads = np.bincount(ranks, sizes, comm.size)
    while loads.max() > 1.03 * loads.mean():
        heavy, light = np.argmax(loads), np.argmin(loads)
        gap = loads[heavy] - loads[light]
        gain = np.where(ranks == heavy, sizes * (gap - sizes), 0)
        piece = np.argmax(gain)
        if gain[piece] <= 0:
            break
        ranks[piece] = light
        loads[[heavy, light]] += (-sizes[piece], sizes[piece])
    return ranks
