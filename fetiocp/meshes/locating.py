"""Finds the cell that holds each of some points, and the point's place in that cell."""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from fetiocp.meshes.placement import facets_of_cells
from fetiocp.parallel import Array, Indices, Mask

_SLANT = np.array([0.8235294117, 0.4963768115, 0.2746478873])  # along which no two cells tie
_BULGE = 0.25  # how far a curved cell may reach beyond its nodes, relative to its size
_ROUND_OFF = 1e-9  # in a reference cell


@dataclass(frozen=True, eq=False)
class Spots:
    """Points in this rank's own cells.

    Attributes:
        reference: Their coordinates in the reference cell, in rows.
        facets: If they are on facets, the place of each facet in its cell.
    """

    mesh: Mesh
    cells: Indices
    reference: Array
    facets: Indices | None = None

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: slice | Indices | Mask) -> "Spots":
        facets = None if self.facets is None else self.facets[chosen]
        return Spots(self.mesh, self.cells[chosen], self.reference[chosen], facets)


class Region(NamedTuple):
    """Marks the local cells where points may lie, and the facets if they must be on one."""

    mesh: Mesh
    cells: Mask
    facets: Mask | None = None

    def own_cells(self) -> Indices:
        topology = self.mesh.topology
        cells = np.flatnonzero(self.cells[: topology.index_map(topology.dim).size_local])
        if self.facets is None:
            return cells
        return cells[self.facets[facets_of_cells(self.mesh)[cells]].any(axis=1)]


class Found(NamedTuple):
    """This rank's best cell for some of the points, which have the numbers `rows`.

    Among ranks the least of the `misses` wins, which is zero inside a cell. Between cells that
    share a point the highest of the `priorities` does, so the ranks' number does not matter.
    """

    rows: Indices
    spots: Spots
    misses: Array
    priorities: Array


def priorities_of(mesh: Mesh, cells: Indices) -> Array:
    """A number for each cell that follows from its position alone."""
    return (mesh.geometry.x @ _SLANT)[mesh.geometry.dofmaps[0][cells]].mean(axis=1)


def locate(region: Region, points: Array) -> tuple[Indices, Spots, Mask]:
    """For points that are the same on all ranks: this rank's, their spots, and those in no cell.

    Each point goes to one rank. One that is outside by the rounding of a file counts as inside.
    Collective.
    """
    comm, x = region.mesh.comm, region.mesh.geometry.x
    size = comm.allreduce(abs(x).max(initial=0.0), MPI.MAX)
    extent = max(map(np.ptp, np.vstack(comm.allgather(box_of(x)[: 2 * len(x)])).T))
    found = search(region, points, slack=1e-7 * extent + 1e-14 * size)
    winning = np.ones(len(found.rows), bool)
    for score in (-found.misses, found.priorities, np.full(len(found.rows), float(comm.rank))):
        best = np.full(len(points), -np.inf)
        best[found.rows[winning]] = score[winning]
        comm.Allreduce(MPI.IN_PLACE, best, MPI.MAX)
        winning &= score == best[found.rows]
    return found.rows[winning], found.spots[winning], np.isinf(best)


def one_spot(mesh: Mesh) -> Spots:
    """A single spot over all ranks, wherever. Collective."""
    counts = mesh.comm.allgather(mesh.topology.index_map(mesh.topology.dim).size_local)
    count = int(mesh.comm.rank == np.argmax(counts))
    return Spots(mesh, np.zeros(count, np.int32), np.zeros((count, mesh.topology.dim)))


def box_of(x: Array) -> Array:
    """The lowest and the highest corner around some points."""
    return np.array([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])


def distance_to(region: Region, point: Array) -> float:
    """From a point to the nearest cell or facet, as if those were straight. Collective."""
    mesh, entities, dim = region.mesh, region.own_cells(), region.mesh.topology.dim
    if region.facets is not None:
        entities, dim = facets_of_cells(mesh)[entities].ravel(), dim - 1
        entities = entities[region.facets[entities]]
        mesh.topology.create_connectivity(dim, dim + 1)
    mesh.topology.create_connectivity(dim + (region.facets is not None), mesh.topology.dim)
    repeated = np.tile(point.astype(mesh.geometry.x.dtype), (len(entities), 1))
    squares = geometry.squared_distance(mesh, dim, entities.astype(np.int32), repeated)
    return float(np.sqrt(mesh.comm.allreduce(squares.min(initial=np.inf), MPI.MIN)))


def search(region: Region, points: Array, slack: float = 0.0, reach: float = 0.0) -> Found:
    """Look among this rank's cells. Points have three coordinates. Not collective.

    A point may miss its cell by `slack`, and by `reach` times that cell's size.
    """
    mesh, cell = region.mesh, ReferenceCell(region.mesh)
    rows, cells, sizes = _candidates(region, points, slack, reach + _BULGE * cell.is_curved)
    nodes, wanted = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]], points[rows]
    nodes, wanted = nodes - nodes[:, :1], wanted - nodes[:, 0]
    reference, facets = cell.pulled_back(nodes, wanted), None
    nearest = cell.clamped(reference)
    if region.facets is not None:
        allowed = region.facets[facets_of_cells(mesh)[cells]]
        facets = np.where(allowed, abs(cell.heights(nearest)), np.inf).argmin(axis=1)
        reference = nearest = cell.on_facet(nearest, facets)
    distances = np.linalg.norm(cell.pushed(nodes, nearest)[0] - wanted, axis=1)
    noise = _ROUND_OFF * sizes + 1e-15 * abs(points[rows]).max(axis=1, initial=0.0)
    misses, priorities = np.where(distances > noise, distances, 0.0), priorities_of(mesh, cells)
    near = np.flatnonzero(misses <= slack + reach * sizes)
    best = near[best_of(rows[near], misses[near], priorities[near])]
    spots = Spots(mesh, cells, reference, facets)[best]
    return Found(rows[best], spots, misses[best], priorities[best])


def best_of(rows: Indices, misses: Array, priorities: Array) -> Indices:
    """For each of the distinct `rows`, the position of its best entry."""
    order = np.lexsort((-priorities, misses, rows))
    return order[np.diff(rows[order], prepend=-1) != 0]


def _candidates(
    region: Region, points: Array, slack: float, margin: float
) -> tuple[Indices, Indices, Array]:
    """Each pair of a point and a cell whose box holds it, with the size of that box.

    Cells are searched in classes of like size, so that a graded mesh gives no more pairs than an
    even one. That takes a third of the time of DOLFINx's tree, whose margin is also absolute.
    """
    from scipy.spatial import KDTree

    mesh, cells = region.mesh, region.own_cells()
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells].T]
    low, high = np.minimum.reduce(corners), np.maximum.reduce(corners)
    middles, sizes = (low + high) / 2, np.maximum.reduce((high - low).T)
    padding = slack + (margin + _ROUND_OFF) * sizes
    quick = {"balanced_tree": False, "compact_nodes": False}
    among, classes = KDTree(points, **quick), np.frexp(sizes)[1]
    pairs = [np.zeros((2, 0), np.int64)]
    for members in (np.flatnonzero(classes == each) for each in np.unique(classes)):
        radius, tree = (sizes / 2 + padding)[members].max(), KDTree(middles[members], **quick)
        near = among.sparse_distance_matrix(tree, radius, np.inf, "ndarray")
        rows, own = near["i"], members[near["j"]]
        beyond = np.maximum(low[own] - points[rows], points[rows] - high[own]).max(axis=1)
        pairs.append(np.stack([rows, own])[:, beyond <= padding[own]])
    rows, own = np.hstack(pairs)
    return rows, cells[own], sizes[own]


class ReferenceCell:
    """The map from it to the mesh's cells. Arrays have a row for each point.

    Attributes:
        middle, middles: Its own, and those of its facets.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.is_curved = self._element.degree > 1
        self._is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        kind = mesh.basix_cell()
        corners, self._normals = basix.geometry(kind), basix.cell.facet_outward_normals(kind)
        self.middles = np.array([corners[facet].mean(axis=0) for facet in basix.topology(kind)[-2]])
        self.middle = corners.mean(axis=0)
        self._offsets = (self._normals * self.middles).sum(axis=1)

    def pushed(self, nodes: Array, X: Array) -> tuple[Array, Array]:
        """The points in space, and the tangents there."""
        table = self._element.tabulate(1, np.ascontiguousarray(X, self._element.dtype))[..., 0]
        both = table.swapaxes(0, 1) @ nodes
        return both[:, 0], both[:, 1:]

    def pulled_back(self, nodes: Array, x: Array) -> Array:
        """By Gauss and Newton, which also serves cells on a surface or a curve."""
        X, moving = np.tile(self.middle, (len(x), 1)), np.arange(len(x))
        for _ in range(2 if self._is_affine else 20):
            found, tangents = self.pushed(nodes[moving], X[moving])
            metric = tangents @ tangents.swapaxes(1, 2)
            metric += 1e-15 * metric * np.eye(len(self.middle)) + np.finfo(float).tiny
            step = np.linalg.solve(metric, tangents @ (x[moving] - found)[:, :, None])[:, :, 0]
            X[moving] = np.clip(X[moving] + step, -1.0, 2.0)
            if not (moving := moving[abs(step).max(axis=1, initial=0.0) > 1e-13]).size:
                break
        return X

    def heights(self, X: Array) -> Array:
        """Above each facet. They are negative inside."""
        return X @ self._normals.T - self._offsets

    def clamped(self, X: Array) -> Array:
        """The same points, or those of the cell that are about the nearest to them."""
        for normal, offset in [*zip(self._normals, self._offsets)] * 8:
            X = X - np.maximum(X @ normal - offset, 0)[:, None] * normal
        return X

    def on_facet(self, X: Array, facets: Indices) -> Array:
        heights = np.take_along_axis(self.heights(X), facets[:, None], axis=1)
        return self.clamped(X - heights * self._normals[facets])
