"""The coarse problem, torn into clusters of a rank's subdomains."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.exchange import Scatter, starts
from fetiocp.linalg.fetidp.globs import TornNodes
from fetiocp.linalg.fetidp.interface import Interface, triangle
from fetiocp.linalg.fetidp.subdomains import Members
from fetiocp.parallel import Array, Indices, Mask, offsets

_SIZE = 4000  # copies of coarse unknowns in a cluster, at most
_FEWEST = 8  # subdomains in one


def clustered(interface: Interface, divided: bool) -> "Clusters | None":
    """None unless they are at most half as many as the subdomains. Collective.

    No cluster spans two ranks. Unless they are `divided`, all of a rank's subdomains form one.
    """
    labels = _labels(interface) if divided else np.zeros_like(interface.coarse_sizes)
    bounds = offsets(interface.comm, int(labels.max(initial=-1)) + 1)
    are_fewer = 2 * bounds[-1] <= interface.comm.allreduce(len(labels))
    return Clusters(interface, labels, bounds) if are_fewer else None


class Clusters:
    """Each primal dof is a node, with the coarse number of its first unknown. Collective.

    Attributes:
        fields: Those of each group.
    """

    def __init__(self, interface: Interface, labels: Indices, bounds: Indices) -> None:
        """`labels` count from zero on each rank, and `bounds` number the ranks' clusters."""
        self.comm, self._sizes = (comm := interface.comm), interface.coarse_sizes
        self.fields, self._labels = [group.fields for group in interface.groups], labels
        names = np.arange(bounds[comm.rank], bounds[comm.rank + 1])
        self._nodes: dict[int, TornNodes] = {}
        self._entries: list[tuple[Indices, Indices]] = []  # of each group: in `primal`, and torn
        self._unknowns, offset = np.empty(len(interface.primal), np.int32), 0
        for k, group in enumerate(interface.groups):
            dofs, entries = interface.primal_dofs(k)
            keys = labels[dofs.subdomain] * interface.coarse_size + interface.numbers[entries]
            keys, one, torn = np.unique(keys, return_index=True, return_inverse=True)
            cluster, numbers = np.divmod(keys, interface.coarse_size)
            scatter = Scatter.to_numbers(comm, interface.bounds, numbers)
            nodes = TornNodes(
                scatter=scatter,
                components=1,
                dimension=group.nodes.dimension,
                first=np.searchsorted(cluster, np.arange(len(names) + 1)),
                names=names,
                numbers=numbers,
                points=dofs.points[one],
                shared=scatter.share(np.ones(len(keys))) > 1,
                outside=dofs.outside[one],
                motions=(dofs.translations[one], dofs.rotations[one]),
            )
            self._nodes |= dict.fromkeys(group.fields, nodes)
            self._entries.append((entries, torn))
            for channel in range(len(group.fields)):
                self._unknowns[entries + channel] = offset + torn * len(group.fields) + channel
            offset += len(keys) * len(group.fields)

    def nodes(self, i: int) -> TornNodes:
        return self._nodes[i]

    def free(self, i: int) -> Mask:
        scatter = self._nodes[i].scatter
        return scatter.collect(np.ones(scatter.copies)) > 0

    def diagonals(self, packed: Array) -> Iterator[tuple[tuple[int, int], Array]]:
        """The torn diagonals of the blocks within each group."""
        heights = np.repeat(starts(self._sizes)[1:], self._sizes) - np.arange(len(self._unknowns))
        columns = starts(heights)
        for fields, (entries, torn) in zip(self.fields, self._entries):
            for b, j in enumerate(fields):
                for a, i in enumerate(fields[b:]):
                    yield (i, j), np.bincount(torn, packed[columns[entries + b] + a]).astype(float)

    def elements(self, packed: Array) -> Members:
        order = np.argsort(self._labels, kind="stable")
        return {
            "first": starts(np.bincount(self._labels)).astype(np.int32),
            "size": self._sizes[order].astype(np.int32),
            "unknowns": self._unknowns,
            "first_unknown": starts(self._sizes)[order],
            "first_value": starts(triangle(self._sizes))[order],
            "values": packed,
        }


def _labels(interface: Interface) -> Indices:
    """The cluster of each subdomain: boxes by bisection, split into their connected pieces."""
    from scipy.sparse.csgraph import connected_components

    centres, count = _centres(interface), len(interface.coarse_sizes)
    most = max(_SIZE / max(interface.coarse_sizes.mean() if count else 0, 1), _FEWEST)
    labels = np.zeros(count, np.int64)
    for _ in range(int(np.ceil(np.log2(max(count / most, 1))))):
        labels = np.unique(2 * labels + _upper_half(centres, labels), return_inverse=True)[1]
    a, b = interface.neighbours()
    joined = labels[a] == labels[b]
    graph = sp.csr_array((np.ones(joined.sum()), (a[joined], b[joined])), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _centres(interface: Interface) -> Array:
    """Those of the subdomains' bounding boxes, which on a grid lie in straight rows."""
    nodes = interface.groups[0].nodes
    present = np.diff(nodes.first) > 0
    centres, first = np.zeros((len(present), 3)), nodes.first[:-1][present]
    if present.any():
        low, high = (op.reduceat(nodes.points, first) for op in (np.minimum, np.maximum))
        centres[present] = (low + high) / 2
    return centres


def _upper_half(points: Array, labels: Indices) -> Mask:
    """Marks the points beyond their cluster's median, along its longest axis."""
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    first = starts(counts)[:-1]
    extents = np.maximum.reduceat(points[order], first) - np.minimum.reduceat(points[order], first)
    keys = np.take_along_axis(points, extents.argmax(axis=1)[labels, None], axis=1)[:, 0]
    medians = keys[np.lexsort((keys, labels))][first + (counts - 1) // 2]
    return keys > (medians + 1e-6 * extents.max(axis=1))[labels]
