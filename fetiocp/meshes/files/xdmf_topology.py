"""Reads the elements of an XDMF <Topology>."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fetiocp.errors import InputError
from fetiocp.meshes.elements import VERTICES
from fetiocp.meshes.files.contents import damaged, run_of
from fetiocp.meshes.files.xdmf_data import data_items, read_indices
from fetiocp.meshes.files.xdmf_document import Node
from fetiocp.parallel import Indices

_CELLS = {"edge": "interval", "wedge": "prism"}
_CELLS |= {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_ANY_WIDTH = {"polyvertex": 1, "polyline": 2, "polygon": 3}  # with their fewest nodes
# The codes of a Mixed topology. Those without a number of nodes are followed by it.
_MIXED = {1: ("polyvertex", 0), 2: ("polyline", 0), 3: ("polygon", 0), 34: ("interval", 3)}
_MIXED |= {4: ("triangle", 3), 36: ("triangle", 6), 6: ("tetrahedron", 4), 38: ("tetrahedron", 10)}
_MIXED |= {5: ("quadrilateral", 4), 37: ("quadrilateral", 8), 35: ("quadrilateral", 9)}
_MIXED |= {9: ("hexahedron", 8), 48: ("hexahedron", 20), 50: ("hexahedron", 27)}
_MIXED |= {7: ("pyramid", 5), 39: ("pyramid", 13)}
_MIXED |= {8: ("prism", 6), 40: ("prism", 15), 41: ("prism", 18)}
_REMEDY = "Save it as an unstructured grid of simplices, quadrilaterals or hexahedra."


@dataclass
class Run:
    """Cells of one kind."""

    cell: str
    nodes: Indices
    elements: Indices  # the position in the topology of each, which a polyline's segments share


def is_structured(topology: Node) -> bool:
    return topology.get("TopologyType", "Type").lower().endswith("mesh")


def read_topology(topology: Node, points: Callable[[], int]) -> tuple[list[Run], int]:
    """The cells, and the number of elements. `points()` is how many the geometry has."""
    kind, items = topology.get("TopologyType", "Type"), data_items(topology)
    stated = topology.integers("NumberOfElements", "NumberOfElement", "Dimensions")
    data = read_indices(items[0]) if items else None
    if kind.lower() == "mixed" and data is not None:
        if topology.get("Order"):
            raise topology.unsupported("Mixed cells and an Order", "Reorder the nodes themselves.")
        pieces = list(_unmixed(data.ravel()))
    else:
        cell, width = _kind(topology, data, math.prod(stated) if stated else 0)
        if data is None:  # the elements take the points in turn
            data = np.arange(min(math.prod(stated) * width, points()) if stated else points())
        if data.size % width:
            raise damaged(f"its topology does not list whole elements of type {kind}")
        pieces = [(cell, _ordered(topology, data.reshape(-1, width)))]
    count = sum(len(rows) for _, rows in pieces)
    # Some writers give the shape of the array as the Dimensions.
    shapes = [] if topology.get("NumberOfElements") else [list(data.shape), [data.size]]
    if stated and math.prod(stated) != count and stated not in shapes:
        raise damaged(f"its topology claims {math.prod(stated)} elements, but holds {count}")
    offset, runs, first = [*topology.integers("BaseOffset", "Offset"), 0][0], [], 0
    for cell, rows in pieces:
        runs.append(_run(cell, rows - offset if items else rows, first))
        first += len(rows)
    return [run for run in runs if len(run.nodes)], count


def _kind(topology: Node, data: Indices | None, count: int) -> tuple[str, int]:
    """The type of the elements, and their number of nodes."""
    kind = topology.get("TopologyType", "Type")
    base, _, suffix = kind.lower().partition("_")
    cell = _CELLS.get(base, base)
    fewest = (VERTICES | _ANY_WIDTH).get(cell)
    if fewest is None or (suffix and not (suffix.isdecimal() and len(suffix) < 9)):
        raise topology.unsupported(f"cells of type {kind!r}", _REMEDY)
    width = int(suffix) if suffix else [*topology.integers("NodesPerElement"), 0][0]
    if not width and cell in _ANY_WIDTH and data is not None:
        if data.ndim == 2 and data.shape[1] >= fewest:
            width = data.shape[1]
        elif count and data.size >= count * fewest:
            width = data.size // count
    if width and width < fewest:
        raise damaged(f"its topology has elements of type {kind} with {width} nodes")
    return cell, width or fewest


def _ordered(topology: Node, rows: Indices) -> Indices:
    order = topology.integers("Order")
    if order and (len(order) != rows.shape[1] or sorted(order) != list(range(len(order)))):
        raise topology.unsupported(
            f'Order="{topology.get("Order")}"', f"List each of 0 to {rows.shape[1] - 1} once."
        )
    return rows[:, order] if order else rows


def _unmixed(data: Indices) -> Iterator[tuple[str, Indices]]:
    position = 0
    while position < data.size:
        code = int(data[position])
        if code not in _MIXED:
            raise InputError(f"It has cells of XDMF type {code}, which is not supported. {_REMEDY}")
        cell, width = _MIXED[code]
        header = 1 if width else 2
        width = width or int(data[min(position + 1, data.size - 1)])
        if width < _ANY_WIDTH.get(cell, 1):
            raise damaged(f"its topology has a {cell} with {width} nodes")
        run = run_of(data, position, header + width, slice(0, header))
        yield cell, run[:, header:]
        position += run.size


def _run(cell: str, rows: Indices, first: int) -> Run:
    elements, width = first + np.arange(len(rows)), rows.shape[1]
    if cell == "polyvertex":
        return Run("point", rows[:, :1], elements)
    if cell == "polyline":
        segments = sliding_window_view(rows, 2, axis=1).reshape(-1, 2)
        return Run("interval", segments, np.repeat(elements, width - 1))
    if cell == "polygon":
        if width > 4:
            raise InputError(f"It has polygons of {width} nodes, which is not supported. {_REMEDY}")
        cell = "triangle" if width == 3 else "quadrilateral"
    return Run(cell, rows, elements)
