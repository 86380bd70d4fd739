"""Reads Gmsh's MSH 1, 2.2 and 4.1.

Gmsh itself runs a file it does not recognize as a script, believes any header, and gives an
MSH 2.2 element the groups of its neighbours. meshio drops overlapping groups, and fails on
elements outside all groups. Hence this reader.
"""

import re

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import UNTAGGED
from fetiocp.meshes.files.contents import Block, Contents, Relabelled, damaged, renumbered, run_of
from fetiocp.meshes.files.msh_partitions import Entity, Key, part_in_version_2, part_in_version_4
from fetiocp.meshes.files.msh_sections import Numbers, Sections
from fetiocp.meshes.files.text import decoded
from fetiocp.parallel import Array, Indices

# For each cell, Gmsh's element types and their numbers of nodes.
_NODES = {
    "point": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4},
    "triangle": {2: 3, 9: 6, 21: 10},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16},
    "tetrahedron": {4: 4, 11: 10, 29: 20},
    "hexahedron": {5: 8, 17: 20, 12: 27},
    "prism": {6: 6, 18: 15, 13: 18},
    "pyramid": {7: 5, 19: 13, 14: 14},
}
_TYPES = {code: (cell, n) for cell, codes in _NODES.items() for code, n in codes.items()}

type Entities = dict[Key, Entity]
type Nodes = tuple[Indices, Array]


def parse_msh(data: bytes) -> Contents:
    """The contents of an MSH file."""
    sections = Sections(data)
    bodies = sections.bodies
    if "Elements" not in bodies or not bodies.keys() & {"Nodes", "ParametricNodes"}:
        raise InputError(
            "It holds no mesh, as it lacks $Nodes or $Elements. Generate the mesh in Gmsh before "
            "saving it, or if the file was cut short, copy it again."
        )
    entities: Entities = {}
    if sections.version == 1:
        contents, part = _version_1(sections), list[int]()
    elif sections.version < 3:
        contents, part = _version_2(sections)
    else:
        for name in ("Entities", "PartitionedEntities"):
            for numbers in sections.numbers(name):
                entities |= _entities(numbers, partitioned=name != "Entities")
        contents, part = _version_4(sections, entities)
    _add_names(contents, b"\n".join(bodies.get("PhysicalNames", [])))
    if part:
        contents.notes.append(
            f"It holds only part {', '.join(map(str, part))} of a partitioned mesh, so the cuts "
            "count as boundary. For the whole mesh, save it with Mesh.PartitionSplitMeshFiles = 0."
        )
        contents.why_empty = "The file holds only a part of a partitioned mesh."
    if any(name.startswith("_part{") for name in contents.names.values()):
        contents.why_empty = (
            "Gmsh moved their elements to groups for each partition. "
            "Partition it with Mesh.PartitionOldStyleMsh2 = 1."
        )
    _note_missing_dimension(contents, entities)
    return contents


def _version_1(sections: Sections) -> Contents:
    """An element is `label type group entity n nodes`."""
    nodes, blocks = [_nodes_2(numbers, None) for numbers in sections.numbers("Nodes")], []
    for numbers in sections.numbers("Elements"):
        count, data, position, found = numbers.count_line(), numbers.remaining_integers(), 0, 0
        while position + 1 < data.size:
            cell, width = _type(int(data[position + 1]))
            run = run_of(data, position, 5 + width, slice(1, 2))
            blocks.append(Block(cell, run[:, 5:], np.where(run[:, 2], abs(run[:, 2]), UNTAGGED)))
            position, found = position + run.size, found + len(run)
        _check_count("ELM", count, found)
    return _assembled(sections, nodes, blocks)


def _version_2(sections: Sections) -> tuple[Contents, list[int]]:
    """The mesh, and its partition if it is only a part."""
    types = sections.types
    nodes = [_nodes_2(numbers, types) for numbers in sections.numbers("Nodes")]
    for numbers in sections.numbers("ParametricNodes"):
        nodes += _parametric_nodes_2(numbers, types)
    found = [pair for n in sections.numbers("Elements") for pair in _elements_2(n, bool(types))]
    contents = _assembled(sections, nodes, [block for block, _ in found])
    if all((block.numbers == UNTAGGED).all() for block in contents.blocks):
        contents.why_empty = (
            "With Mesh.SaveAll = 1, Gmsh drops the groups of all elements from MSH 2.2. "
            "Save it as MSH 4.1, or with Mesh.SaveAll = 0."
        )
    tdim = max((block.dim for block in contents.blocks), default=0)
    tags = [tags for block, tags in found if block.dim == tdim]
    return contents, part_in_version_2(tags, np.concatenate([labels for labels, _ in nodes]))


def _version_4(sections: Sections, entities: Entities) -> tuple[Contents, list[int]]:
    """The mesh, and its partitions if it is only a part."""
    nodes = [piece for numbers in sections.numbers("Nodes") for piece in _nodes_4(numbers)]
    found = [pair for n in sections.numbers("Elements") for pair in _elements_4(n, entities)]
    contents = _assembled(sections, nodes, [block for block, _ in found])
    contents.declared = {(dim, group) for (dim, _), e in entities.items() for group in e.groups}
    return contents, part_in_version_4(entities, {key for b, key in found if len(b.nodes)})


def _assembled(sections: Sections, nodes: list[Nodes], blocks: list[Block]) -> Contents:
    blocks = [block for block in blocks if len(block.nodes)]
    try:
        points = renumbered([labels for labels, _ in nodes], [x for _, x in nodes], blocks)
    except Relabelled:
        if len(sections.bodies["Elements"]) == 1:
            raise
        raise InputError("It holds several meshes, one after another. Save each alone.") from None
    return Contents(points, blocks, "gmsh")


def _note_missing_dimension(contents: Contents, entities: Entities) -> None:
    extent = np.ptp(np.nan_to_num(contents.points, posinf=0, neginf=0), axis=0)
    spanned = int(np.count_nonzero(extent > 1e-12 * extent.max()))
    drawn = max((dim for dim, _ in entities), default=spanned)
    if 0 < (meshed := max((block.dim for block in contents.blocks), default=0)) < drawn:
        contents.notes.append(
            f"Its geometry has dimension {drawn}, but its cells only {meshed}. Gmsh saves only "
            f"what is in a physical group: if that is a mistake, add one of dimension {drawn}."
        )


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(
            f"It has elements of Gmsh type {code}, which is not supported. Mesh with "
            "Mesh.ElementOrder = 1 or 2. Order 3 works for complete elements, except hexahedra."
        )
    return _TYPES[code]


def _nodes_2(numbers: Numbers, types: dict[str, str] | None) -> Nodes:
    count = numbers.count_line()
    if types is None:
        table = numbers.take("real", 4 * count).reshape(count, 4)
        labels, points = table[:, 0], table[:, 1:]
    else:
        table = numbers.records(np.dtype([("n", types["int"]), ("x", types["real"], 3)]), count)
        labels, points = table["n"], table["x"]
    numbers.finish()
    return numbers.whole(labels), points.astype(np.float64)


def _parametric_nodes_2(numbers: Numbers, types: dict[str, str] | None) -> list[Nodes]:
    """A node is `label x y z dim entity`, then a parameter on a curve and two on a surface."""
    count, data = numbers.count_line(), numbers.remaining()
    integer, real = (types["int"], types["real"]) if types else ("f8", "f8")
    fixed = np.dtype([("n", integer), ("x", real, 3), ("dim", integer), ("entity", integer)])
    raw, start = data.view(np.uint8), fixed["n"].itemsize + fixed["x"].itemsize
    dim_bytes = slice(start, start + fixed["dim"].itemsize)
    nodes, position = list[Nodes](), 0
    while position + fixed.itemsize <= raw.size:
        dim = raw[position : position + fixed.itemsize].view(fixed)["dim"][0]
        if dim not in (0, 1, 2, 3):
            raise damaged(f"$ParametricNodes has a node on an entity of dimension {dim}")
        width = fixed.itemsize + int(dim) % 3 * np.dtype(real).itemsize
        run = run_of(raw, position, width, dim_bytes)
        table = run[:, : fixed.itemsize].copy().view(fixed)[:, 0]
        nodes.append((numbers.whole(table["n"]), table["x"].astype(np.float64)))
        position += run.size
    _check_count("ParametricNodes", count, sum(len(labels) for labels, _ in nodes))
    return nodes


def _elements_2(numbers: Numbers, binary: bool) -> list[tuple[Block, Indices]]:
    """The blocks, each with all tags of its elements.

    Text has `label type k tags nodes`. Binary has `type n k`, then n of `label tags nodes`.
    """
    count, data = numbers.count_line(), numbers.remaining_integers()
    runs: dict[tuple[int, int], list[Indices]] = {}
    position = 0
    while position + 3 <= data.size:
        first, second, tags = data[position : position + 3].tolist()
        code, repeats = (first, second) if binary else (second, 1)
        if tags < 0 or repeats < 0:
            raise damaged("$Elements has a negative count")
        width = tags + _type(code)[1]
        if binary:
            run = run_of(data, position, 3 + repeats * (1 + width), slice(0, 3))
            rows = run[:, 3:].reshape(-1, 1 + width)[:, 1:]
        else:
            run = run_of(data, position, 3 + width, slice(1, 3))
            rows = run[:, 3:]
        runs.setdefault((code, tags), []).append(rows)
        position += run.size
    blocks: list[tuple[Block, Indices]] = []
    for (code, tags), parts in runs.items():
        rows = np.concatenate(parts)
        groups = np.abs(rows[:, 0]) if tags else np.zeros(len(rows), dtype=np.int64)
        block = Block(_type(code)[0], rows[:, tags:], np.where(groups, groups, UNTAGGED))
        blocks.append((block, rows[:, :tags]))
    _check_count("Elements", count, sum(len(block.nodes) for block, _ in blocks))
    return blocks


def _entities(numbers: Numbers, partitioned: bool) -> Entities:
    if partitioned:
        numbers.one("size")
        numbers.take("int", 2 * numbers.one("size"))  # ghost entities
    entities: Entities = {}
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            label, parent_dim, partitions = numbers.one("int"), dim, []
            if partitioned:
                parent_dim = int(numbers.take("int", 2)[0])
                partitions = numbers.take("int", numbers.one("size")).tolist()
            numbers.take("real", 6 if dim else 3)
            groups = np.abs(numbers.take("int", numbers.one("size")))  # a sign is an orientation
            # A cut between partitions carries the groups of the region that it runs through.
            entities[dim, label] = Entity(groups.tolist() if parent_dim == dim else [], partitions)
            if dim:
                numbers.take("int", numbers.one("size"))
    return entities


def _nodes_4(numbers: Numbers) -> list[Nodes]:
    pieces, total = numbers.header()
    nodes = []
    for _ in range(pieces):
        dim, _, parametric = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 3 + (abs(dim) if parametric else 0)
        labels = numbers.take("size", count)
        nodes.append((labels, numbers.take("real", count * width).reshape(count, width)[:, :3]))
    numbers.finish()
    _check_count("Nodes", total, sum(len(labels) for labels, _ in nodes))
    return nodes


def _elements_4(numbers: Numbers, entities: Entities) -> list[tuple[Block, Key]]:
    """The blocks, each with its entity."""
    pieces, total = numbers.header()
    blocks, found = [], 0
    for _ in range(pieces):
        dim, entity, code = numbers.take("int", 3).tolist()
        count, (cell, width) = numbers.one("size"), _type(code)
        rows = numbers.take("size", count * (1 + width)).reshape(count, 1 + width)
        for group in entities.get((dim, entity), Entity([], [])).groups or [UNTAGGED]:
            blocks.append((Block(cell, rows[:, 1:], np.full(count, group)), (dim, entity)))
        found += count
    numbers.finish()
    _check_count("Elements", total, found)
    return blocks


def _check_count(section: str, claimed: int, found: int) -> None:
    if claimed != found:
        raise damaged(f"the header of ${section} says {claimed}, but it holds {found}")


def _add_names(contents: Contents, body: bytes) -> None:
    text = decoded(body, contents.notes)
    for dim, number, name in re.findall(r"(?m)^\s*(\d)[ \t]+-?(\d+)[ \t]+(\S.*?)\s*$", text):
        if name := name.removeprefix('"').removesuffix('"').strip():
            contents.names[int(dim), int(number)] = name
