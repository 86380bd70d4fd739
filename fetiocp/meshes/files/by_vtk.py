"""Takes a PyVista grid, and has VTK read its own files and those of Exodus II."""

import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import VERTICES
from fetiocp.meshes.files.apart import Failure, copied, output_of
from fetiocp.meshes.files.cells import in_vtk_order
from fetiocp.meshes.files.contents import Block, Contents, damaged
from fetiocp.meshes.files.grids import check_nodes, in_space, of_grid
from fetiocp.meshes.files.text import plain, without_mark
from fetiocp.meshes.files.vtk_program import Grid, plain_grid

_TYPES = {
    "point": (1, 2),
    "interval": (3, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_CELLS = {code: cell for cell, codes in _TYPES.items() for code in codes}
_POLYGON, _PIXEL, _VOXEL, _LINEAR_PYRAMID = 7, 8, 11, 14
_XML_SUFFIXES = {"UnstructuredGrid": "vtu", "PolyData": "vtp", "StructuredGrid": "vts"}
_XML_SUFFIXES |= {"RectilinearGrid": "vtr", "ImageData": "vti"}


def of_pyvista(dataset: Any) -> Contents:
    """With its cell data."""
    import pyvista

    dataset = pyvista.wrap(dataset)
    if isinstance(dataset, pyvista.MultiBlock):
        raise InputError("It is a MultiBlock. Give one block, or `.combine(merge_points=True)`.")
    return _of_plain(plain_grid(dataset))


def parse_legacy_vtk(data: bytes) -> Contents:
    is_text = re.match(rb"(?i)\s*([^\r\n]*[\r\n]+){1,2}\s*ASCII", without_mark(data[:4096]))
    with copied(plain(data).lstrip() if is_text else data, ".vtk") as copy:
        return _of_plain(*_read(copy, ".vtk"))


def parse_xml_vtk(data: bytes, path: Path) -> Contents:
    """Pieces, which repeat the points between them, are joined."""
    found = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](P(?=[A-Z]))?(\w+)""", without_mark(data))
    if found is None or (suffix := _XML_SUFFIXES.get(found[2].decode())) is None:
        raise InputError(
            "It is a <VTKFile> that holds no single grid, such as a collection. Give one of its "
            "files, or the grid that you take from `pyvista.read`."
        )
    if found[1]:  # its pieces are in files beside it
        contents = _of_plain(*_read(path, f".p{suffix}"))
    else:
        with copied(without_mark(data).lstrip(), "." + suffix) as copy:
            contents = _of_plain(*_read(copy, copy.suffix))
    if found[1] or data.count(b"<Piece") > 1:
        contents.points, joined = np.unique(contents.points, axis=0, return_inverse=True)
        for block in contents.blocks:
            block.nodes = joined.ravel()[block.nodes]
    return contents


def parse_exodus(data: bytes) -> Contents:
    """Element blocks and side sets are groups, with their numbers and names."""
    with copied(data, ".exo") as copy:
        grids = _read(copy, ".exo")
    contents = Contents(in_space(grids[0]["points"] if grids else np.zeros((0, 3))), [], "vtk")
    for grid in grids:
        for block in _placed(grid):
            block.numbers[:], block.only_tags = grid["number"], grid["of_sides"]
            contents.blocks.append(block)
            if grid["name"]:
                contents.names[block.dim, grid["number"]] = grid["name"]
    check_nodes(contents.blocks, len(contents.points))
    return contents


def _read(path: Path, suffix: str) -> list[Grid]:
    try:
        return list(pickle.loads(output_of("vtk_program.py", "grids", path, suffix)))
    except Failure as failure:
        raise damaged(f"VTK cannot read it ({failure})") from None


def _of_plain(grid: Grid) -> Contents:
    if any(len(values) != len(grid["types"]) for values in grid["arrays"].values()):
        raise damaged("an array has not one value for each cell")
    return of_grid(grid["points"], _placed(grid), grid["arrays"])


def _placed(grid: Grid) -> list[Block]:
    """The cells by their kinds, with their places in the grid as their numbers."""
    offsets, nodes, types = grid["offsets"], grid["nodes"], grid["types"]
    widths, blocks = np.diff(offsets), []
    if len(types) != len(widths) or (widths < 0).any() or offsets.max(initial=0) > len(nodes):
        raise damaged("its lists of cells do not fit together")
    for code, width in np.unique(np.column_stack([types, widths])[widths > 0], axis=0).tolist():
        polygon = {3: "triangle", 4: "quadrilateral"}.get(width) if code == _POLYGON else None
        if (cell := _CELLS.get(code, polygon)) is None:
            raise InputError(
                f"It has cells of VTK's type {code}, with {width} nodes, which is not supported. "
                "Give read_mesh `pyvista.read(file).triangulate()`."
            )
        if width < VERTICES[cell]:
            raise damaged(f"it has a {cell} with {width} nodes")
        columns = np.arange(width)
        if code in (_PIXEL, _VOXEL):  # whose vertices go row by row
            columns ^= (columns >> 1) & 1
        chosen = np.flatnonzero((types == code) & (widths == width))
        rows = nodes[offsets[chosen, None] + columns]
        if code == _LINEAR_PYRAMID and width in (13, 14):  # as Gmsh writes quadratic ones
            rows = in_vtk_order(cell, rows)
        blocks.append(Block(cell, rows, chosen))
    return blocks
