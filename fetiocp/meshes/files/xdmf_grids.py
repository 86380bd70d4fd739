"""Reads the grids of an XDMF file: their points, cells, attributes and sets."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import DIMENSION, UNTAGGED
from fetiocp.meshes.files.contents import damaged
from fetiocp.meshes.files.tags import group_numbers, is_bookkeeping
from fetiocp.meshes.files.xdmf_data import data_items, read_indices, read_item
from fetiocp.meshes.files.xdmf_document import Node, document
from fetiocp.meshes.files.xdmf_topology import Run, is_structured, read_topology
from fetiocp.parallel import Array, Indices

_APPLY = "Apply it to the coordinates themselves."
_ON_FACETS = "Save facet tags as a cell attribute of a grid of facets."


@dataclass
class Grid:
    """A uniform grid. Tags and sets refer to its `count` elements."""

    points: Array | None  # None if it uses those of the mesh
    runs: list[Run]
    count: int
    derived: bool = False  # whether its cells are taken from another grid
    tags: dict[str, Indices] = field(default_factory=dict)  # by attribute name
    sets: list[tuple[str, Indices]] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return max((DIMENSION[run.cell] for run in self.runs), default=-1)

    def has_points(self, points: Array | None) -> bool:
        if self.points is None or points is None or self.points is points:
            return True
        return np.array_equal(self.points, points, equal_nan=True)


def read_grids(path: Path, notes: list[str]) -> list[Grid]:
    """The grids of a file. Of a time series, only the first step counts."""
    reader = _Reader(notes)
    grids = list(reader.below(document(path)))
    if reader.structured and not any(grid.dim > 0 for grid in grids):
        raise InputError(
            f"Its grid is a structured {reader.structured}, which is not supported. "
            "Save it as an unstructured grid, or make it with rectangle() or box()."
        )
    if reader.structured:
        notes.append(f"Its structured {reader.structured} was left out, as it is not supported.")
    return grids


class _Reader:
    def __init__(self, notes: list[str]) -> None:
        self.structured = ""
        self._notes = notes
        self._geometries: dict[Element, Array | None] = {}

    def below(self, parent: Node, most: int | None = None) -> Iterator[Grid]:
        for child in islice(parent.children("Xdmf", "Domain", "Grid"), most):
            yield from self._grids(child) if child.tag == "Grid" else self.below(child)

    def _grids(self, node: Node) -> list[Grid]:
        kinds = ["Uniform", "Collection", "Tree", "Subset"]
        kind = node.choice(["GridType"], kinds, "Save it as a Uniform grid.")
        _refuse_transforms(node)
        if kind == "Subset":
            return [self._described(grid, node) for grid in self._subset(node)]
        if (topology := node.child("Topology")) is None:
            kinds = ["Spatial", "Temporal", "None"]
            if node.choice(["CollectionType"], kinds, "Say Spatial or Temporal.") == "Temporal":
                return list(self.below(node, most=1))
            return _joined(list(self.below(node)))
        if is_structured(topology):
            self.structured = topology.get("TopologyType", "Type")
            return []
        runs, count = read_topology(topology, lambda: self._point_count(node))
        points = self._points(node)
        return [self._described(Grid(points, runs, count, derived=topology.linked), node)]

    def _subset(self, node: Node) -> list[Grid]:
        wholes, item = list(self.below(node)), node.child("DataItem")
        sections = ["All", "DataItem"] if item is None else ["DataItem", "All"]
        if node.choice(["Section"], sections, "Say All or DataItem.") == "All":
            return [Grid(whole.points, whole.runs, whole.count, derived=True) for whole in wholes]
        if item is None or len(wholes) != 1:
            raise node.unsupported(
                "a Subset that is not one list of cells of one grid", "Save it as a Uniform grid."
            )
        whole, chosen = wholes[0], _elements(item, wholes[0].count)
        positions = np.full(whole.count, -1)
        positions[chosen] = np.arange(chosen.size)
        runs = [
            Run(run.cell, run.nodes[kept], positions[run.elements[kept]])
            for run in whole.runs
            if (kept := positions[run.elements] >= 0).any()
        ]
        return [Grid(whole.points, runs, chosen.size, derived=True)]

    def _point_count(self, grid: Node) -> int:
        return 0 if (points := self._points(grid)) is None else len(points)

    def _points(self, grid: Node) -> Array | None:
        geometries = list(grid.children("Geometry"))
        # DOLFINx's tags point to the geometries of all meshes in the file.
        if not geometries or (len(geometries) > 1 and geometries[0].linked):
            return None
        geometry = geometries[0]
        if geometry.element not in self._geometries:
            self._geometries[geometry.element] = _points(geometry)
        return self._geometries[geometry.element]

    def _described(self, grid: Grid, node: Node) -> Grid:
        """`grid` with the attributes and sets of `node`."""
        grid.tags = self._tags(node, grid)
        for part in node.children("Set"):
            name, kind = part.get("Name"), part.get("SetType", "Type").capitalize()
            if kind == "Cell":
                if (item := part.child("DataItem")) is None:
                    raise part.unsupported("no DataItem", "List its cells in one.")
                grid.sets.append((name, _elements(item, grid.count)))
            elif kind in ("Face", "Edge"):
                self._notes.append(f"Its {kind} set {name!r} was left out. {_ON_FACETS}")
        return grid

    def _tags(self, node: Node, grid: Grid) -> dict[str, Indices]:
        """The integer attributes on elements or, if there are none, reals that are whole.

        Reals on another grid's cells are the values of a function, whatever they are.
        """
        arrays = {}
        for attribute in node.children("Attribute"):
            name, centre = attribute.get("Name"), attribute.get("Center").capitalize()
            if centre in ("Face", "Edge"):
                self._notes.append(f"Its {centre} attribute {name!r} was left out. {_ON_FACETS}")
            if centre != "Cell" or is_bookkeeping(name) or not _may_be_tags(attribute, grid):
                continue
            values = read_item(data_items(attribute)[0]).ravel()
            if values.size % grid.count or values.size == 0:
                fault = f"attribute {name!r} has {values.size} values for {grid.count} elements"
                raise damaged(fault)
            if values.size == grid.count:
                arrays[name] = values
        return group_numbers(arrays)


def _may_be_tags(attribute: Node, grid: Grid) -> bool:
    if not grid.count or attribute.get("ItemType").lower() == "finiteelementfunction":
        return False
    if attribute.get("AttributeType", "Type").lower() in ("vector", "tensor", "tensor6"):
        return False
    if not (items := data_items(attribute)):
        return False
    kind = items[0].get("NumberType", "DataType", default="Float").lower()
    return kind != "string" and not (grid.derived and kind == "float")


def _refuse_transforms(node: Node) -> None:
    if node.get("Transform") or node.child("Transform") is not None:
        raise node.unsupported("a Transform", _APPLY)


def _elements(item: Node, count: int) -> Indices:
    elements = read_indices(item).ravel()
    if np.any((elements < 0) | (elements >= count)):
        raise damaged(f"a set or subset lists a cell that is not among the {count} of its grid")
    return elements


def _points(geometry: Node) -> Array | None:
    _refuse_transforms(geometry)
    if any(word.strip("+-0.") for word in geometry.get("Origin").split()):
        raise geometry.unsupported(f'Origin="{geometry.get("Origin")}"', _APPLY)
    if not (parts := [read_item(item) for item in data_items(geometry)]):
        return None
    kinds = ["XYZ", "XY", "X", "X_Y_Z", "X_Y"]
    kind = geometry.choice(["GeometryType", "Type"], kinds, "List the points as XYZ or XY.")
    width, shape = len(kind.replace("_", "")), parts[0].shape
    if len(parts) == 1 and "_" in kind:
        raise geometry.unsupported(f"one DataItem for {kind}", "Give one for each coordinate.")
    if len(parts) == 1 and shape[1:] in ((2,), (3,)) and shape[1] != width:
        raise InputError(
            f"Its geometry is of type {kind}, but has {shape[1]} numbers for each point. "
            f'Set GeometryType="{"XYZ"[: shape[1]]}".'
        )
    sizes = {part.size for part in parts}
    if len(parts) not in (1, width) or len(sizes) > 1 or len(parts) * parts[0].size % width:
        raise damaged(f"its geometry does not have {width} coordinates for each point")
    points = np.stack([part.ravel() for part in parts], axis=1).reshape(-1, width)
    return np.pad(points.astype(np.float64), ((0, 0), (0, 3 - width)))


def _joined(grids: list[Grid]) -> list[Grid]:
    """The grids of a spatial collection, with those of each dimension as one if they can be."""
    tdim, joined = max((grid.dim for grid in grids), default=-1), list[Grid]()
    for grid in grids:
        peers = [g for g in joined if g.dim == grid.dim and not (g.derived or grid.derived)]
        if whole := next((peer for peer in peers if peer.has_points(grid.points)), None):
            _extend(whole, grid)
        elif peers and grid.dim == tdim:
            raise InputError(
                "It is a collection of pieces with points of their own, and does not say which "
                "of them are shared. Save the mesh as one grid, or give all pieces one Geometry."
            )
        else:
            joined.append(grid)
    return joined


def _extend(whole: Grid, piece: Grid) -> None:
    start = whole.count
    whole.runs = whole.runs + [Run(r.cell, r.nodes, r.elements + start) for r in piece.runs]
    whole.sets += [(name, elements + start) for name, elements in piece.sets]
    for name in whole.tags | piece.tags:
        parts = [grid.tags.get(name, np.full(grid.count, UNTAGGED)) for grid in (whole, piece)]
        whole.tags[name] = np.concatenate(parts)
    whole.count += piece.count
