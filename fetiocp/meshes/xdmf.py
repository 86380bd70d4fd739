"""Reads the grids of XDMF files, as DOLFINx, DOLFIN and meshio write them.

DOLFINx needs the grids' names and cannot always read compressed HDF5, and meshio reads only
files of one grid. So the XML is read here, and the heavy data by h5py.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import UNTAGGED, VERTICES, Block, Contents, damaged, run_of
from fetiocp.meshes.xdmf_data import read_item
from fetiocp.parallel import Array, Indices

_CELLS = {"polyvertex": "point", "polyline": "interval", "edge": "interval", "wedge": "prism"}
_CELLS |= {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
# The codes of a Mixed topology. Codes 1 and 2 are followed by their number of nodes.
_MIXED = {1: ("point", 1), 2: ("interval", 2), 34: ("interval", 3), 7: ("pyramid", 5)}
_MIXED |= {4: ("triangle", 3), 36: ("triangle", 6), 6: ("tetrahedron", 4), 38: ("tetrahedron", 10)}
_MIXED |= {5: ("quadrilateral", 4), 37: ("quadrilateral", 8), 35: ("quadrilateral", 9)}
_MIXED |= {9: ("hexahedron", 8), 48: ("hexahedron", 20), 50: ("hexahedron", 27), 8: ("prism", 6)}


@dataclass
class _Grid:
    points: Array | None  # None if it uses those of the mesh
    blocks: list[Block]
    tags: dict[str, Indices]  # by attribute name, one value for each element of the blocks

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=-1)


def parse_xdmf(path: Path, tag_files: Sequence[Path]) -> Contents:
    """The first grid of the highest dimension in `path`, with the tags of all the files."""
    grids = _grids(path)
    meshes = [grid for grid in grids if grid.points is not None]
    if not meshes:
        raise InputError(
            "It has no grid with both a topology and a geometry. If it holds only tags, "
            "use read_mesh(mesh_file, tags=[this_file])."
        )
    main = max(meshes, key=lambda grid: grid.dim)
    assert main.points is not None
    contents = Contents(main.points, main.blocks.copy(), "vtk")
    _check_nodes(main.blocks, main.points)
    add_tags(contents, tag_files)
    for grid in grids:
        if grid.dim == main.dim and not _same(grid.points, main.points):
            contents.notes.append("It holds several meshes, of which only the first was read.")
        else:
            _attach(contents, grid)
    return contents


def add_tags(contents: Contents, tag_files: Sequence[Path]) -> None:
    """Add the tags in XDMF files to a mesh."""
    for path in tag_files:
        try:
            grids = _grids(path)
            if not any(grid.tags for grid in grids):
                raise InputError("It has no integer attribute on cells or facets. Leave it out.")
            for grid in grids:
                _attach(contents, grid)
        except InputError as error:
            raise InputError(f"The fault is in its tags file {path}. {error}") from None


def _grids(path: Path) -> list[_Grid]:
    try:
        root = ElementTree.fromstring(path.read_bytes().lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(f"it is not well-formed XML ({error})") from None
    if root.tag != "Xdmf":
        raise InputError(f"It is XML of the kind <{root.tag}>. Convert it to XDMF with meshio.")
    return [_grid(element, path.parent) for element in _with_topology(root)]


def _with_topology(parent: Element) -> Iterator[Element]:
    children = parent.findall("Domain") + parent.findall("Grid")
    for child in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        if child.find("Topology/DataItem") is not None:
            yield child
        else:
            yield from _with_topology(child)


def _grid(element: Element, folder: Path) -> _Grid:
    blocks = _topology(element.findall("Topology")[0], folder)
    geometry, points = element.find("Geometry"), None
    if geometry is not None and (items := geometry.findall("DataItem")):
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InputError(f"Its geometry is of type {kind}. Save it as an unstructured grid.")
        parts = [read_item(item, folder).ravel() for item in items]
        width = len(kind.replace("_", ""))
        if len({part.size for part in parts}) > 1 or len(parts) * parts[0].size % width:
            raise damaged(f"its geometry does not have {width} coordinates for each point")
        points = np.stack(parts, axis=1).reshape(-1, width).astype(np.float64)
        points = np.pad(points, ((0, 0), (0, 3 - width)))
    return _Grid(points, blocks, _tags(element, folder, sum(len(b.nodes) for b in blocks)))


def _topology(element: Element, folder: Path) -> list[Block]:
    kind = element.get("TopologyType", element.get("Type", "")).lower()
    data = read_item(element.findall("DataItem")[0], folder)
    if np.any(data != np.round(data)):
        raise damaged("its topology has node numbers that are not integers")
    data = data.astype(np.int64)
    if kind == "mixed":
        pieces = list(_unmixed(data.ravel()))
    else:
        base, _, suffix = kind.partition("_")
        cell = _CELLS.get(base, base)
        if cell not in VERTICES:
            raise InputError(f"Its cells are of type {kind!r}. Save simplices, quads or hexahedra.")
        stated = suffix or element.get("NodesPerElement", "")
        width = int(stated) if stated.isdecimal() else VERTICES[cell]
        if width < VERTICES[cell] or data.size % width:
            raise damaged(f"its topology does not list whole elements of type {kind}")
        pieces = [(cell, data.reshape(-1, width))]
    claimed, found = element.get("NumberOfElements", ""), sum(len(rows) for _, rows in pieces)
    if claimed.isdecimal() and int(claimed) != found:
        raise damaged(f"its topology claims {claimed} elements, but holds {found}")
    return [Block(cell, rows, np.full(len(rows), UNTAGGED)) for cell, rows in pieces if len(rows)]


def _unmixed(data: Indices) -> Iterator[tuple[str, Indices]]:
    position = 0
    while position < data.size:
        code = int(data[position])
        if code not in _MIXED:
            raise InputError(f"It has cells of XDMF type {code}. Save one type of cell.")
        (cell, width), header = _MIXED[code], 2 if code <= 2 else 1
        run = run_of(data, position, header + width, slice(0, header))
        if header == 2 and run[0, 1] != width:
            raise InputError("It has a polyline of several segments. Save each as an element.")
        yield cell, run[:, header:]
        position += run.size


def _tags(grid: Element, folder: Path, count: int) -> dict[str, Indices]:
    """The integer attributes on elements or, if there are none, reals that are whole numbers."""
    integers: dict[str, Indices] = {}
    reals: dict[str, Indices] = {}
    for attribute in grid.findall("Attribute"):
        name, item = attribute.get("Name", ""), attribute.find("DataItem")
        bookkeeping = name.startswith(("gmsh:", "vtk")) and name != "gmsh:physical"
        if attribute.get("Center") != "Cell" or item is None or bookkeeping:
            continue
        values = read_item(item, folder).ravel()
        if count == 0 or values.size % count or values.size == 0:
            raise damaged(f"attribute {name!r} has {values.size} values for {count} elements")
        if values.size > count or np.any(values != np.round(values)):
            continue
        # DOLFIN leaves unmarked entities at the largest integer, and Gmsh at zero.
        marked = np.abs(values.astype(np.float64)) < np.iinfo(np.int32).max
        marked &= (values != 0) | (name != "gmsh:physical")
        numbers = np.full(count, UNTAGGED)
        numbers[marked] = values[marked]
        (reals if values.dtype.kind == "f" else integers)[name] = numbers
    return integers or reals


def _same(points: Array | None, others: Array) -> bool:
    return points is None or np.array_equal(points, others, equal_nan=True)


def _check_nodes(blocks: list[Block], points: Array) -> None:
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise damaged(f"an element uses a node that is not among the {len(points)} points")


def _attach(contents: Contents, grid: _Grid) -> None:
    """Add the tags of `grid` to `contents`. A group number keeps its first meaning."""
    if not grid.tags:
        return
    _check_nodes(grid.blocks, contents.points if grid.points is None else grid.points)
    vertices = [block.vertices for block in grid.blocks]
    if grid.points is not None and not _same(grid.points, contents.points):
        vertices = _located(vertices, grid.points, contents.points)
    ends = np.cumsum([len(rows) for rows in vertices])[:-1]
    for name, values in grid.tags.items():
        earlier = contents.blocks.copy()
        for block, rows, numbers in zip(grid.blocks, vertices, np.split(values, ends)):
            taken = [other.numbers for other in earlier if other.dim == block.dim]
            clash = np.isin(numbers, np.concatenate([[UNTAGGED], *taken])) & (numbers != UNTAGGED)
            if clash.any():
                contents.notes.append(
                    f"The numbers {np.unique(numbers[clash])[:10].tolist()} in attribute {name!r} "
                    f"were left out, because other tags of dimension {block.dim} use them."
                )
            contents.blocks.append(Block(block.cell, rows[~clash], numbers[~clash], True))


def _located(vertices: list[Indices], points: Array, targets: Array) -> list[Indices]:
    """`vertices` of `points` as the indices of the `targets` at the same places."""
    from scipy.spatial import KDTree

    if not (np.isfinite(points).all() and np.isfinite(targets).all()):
        raise damaged("some coordinates are not finite")
    distances, nearest = KDTree(targets).query(points)
    tolerance = 1e-6 * np.ptp(targets, axis=0).max()  # allows for single precision
    if any(distances[rows].max() > tolerance for rows in vertices):
        raise InputError("Its tags lie on points that the mesh lacks. Save both from one mesh.")
    return [nearest[rows] for rows in vertices]
