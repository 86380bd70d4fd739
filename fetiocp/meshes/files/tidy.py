"""Makes a clean mesh from the contents of a file: each cell once, each node used, groups set."""

import numpy as np

from fetiocp.errors import InputError
from fetiocp.linalg.exchange import unrolled
from fetiocp.meshes.distribute import Piece
from fetiocp.meshes.elements import UNTAGGED, VERTICES, row_labels
from fetiocp.meshes.files.cells import cell_degree, complete, halved, reordered
from fetiocp.meshes.files.contents import Block, Contents, Members, damaged
from fetiocp.meshes.files.cracks import conforming, lips_apart
from fetiocp.meshes.files.solids import check_faces, cut_like_faces, tetrahedra
from fetiocp.meshes.groups import Row
from fetiocp.meshes.lagrange import lagrange
from fetiocp.meshes.places import corners
from fetiocp.parallel import Array, Indices


def tidy(contents: Contents) -> tuple[Piece, dict[str, list[Row]]]:
    """The whole mesh as one piece, and its group tables."""
    tdim = max((block.dim for block in contents.blocks if not block.only_tags), default=0)
    if tdim == 0:
        raise InputError("It holds no cells. Generate the mesh before saving it.")
    cell, degree, nodes, members = _cells(contents, tdim)
    cell_values, cell_rows = _values(len(nodes), members, _names(contents, tdim))
    _note_empty_groups(contents, tdim, members)

    local = corners(cell)[tdim - 1]
    sides = nodes[:, local].reshape(-1, len(local[0]))
    tagged = [block for block in contents.blocks if block.dim == tdim - 1]
    if cell == "tetrahedron":
        tagged = [cut_like_faces(b) if b.cell == "quadrilateral" else b for b in tagged]
    facets, members = _matched(sides, tagged, "facet", contents.notes)
    if degree > 1:
        closures = lagrange(cell, degree).entity_closure_dofs[tdim - 1]
        whole_sides = nodes[:, closures].reshape(len(sides), -1)
        facets, members = lips_apart(whole_sides, facets, members, tagged)
    _note_empty_groups(contents, tdim - 1, members)
    facet_values, facet_rows = _values(int(facets.max()) + 1, members, _names(contents, tdim - 1))

    used = np.zeros(len(contents.points), dtype=bool)
    used[nodes] = True
    piece = Piece(
        cell,
        degree,
        _flattened(contents.points[used], tdim),
        (np.cumsum(used) - 1)[nodes],
        cell_values,
        facet_values[facets].reshape(len(nodes), -1),
        max(2, int(np.bincount(facets).max())),
    )
    return conforming(piece, contents.notes), {"cells": cell_rows, "facets": facet_rows}


def _names(contents: Contents, dim: int) -> dict[int, str]:
    return {number: name for (d, number), name in contents.names.items() if d == dim}


def _note_empty_groups(contents: Contents, dim: int, members: Members) -> None:
    names = _names(contents, dim)
    declared = {number for d, number in contents.declared if d == dim} | names.keys()
    if empty := sorted(declared - set(np.unique(members[1]).tolist())):
        listed = ", ".join(repr(names.get(number, number)) for number in empty[:10])
        more = f" and {len(empty) - 10} more" if len(empty) > 10 else ""
        strays = any(np.isin(b.numbers, empty).any() for b in contents.blocks if b.dim == dim)
        why = "Their elements are not on the mesh." if strays else contents.why_empty
        contents.notes.append(f"Its groups {listed}{more} of dimension {dim} are empty. {why}")


def _distinct(points: Array, kind: str, nodes: Indices) -> Indices:
    """The first of the cells with each set of vertices."""
    vertices = np.sort(nodes[:, : VERTICES[kind]])
    if np.any(vertices[:, 1:] == vertices[:, :-1]):
        raise InputError(f"It has a {kind} that uses a vertex twice. Mesh it again.")
    _, first, inverse = np.unique(row_labels(vertices), return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[inverse] != np.arange(len(nodes)))
    repeated, original = (np.sort(points[nodes[i]], 1) for i in (repeats, first[inverse[repeats]]))
    if not np.array_equal(repeated, original, equal_nan=True):
        raise InputError(
            f"It has two curved {kind} cells with the same vertices and different middle nodes, "
            "which is not supported. Mesh it with smaller cells."
        )
    return nodes[np.sort(first)]


def _cells(contents: Contents, tdim: int) -> tuple[str, int, Indices, Members]:
    """The type, degree, nodes and groups of the cells."""
    blocks = [block for block in contents.blocks if block.dim == tdim]
    real = [block for block in blocks if not block.only_tags]
    degree, kinds = cell_degree(real), {}
    for kind in sorted({block.cell for block in real}):
        nodes = np.vstack([reordered(b, degree, contents.ordering) for b in real if b.cell == kind])
        kinds[kind] = _distinct(contents.points, kind, nodes)
    complete(contents, kinds)
    cell = next(iter(kinds))
    if len(kinds) > 1 or cell in ("prism", "pyramid"):
        cell = "triangle" if tdim == 2 else "tetrahedron"
        contents.notes.append(_of_splitting(kinds, cell))
    if cell == "tetrahedron" and kinds.keys() != {cell}:
        check_faces(contents.points, kinds)
    parts, cells, numbers, count = [], [], [], 0
    for kind, nodes in kinds.items():
        tagged = [block for block in blocks if block.cell == kind or block.cell not in kinds]
        vertices = nodes[:, : VERTICES[kind]]
        labels, (entities, groups) = _matched(vertices, tagged, "cell", contents.notes)
        if kind == cell:
            pieces = nodes[:, None]
        elif tdim == 2:
            pieces = halved(contents.points, nodes, degree)
        else:
            pieces = tetrahedra(contents.points, kind, nodes, degree)
        parts.append(pieces.reshape(-1, pieces.shape[2]))
        cells.append(count + unrolled(np.argsort(labels)[entities], pieces.shape[1]))
        numbers.append(np.repeat(groups, pieces.shape[1]))
        count += len(parts[-1])
    return cell, degree, np.vstack(parts), (np.concatenate(cells), np.concatenate(numbers))


def _of_splitting(kinds: dict[str, Indices], cell: str) -> str:
    if cell == "triangle":
        return (
            f"It mixes triangles and quadrilaterals, so its {len(kinds['quadrilateral'])} "
            "quadrilaterals were split into triangles. For quadrilaterals only, set "
            "Mesh.SubdivisionAlgorithm = 1."
        )
    plural = {"hexahedron": "hexahedra", "prism": "prisms", "pyramid": "pyramids"}
    split = " and ".join(f"{len(kinds[kind])} {plural[kind]}" for kind in kinds if kind != cell)
    return (
        f"Its {split} were split into tetrahedra, since a solid must be all tetrahedra or all "
        "hexahedra. For hexahedra only, set Mesh.SubdivisionAlgorithm = 2."
    )


def _matched(
    vertices: Indices, blocks: list[Block], kind: str, notes: list[str]
) -> tuple[Indices, Members]:
    """A label for each row of `vertices`, and the groups that `blocks` give the labels."""
    rows, numbers, strays = [vertices], [np.zeros(0, dtype=np.int64)], []
    for block in blocks:
        tagged = block.numbers != UNTAGGED
        if block.vertices.shape[1] == vertices.shape[1]:
            rows.append(block.vertices[tagged])
            numbers.append(block.numbers[tagged])
        else:
            strays.append(block.numbers[tagged])
    own, labels = np.split(row_labels(np.sort(np.vstack(rows))), [len(vertices)])
    groups, found = np.concatenate(numbers), np.isin(labels, own)
    if (lost := np.concatenate([groups[~found], *strays])).size:
        notes.append(
            f"{lost.size} elements of the {kind} groups {np.unique(lost)[:10].tolist()} are not "
            f"{kind}s of the mesh, and were left out. Tag the mesh that is saved; in Gmsh, embed "
            "inner curves and surfaces, or use BooleanFragments."
        )
    return own, (labels[found], groups[found])


def _values(count: int, members: Members, names: dict[int, str]) -> tuple[Indices, list[Row]]:
    """One tag value for each of `count` entities, and the values that make up each group."""
    numbers, groups = np.unique(members[1], return_inverse=True)
    base = max(numbers.size, 1)
    entities, groups = np.divmod(np.unique(members[0] * base + groups), base)
    slots = np.arange(entities.size) - np.searchsorted(entities, entities)
    tagged, rows = np.unique(entities, return_inverse=True)
    table = np.zeros((tagged.size, slots.max(initial=0) + 1), dtype=np.int64)
    table[rows, slots] = groups + 1
    combinations = row_labels(table)

    of_group: dict[int, list[int]] = {n: [] for n in sorted({*numbers.tolist(), *names})}
    if max(of_group, default=0) > np.iinfo(np.int32).max:
        raise InputError(
            f"It has the group number {max(of_group)}, and DOLFINx's tags have only 32 bits. "
            "Number the groups below 2147483648."
        )
    # Overlaps, and negative numbers, over which DOLFINx cannot integrate, get unused values.
    spare = (n for n in range(1, np.iinfo(np.int32).max) if n not in of_group)
    chosen = []
    for row in table[np.unique(combinations, return_index=True)[1]]:
        within = numbers[row[row > 0] - 1].tolist()
        chosen.append(within[0] if len(within) == 1 and within[0] >= 0 else next(spare))
        for number in within:
            of_group[number].append(chosen[-1])
    values = np.full(count, UNTAGGED, dtype=np.int32)
    values[tagged] = np.array(chosen, dtype=np.int32)[combinations]
    return values, [
        {"name": names.get(number), "number": number, "values": sorted(own) or [number]}
        for number, own in of_group.items()
    ]


def _flattened(points: Array, tdim: int) -> Array:
    """`points` without the trailing coordinates that are zero throughout."""
    if not np.isfinite(points).all():
        raise damaged("some coordinates are not finite")
    reach, gdim = np.abs(points).max(axis=0), 3
    while gdim > tdim and reach[gdim - 1] <= 1e-12 * np.ptp(points, axis=0).max():
        gdim -= 1
    if np.count_nonzero(np.ptp(points, axis=0)) < tdim:
        raise InputError(f"Its cells have dimension {tdim}, but no extent. Mesh it again.")
    return points[:, :gdim]
