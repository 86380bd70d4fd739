"""Reads legacy DOLFIN's XML, with its markers. meshio drops those, and the tags of facets."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import DIMENSION, UNTAGGED, VERTICES, row_labels
from fetiocp.meshes.files.contents import Block, Contents, damaged
from fetiocp.meshes.files.grids import check_nodes, in_space
from fetiocp.meshes.files.tags import add_attribute, group_numbers
from fetiocp.meshes.files.text import values_of
from fetiocp.meshes.files.xdmf_document import parsed
from fetiocp.meshes.places import corners
from fetiocp.parallel import Array, Indices

_CONVERTED = "_physical_region.xml", "_facet_region.xml"  # what dolfin-convert leaves beside it
_FACETS = {"interval": "point", "triangle": "interval", "quadrilateral": "interval"}
_FACETS |= {"tetrahedron": "triangle", "hexahedron": "quadrilateral"}
_TO_VTK = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}


def parse_dolfin_xml(path: Path, tag_files: Sequence[Path]) -> Contents:
    """With the markers in the file, in `tag_files`, and in dolfin-convert's files beside it."""
    mesh = next(parsed(path).iter("mesh"), None)
    if mesh is None or (cell := mesh.get("celltype", "")) not in _FACETS:
        raise InputError(
            "It is DOLFIN XML without a mesh. If it holds only tags, use "
            "read_mesh(mesh_file, tags=[this_file])."
        )
    points = _listed(mesh, "vertices", "xyz", float)
    cells = _listed(mesh, "cells", [f"v{k}" for k in range(VERTICES[cell])], np.int64)
    if cell not in _TO_VTK:
        cells.sort()  # as DOLFIN does, before it counts a cell's facets
    block = Block(cell, cells[:, _TO_VTK.get(cell, slice(None))], np.full(len(cells), UNTAGGED))
    check_nodes([block], len(points))
    contents = Contents(in_space(points), [block], "vtk")
    stem = path.name.removesuffix(".gz").removesuffix(".xml")
    beside = [path.with_name(stem + tail + zipped) for tail in _CONVERTED for zipped in ("", ".gz")]
    files = {file.resolve().with_name(file.name.removesuffix(".gz")): file for file in tag_files}
    for file in filter(Path.is_file, beside):
        files.setdefault(file.resolve().with_name(file.name.removesuffix(".gz")), file)
    for file in files.values():
        try:
            if not _add_markers(contents, cells, parsed(file), file.name):
                raise InputError("It has no whole numbers on cells or facets. Leave it out.")
        except InputError as error:
            raise InputError(f"The fault is in its tags file {file}. {error}") from None
    _add_markers(contents, cells, mesh, "domains")
    return contents


def _table(parent: Element, names: Sequence[str], dtype: type) -> np.ndarray:
    """These attributes of all its children, of which there must be as many as it says."""
    if parent.get("size", "").strip() != str(len(parent)):
        raise damaged(f"<{parent.tag}> says {parent.get('size')}, but it holds {len(parent)}")
    words = [child.get(name, "").strip().encode() for child in parent for name in names]
    table = np.array(words, np.bytes_).reshape(len(parent), len(names))
    if dtype is not float and (table == b"").any():
        raise damaged(f"an entry of <{parent.tag}> lacks one of {list(names)}")
    return values_of(table, dtype, f"<{parent.tag}>")


def _listed(mesh: Element, tag: str, names: Sequence[str], dtype: type) -> np.ndarray:
    if (parent := mesh.find(tag)) is None:
        raise damaged(f"it lacks its <{tag}>")
    return _table(parent, names, dtype)[_order(parent)]


def _order(parent: Element) -> Indices:
    indices = _table(parent, ["index"], np.int64)[:, 0]
    if not np.array_equal(np.sort(indices), np.arange(len(indices))):
        raise damaged(f"<{parent.tag}> does not have each index once")
    return np.argsort(indices)


def _add_markers(contents: Contents, cells: Indices, root: Element, name: str) -> bool:
    """Returns whether there were any."""
    whole, found = contents.blocks[0], False
    if whole.cell in _TO_VTK and next(root.iter("value"), root.find(".//entity")) is not None:
        raise InputError("Its markers are not on simplices. Save them from DOLFIN as XDMF.")
    sides = cells[:, corners(whole.cell)[whole.dim - 1]]  # each is opposite that vertex
    for element in root.iter():
        if not len(element) or element[0].tag not in ("value", "entity"):
            continue
        dims = {str(whole.dim): whole.cell, str(whole.dim - 1): _FACETS[whole.cell]}
        kind = dims.get(element.get("dim", "").strip())
        if kind is None or element.get("type") == "bool":
            continue
        entities = cells[:, None] if kind == whole.cell else sides
        values = _table(element, ["value"], float)[:, 0]
        if element[0].tag == "value":
            at = _table(element, ["cell_index", "local_entity"], np.int64)
            if ((at < 0) | (at >= entities.shape[:2])).any():
                raise damaged("a marker is on a cell or facet that the mesh lacks")
            nodes = entities[at[:, 0], at[:, 1]]
        else:
            values = values[_order(element)]
            nodes = cells if kind == whole.cell else _numbered(contents, sides, values)
            if len(nodes) != len(values):
                raise InputError(
                    f"It has {len(values)} values for {len(nodes)} entities of dimension "
                    f"{DIMENSION[kind]}. Give the tags that were saved with this mesh."
                )
        for numbers in group_numbers({name: values}).values():
            add_attribute(contents, name, [Block(kind, nodes, np.arange(len(nodes)))], numbers)
            found = True
    return found


def _numbered(contents: Contents, sides: Indices, values: Array) -> Indices:
    """The facets in the order of DOLFIN's numbers, which the file does not give.

    Late versions sorted them by their vertices, and earlier ones by their first cells. The right
    order is the one that puts clearly fewer marks inside the regions.
    """
    rows = sides.reshape(-1, sides.shape[2])
    labels = row_labels(rows)
    first = np.unique(labels, return_index=True)[1]
    if len(first) != len(values) or rows.shape[1] == 1:
        return rows[first]
    regions = [b.numbers for b in contents.blocks if len(b.nodes) == len(sides)][-1]
    pairs = np.unique(np.column_stack([labels, np.repeat(regions, sides.shape[1])]), axis=0)
    inner = (np.bincount(labels) > 1) & (np.bincount(pairs[:, 0]) == 1)
    distinct, in_turn = np.unique(values), np.argsort(first)
    orders = np.arange(len(first)), in_turn
    # Whichever value most inner facets have stands for no mark.
    strays = [inner.sum() - max((values[inner[o]] == v).sum() for v in distinct) for o in orders]
    if max(strays) <= 2 * min(strays) and not np.array_equal(values, values[in_turn]):
        raise InputError(
            "It lists facets by numbers that depend on DOLFIN's version, and their marks do not "
            "show which that was. Load it in that DOLFIN, and save it as XML or XDMF."
        )
    return rows[first[orders[int(np.argmin(strays))]]]
