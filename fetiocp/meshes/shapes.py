"""Intervals, rectangles and boxes with named sides."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType, Mesh

from fetiocp.errors import InputError
from fetiocp.meshes.boundary import boundary_of
from fetiocp.meshes.distribute import partitioner_for
from fetiocp.meshes.domain import Domain
from fetiocp.parallel import Array

_SIDES = ("left", "right", "bottom", "top", "back", "front")


def interval(
    a: float,
    b: float,
    n: int,
    *,
    cell_type: str | CellType = "interval",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """[a, b] in `n` cells, with the ends `left` (1) and `right` (2). Collective.

    The ranks of `comm` share the mesh. Its `cell_type` can only be "interval".
    """
    corners, counts = _corners([a], [b], 1), _counts(n, 1)
    _cell_type(cell_type, "interval")
    mesh = dmesh.create_interval(comm, counts[0], corners[:, 0], partitioner=partitioner_for(comm))
    return _with_sides(mesh, corners, "The interval")


def rectangle(
    p0: Sequence[float],
    p1: Sequence[float],
    cells: int | Sequence[int],
    *,
    cell_type: str | CellType = "triangle",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A rectangle with the sides `left`, `right`, `bottom`, `top` (1 to 4). Collective.

    Args:
        p0, p1: The lowest and the highest corner.
        cells: Their number along each axis, or one number for all.
        cell_type: "triangle", with two in each square, or "quadrilateral".
        comm: The ranks that share the mesh.
    """
    corners, counts = _corners(p0, p1, 2), _counts(cells, 2)
    kind = _cell_type(cell_type, "triangle", "quadrilateral")
    mesh = dmesh.create_rectangle(
        comm, list(corners), counts, kind, partitioner=partitioner_for(comm)
    )
    return _with_sides(mesh, corners, "The rectangle")


def box(
    p0: Sequence[float],
    p1: Sequence[float],
    cells: int | Sequence[int],
    *,
    cell_type: str | CellType = "tetrahedron",
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A box with a rectangle's sides, and `back` (5) and `front` (6) in z. Collective.

    Args:
        p0, p1: The lowest and the highest corner.
        cells: Their number along each axis, or one number for all.
        cell_type: "tetrahedron", with six in each cube, or "hexahedron".
        comm: The ranks that share the mesh.
    """
    corners, counts = _corners(p0, p1, 3), _counts(cells, 3)
    kind = _cell_type(cell_type, "tetrahedron", "hexahedron")
    mesh = dmesh.create_box(comm, list(corners), counts, kind, partitioner=partitioner_for(comm))
    return _with_sides(mesh, corners, "The box")


def _corners(p0: Sequence[float], p1: Sequence[float], dim: int) -> Array:
    try:
        corners = np.array([p0, p1], dtype=float)
    except (TypeError, ValueError):
        corners = np.zeros(0)
    if corners.shape != (2, dim) or not np.isfinite(corners).all():
        raise InputError(f"The corners {p0!r} and {p1!r} must each have {dim} finite coordinates.")
    if np.any(corners[0] >= corners[1]):
        raise InputError(
            f"The corner {p0!r} must be below {p1!r} in every coordinate. Give the lower one first."
        )
    return corners


def _counts(cells: int | Sequence[int], dim: int) -> list[int]:
    counts = list(cells) if np.iterable(cells) else [cells] * dim
    if len(counts) != dim or not all(isinstance(n, int | np.integer) and n > 0 for n in counts):
        raise InputError(
            f"Cannot make {cells!r} cells. Give a positive integer for each of the {dim} "
            "directions, or one for all."
        )
    return [int(n) for n in counts]


def _cell_type(given: str | CellType, *allowed: str) -> CellType:
    name = getattr(given, "name", given)
    if name not in allowed:
        choices = " or ".join(map(repr, allowed))
        raise InputError(f"cell_type={name!r} does not fit this shape. Use {choices}.")
    return getattr(CellType, str(name))


def _with_sides(mesh: Mesh, corners: Array, source: str) -> Domain:
    dim = mesh.topology.dim
    facets = np.flatnonzero(boundary_of(mesh)).astype(np.int32)
    middles = dmesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim]
    scaled = (middles - corners[0]) / (corners[1] - corners[0])
    distances = np.abs(np.stack([scaled, 1 - scaled], axis=2)).reshape(-1, 2 * dim)
    tags = dmesh.meshtags(mesh, dim - 1, facets, (distances.argmin(axis=1) + 1).astype(np.int32))
    sides = {name: number for number, name in enumerate(_SIDES[: 2 * dim], start=1)}
    return Domain(mesh, facet_tags=tags, names={"facets": sides}, source=source)
