"""Splits subdomains into their connected pieces, and gives each piece a rank."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from fetiocp.decomposition.sides import Sides
from fetiocp.parallel import Indices, offsets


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
        comm = self.comm = mesh.comm
        count, pieces = _components(len(labels), *sides.local_pairs(labels))
        if comm.size > 1:
            first = offsets(comm, count)
            pieces += first[comm.rank]
            links = np.unique(np.stack(sides.links(pieces, labels)), axis=1)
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
