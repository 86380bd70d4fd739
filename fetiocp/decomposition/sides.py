"""Which cells meet at each facet. Where sheets or intervals branch, they are more than two."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from fetiocp.assembly.fields import ghost_scatter, global_numbers
from fetiocp.linalg.exchange import Post, owners_of
from fetiocp.parallel import Indices, offsets

_NONE = np.iinfo(np.int64).max


class Sides:
    """The cells at each facet, also where they belong to different ranks. Collective.

    Labels are numbers from 0 upwards, one for each owned cell.

    Attributes:
        first: A local cell at each local facet.
    """

    def __init__(self, mesh: Mesh) -> None:
        topology, dim = mesh.topology, mesh.topology.dim
        cells = topology.connectivity(dim - 1, dim)
        self._comm, self._facet_map = mesh.comm, topology.index_map(dim - 1)
        self.first = cells.array[cells.offsets[:-1]]
        owned = cells.array < topology.index_map(dim).size_local
        # One entry for each pair of a facet and an owned cell at it, ascending in the facet.
        facets = np.repeat(np.arange(cells.num_nodes, dtype=np.int32), np.diff(cells.offsets))
        self._facets, self._cells = facets[owned], cells.array[owned]

    def local_pairs(self, labels: Indices) -> tuple[Indices, Indices]:
        """The pairs of neighbours among the owned cells that have the same label."""
        a, b = (self._cells[entries] for entries in _pairs_within_runs(self._facets))
        same = labels[a] == labels[b]
        return a[same], b[same]

    def pairs(self, labels: Indices) -> tuple[Indices, Indices, Indices]:
        """Each owned facet with each pair of labels that meet at it, ascending in all three."""
        facets, found = self._at_owners(labels, labels).T[:2]
        low, high = _pairs_within_runs(facets)
        order = np.lexsort((high, low))
        return facets[low[order]], found[low[order]], found[high[order]]

    def links(self, parts: Indices, labels: Indices) -> tuple[Indices, Indices]:
        """The pairs of `parts` that meet at an owned facet and have the same label."""
        facets, found, kinds = self._at_owners(parts, labels).T
        a, b = _pairs_within_runs(facets)
        same = kinds[a] == kinds[b]
        return found[a[same]], found[b[same]]

    def _at_owners(self, parts: Indices, labels: Indices) -> Indices:
        """The distinct rows (owned facet, part, label), sorted, at the facets between parts."""
        comm, facet_map = self._comm, self._facet_map
        values = parts[self._cells].astype(np.int64)
        low, high = np.full(len(self.first), _NONE), np.full(len(self.first), -1)
        np.minimum.at(low, self._facets, values)
        np.maximum.at(high, self._facets, values)
        if comm.size > 1:
            share = ghost_scatter(comm, facet_map).share
            low, high = share(low, MPI.MIN, _NONE), share(high, MPI.MAX, -1)
        between = (low < high)[self._facets]
        numbers = global_numbers(facet_map)[self._facets[between]]
        rows = np.column_stack([numbers, values[between], labels[self._cells[between]]])
        bounds = offsets(comm, facet_map.size_local)
        rows = Post(comm, owners_of(bounds, numbers)).send(rows)
        rows[:, 0] -= bounds[comm.rank]
        rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
        return rows[np.diff(rows, axis=0, prepend=-1).any(axis=1)]


def _pairs_within_runs(ascending: Indices) -> tuple[Indices, Indices]:
    """The positions (a, b), a < b, of all pairs of equal entries."""
    firsts, seconds = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for gap in range(1, len(ascending)):  # ends at the length of the longest run
        found = np.flatnonzero(ascending[:-gap] == ascending[gap:])
        if not len(found):
            break
        firsts.append(found)
        seconds.append(found + gap)
    return np.concatenate(firsts), np.concatenate(seconds)
