"""Turns the elements of a file into Lagrange cells of one type, in DOLFINx's node order."""

from collections.abc import Iterator

import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType

from fetiocp.errors import InputError
from fetiocp.meshes.elements import DIMENSION, VERTICES, row_labels
from fetiocp.meshes.files.contents import Block, Contents
from fetiocp.meshes.lagrange import basis_at, lagrange, nearest
from fetiocp.parallel import Array, Indices

# The degree that each number of nodes stands for.
_DEGREES = {
    "interval": {2: 1, 3: 2, 4: 3},
    "triangle": {3: 1, 6: 2, 10: 3},
    "quadrilateral": {4: 1, 8: 2, 9: 2, 16: 3},
    "tetrahedron": {4: 1, 10: 2, 20: 3},
    "hexahedron": {8: 1, 20: 2, 27: 2, 64: 3},
    "prism": {6: 1, 15: 2, 18: 2},
    "pyramid": {5: 1, 13: 2, 14: 2},
}
# Where a file has each of DOLFINx's nodes. DOLFINx knows this of the other cells.
_ORDERS = {
    ("prism", "gmsh"): list(range(18)),
    ("prism", "vtk"): [0, 1, 2, 3, 4, 5, 6, 8, 12, 7, 13, 14, 9, 11, 10, 15, 17, 16],
    ("pyramid", "gmsh"): [0, 1, 3, 2, 4, 5, 6, 7, 8, 9, 10, 12, 11, 13],
    ("pyramid", "vtk"): [0, 1, 3, 2, 4, 5, 8, 9, 6, 10, 7, 12, 11, 13],
}
# A quadrilateral's vertices in two triangles, for each of its diagonals.
_HALVES = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])


def cell_degree(blocks: list[Block]) -> int:
    """The one degree of the cells in `blocks`, if they can make a mesh together."""
    kinds = {(block.cell, block.nodes.shape[1]) for block in blocks}
    degrees = {_DEGREES[cell].get(width, 0) for cell, width in kinds}
    is_split = len(kinds) > 1 and blocks[0].dim == 3
    if len(degrees) > 1 or 0 in degrees or (is_split and 3 in degrees):
        found = " and ".join(f"{width}-node {cell} cells" for cell, width in sorted(kinds))
        raise InputError(
            f"It has {found}. Mesh it with one element order: 1 or 2, or 3 with one type of cell."
        )
    return degrees.pop()


def reordered(block: Block, degree: int, ordering: str) -> Indices:
    """The nodes in DOLFINx's order, with -1 for those that a serendipity cell lacks."""
    width = max(n for n, d in _DEGREES[block.cell].items() if d == degree)
    padding = ((0, 0), (0, width - block.nodes.shape[1]))
    return np.pad(block.nodes, padding, constant_values=-1)[:, _order(block.cell, width, ordering)]


def in_vtk_order(cell: str, nodes: Indices) -> Indices:
    """Quadratic cells that are in Gmsh's order."""
    width = max(n for n, degree in _DEGREES[cell].items() if degree == 2)
    columns = _order(cell, width, "gmsh")[np.argsort(_order(cell, width, "vtk"))]
    return nodes[:, columns[: nodes.shape[1]]]


def _order(cell: str, width: int, ordering: str) -> Indices:
    if (cell, ordering) in _ORDERS:
        return np.array(_ORDERS[cell, ordering][:width])
    permutation = cell_perm_gmsh if ordering == "gmsh" else cell_perm_vtk
    return np.asarray(permutation(getattr(CellType, cell), width))


def complete(contents: Contents, kinds: dict[str, Indices]) -> None:
    """Fill in the face and centre nodes of serendipity cells, which keeps their shape."""
    if min(nodes.min() for nodes in kinds.values()) >= 0:
        return
    for dim in (2, 3):
        middles = [
            (nodes, *middle) for cell, nodes in kinds.items() for middle in _middles(cell, dim)
        ]
        if not middles:
            continue
        vertices = np.vstack([nodes[:, own] for nodes, _, own, _ in middles])
        edges = np.vstack([nodes[:, own] for nodes, _, _, own in middles])
        given = np.concatenate([nodes[:, column] for nodes, column, _, _ in middles])
        labels = row_labels(np.sort(vertices))
        shared = np.full(labels.max() + 1, -1)
        np.maximum.at(shared, labels, given)
        new = np.flatnonzero(shared < 0)
        shared[new] = len(contents.points) + np.arange(new.size)
        first, x = np.unique(labels, return_index=True)[1][new], contents.points
        places = x[edges[first]].sum(axis=1) / 2 ** (dim - 1) - x[vertices[first]].sum(axis=1) / 4
        contents.points, start = np.vstack([x, places]), 0
        filled = np.where(given < 0, shared[labels], given)
        for nodes, column, _, _ in middles:
            nodes[:, column], start = filled[start : start + len(nodes)], start + len(nodes)


def _middles(cell: str, dim: int) -> Iterator[tuple[int, list[int], list[int]]]:
    """Of each square or cube in a quadratic cell: its middle node, vertices and edge nodes."""
    if dim > DIMENSION[cell]:
        return
    element = lagrange(cell, 2)
    for own, closure in zip(element.entity_dofs[dim], element.entity_closure_dofs[dim]):
        if own:
            yield own[0], closure[: 2**dim], closure[2**dim : (dim + 2) * 2 ** (dim - 1)]


def halved(points: Array, quadrilaterals: Indices, degree: int) -> Indices:
    """Two triangles for each quadrilateral, cut along the diagonal that gives the better pair."""
    corners = points[quadrilaterals[:, : VERTICES["quadrilateral"]]][:, _HALVES]
    edges = corners[..., 1:, :] - corners[..., :1, :]
    normals = np.cross(edges[..., 0, :], edges[..., 1, :])
    # The product of the signed areas is negative for a diagonal outside the cell.
    balance = np.sum(normals[:, :, 0] * normals[:, :, 1], axis=-1)
    diagonal = (balance[:, 1] > balance[:, 0] * (1 + 1e-9)).astype(int)
    square = lagrange("quadrilateral", degree).points
    weights = basis_at(lagrange("triangle", 1), lagrange("triangle", degree).points)
    columns = nearest(weights @ square[_HALVES], square)[diagonal]
    return quadrilaterals[np.arange(len(columns))[:, None, None], columns]
