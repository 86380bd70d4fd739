"""Builds a distributed mesh, with ghosts and tags, from the cells that each rank brings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as dmesh
from dolfinx.mesh import Mesh, MeshTags

from fetiocp.linalg.exchange import Fetch
from fetiocp.meshes.elements import UNTAGGED
from fetiocp.parallel import Array, Indices, anywhere

type Tagged = tuple[Mesh, MeshTags | None, MeshTags | None]

_IMBALANCE = 0.005  # a fifth of the default. Below that, the cuts grow


@dataclass
class Piece:
    """One rank's cells and points. Points are numbered through all ranks, in rank order."""

    cell: str
    degree: int
    points: Array
    nodes: Indices
    cell_values: Indices  # UNTAGGED where there is no tag
    facet_values: Indices  # a row for each cell, a column for each of its facets
    cells_per_facet: int = 2

    def emptied(self) -> "Piece":
        arrays = self.points[:0], self.nodes[:0], self.cell_values[:0], self.facet_values[:0]
        return Piece(self.cell, self.degree, *arrays, self.cells_per_facet)


def partitioner_for(comm: MPI.Comm, cells_per_facet: int = 2) -> Callable[..., Any] | None:
    """All ranks wait for the one with the most cells, so SCOTCH is asked for a closer balance."""
    if comm.size == 1:
        return None
    scotch = getattr(graph, "partitioner_scotch", None)  # a build of DOLFINx may lack it
    parts = scotch(_IMBALANCE) if scotch else graph.partitioner()
    return dmesh.create_cell_partitioner(parts, dmesh.GhostMode.shared_facet, cells_per_facet)


def distribute(comm: MPI.Comm, piece: Piece) -> Tagged:
    """The mesh that the pieces make, with its cell tags and facet tags. Collective."""
    element = basix.ufl.element(
        "Lagrange",
        piece.cell,
        piece.degree,
        lagrange_variant=basix.LagrangeVariant.equispaced,
        shape=(piece.points.shape[1],),
        dtype=piece.points.dtype,
    )
    links = piece.cells_per_facet
    partitioner = partitioner_for(comm, links)
    mesh = dmesh.create_mesh(comm, piece.nodes, ufl.Mesh(element), piece.points, partitioner, links)
    topology, tdim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(tdim, tdim - 1)
    values = delivered(mesh, np.column_stack([piece.cell_values, piece.facet_values]))
    facets = topology.index_map(tdim - 1)
    facet_values = np.full(facets.size_local + facets.num_ghosts, UNTAGGED, dtype=np.int32)
    facet_values[topology.connectivity(tdim, tdim - 1).array] = values[:, 1:].ravel()
    cell_tags = _tags(mesh, tdim, values[:, 0], "cell_tags")
    return mesh, cell_tags, _tags(mesh, tdim - 1, facet_values, "facet_tags")


def delivered(mesh: Mesh, rows: np.ndarray) -> np.ndarray:
    """Take one row for each cell that this rank brought, and return one for each it holds."""
    return Fetch(mesh.comm, len(rows), np.asarray(mesh.topology.original_cell_index))(rows)


def _tags(mesh: Mesh, dim: int, values: Indices, name: str) -> MeshTags | None:
    entities = np.flatnonzero(values != UNTAGGED).astype(np.int32)
    if not anywhere(mesh.comm, entities.size):
        return None
    tags = dmesh.meshtags(mesh, dim, entities, values[entities].astype(np.int32))
    tags.name = name
    return tags
