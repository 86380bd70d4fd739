"""Reads Medit's text files.

meshio stops at quadratic cells and at keywords that it does not know. Gmsh takes the reference of
a point in 2D for its z.
"""

import re

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.files.cells import in_vtk_order
from fetiocp.meshes.files.contents import Block, Contents, damaged
from fetiocp.meshes.files.grids import check_nodes, in_space
from fetiocp.meshes.files.text import numbers_in, plain

_ELEMENTS = {
    "edges": ("interval", 2),
    "edgesp2": ("interval", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "prisms": ("prism", 6),
    "pentahedra": ("prism", 6),
    "pyramids": ("pyramid", 5),
}
_MISNAMED_BY_GMSH = {"quadrilaterals": (8, 9), "hexahedra": (20, 27)}  # and in its own order
_OTHER_ELEMENTS = rf"({'|'.join(_ELEMENTS)})([pq]\d(ordering)?)|poly(gon|hedr)\w+"


def parse_medit(data: bytes) -> Contents:
    """The reference of an element is its group."""
    text = re.sub(rb'#.*|"[^"\n]*"', b"", plain(data)).lower()
    _, *words = re.split(rb"(?<!\S)([a-z]{3}[a-z0-9]*)", text)
    sections = [(word.decode(), body) for word, body in zip(words[::2], words[1::2])]
    dim = numbers_in(dict(sections).get("dimension", b""), np.int64, "Dimension").tolist()
    if dim not in ([2], [3]) or "vertices" not in dict(sections):
        raise damaged("it lacks its Vertices, or a Dimension of 2 or 3")
    points, blocks = _table("vertices", dict(sections)["vertices"], dim, float)[:, :-1], []
    for keyword, body in sections:
        if keyword in _ELEMENTS:
            cell, width = _ELEMENTS[keyword]
            rows = _table(keyword, body, [width, *_MISNAMED_BY_GMSH.get(keyword, ())], np.int64)
            nodes = rows[:, :-1] - 1
            nodes = nodes if nodes.shape[1] == width else in_vtk_order(cell, nodes)
            blocks += [Block(cell, nodes, rows[:, -1])] if len(rows) else []
        elif re.fullmatch(_OTHER_ELEMENTS, keyword):
            raise InputError(
                f"It has Medit's {keyword}, which is not supported. Save it as MSH, or in order 1."
            )
    check_nodes(blocks, len(points))
    return Contents(in_space(points), blocks, "vtk")


def _table(keyword: str, body: bytes, widths: list[int], dtype: type) -> np.ndarray:
    """A count, and then so many rows of one of these widths, each with a reference at its end."""
    numbers = numbers_in(body, dtype, f"its section {keyword}")
    for width in widths if len(numbers) else ():
        if numbers[0] * (width + 1) == len(numbers) - 1:
            return numbers[1:].reshape(-1, width + 1)
    raise damaged(f"its section {keyword} does not hold as many as it says")
