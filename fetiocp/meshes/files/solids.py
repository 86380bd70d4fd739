"""Splits prisms, pyramids and hexahedra into tetrahedra that match across faces.

Each face is cut along the diagonal from its vertex with the lowest number, so both of its cells cut
it alike. A cell is then filled by the cones from its own lowest vertex over the triangles of the
faces that lack this vertex. No vertex is added.
"""

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import VERTICES, row_labels
from fetiocp.meshes.files.contents import Block
from fetiocp.meshes.lagrange import basis_at, lagrange, nearest
from fetiocp.meshes.places import corners
from fetiocp.parallel import Array, Indices

_REMEDY = "Mesh it with tetrahedra only: in Gmsh, remove Recombine."


def tetrahedra(points: Array, cell: str, nodes: Indices, degree: int) -> Indices:
    """For each cell its tetrahedra, with all their nodes. The `degree` is 1 or 2."""
    reference = lagrange(cell, degree).points
    vertices = _cones(cell, nodes)
    each = np.arange(len(nodes))[:, None, None]
    patterns = row_labels(vertices.reshape(-1, 4))
    shapes = reference[vertices.reshape(-1, 4)[np.unique(patterns, return_index=True)[1]]]
    patterns = patterns.reshape(vertices.shape[:2])
    signs = np.sign(_volumes(points[nodes[each, vertices]]) * _volumes(shapes)[patterns])
    if (twisted := abs(signs.sum(axis=1)) < signs.shape[1]).any():
        raise InputError(
            f"Its {cell} near {_near(points, nodes[twisted])} is so flat or twisted that it cannot "
            f"be split into tetrahedra. {_REMEDY}"
        )
    weights = basis_at(lagrange("tetrahedron", 1), lagrange("tetrahedron", degree).points)
    return nodes[each, nearest(weights @ shapes, reference)[patterns]]


def check_faces(points: Array, solids: dict[str, Indices]) -> None:
    """Refuse a quadrilateral face that lies against triangles with the other diagonal."""
    faces = np.vstack([quadrilaterals(cell, nodes) for cell, nodes in solids.items()])
    uncut = _from_lowest(faces)[:, [1, 2]]
    edges = [nodes[:, corners(cell)[1]].reshape(-1, 2) for cell, nodes in solids.items()]
    labels = row_labels(np.sort(np.vstack([uncut, *edges])))
    if (crossed := np.isin(labels[: len(uncut)], labels[len(uncut) :])).any():
        raise InputError(
            f"Its cells do not fit together: near {_near(points, uncut[crossed])}, a quadrilateral "
            f"face lies against triangles, with no pyramid between. {_REMEDY}"
        )


def quadrilaterals(cell: str, nodes: Indices) -> Indices:
    """The vertices of the cells' quadrilateral faces."""
    faces = np.array([face for face in corners(cell)[2] if len(face) == 4], np.int64)
    return nodes[:, faces.reshape(-1, 4)].reshape(-1, 4)


def cut_like_faces(block: Block) -> Block:
    """A file's quadrilaterals, as the triangles into which the faces there are cut."""
    halves = _from_lowest(block.vertices[:, [0, 1, 3, 2]])[:, [0, 1, 3, 0, 2, 3]]
    return Block("triangle", halves.reshape(-1, 3), np.repeat(block.numbers, 2), block.only_tags)


def _from_lowest(faces: Indices) -> Indices:
    """Quadrilaterals, mirrored so that the lowest vertex is first and the opposite one last."""
    return np.take_along_axis(faces, _mirroring(faces), axis=1)


def _mirroring(faces: Indices) -> Indices:
    """The order of their vertices that does so."""
    return faces.argmin(axis=1)[:, None] ^ np.arange(4)


def _cones(cell: str, nodes: Indices) -> Indices:
    """For each cell, the places of its tetrahedra's vertices among its own."""
    apex, triangles, kept = nodes[:, : VERTICES[cell]].argmin(axis=1), [], []
    for face in map(np.array, corners(cell)[2]):
        if len(face) == 4:
            turned = face[_mirroring(nodes[:, face])]
            parts = [turned[:, [0, 1, 3]], turned[:, [0, 2, 3]]]
        else:
            parts = [np.tile(face, (len(nodes), 1))]
        triangles += [np.column_stack([apex, part]) for part in parts]
        kept += [~np.isin(apex, face)] * len(parts)
    return np.stack(triangles, axis=1)[np.stack(kept, axis=1)].reshape(len(nodes), -1, 4)


def _volumes(vertices: Array) -> Array:
    return np.linalg.det(vertices[..., 1:, :] - vertices[..., :1, :])


def _near(points: Array, rows: Indices) -> str:
    return "(" + ", ".join(f"{x:.6g}" for x in points[rows[0, 0]]) + ")"
