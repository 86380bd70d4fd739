"""Takes a `meshio.Mesh`, and has meshio read Netgen's files and Medit's binary ones."""

import contextlib
import io
import re
from typing import Any

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import DIMENSION, VERTICES
from fetiocp.meshes.files.apart import copied
from fetiocp.meshes.files.contents import Block, Contents, damaged
from fetiocp.meshes.files.grids import of_grid
from fetiocp.meshes.files.tags import add_set
from fetiocp.meshes.files.text import decoded, numbers_in, plain

_CELLS = {"vertex": "point", "line": "interval", "curve": "interval", "quad": "quadrilateral"}
_CELLS |= {"tetra": "tetrahedron", "wedge": "prism"}
_NETGEN_MESH = rb"dimension|points|(?:surface|volume)elements\w*|edgesegments\w*"
_NETGEN_NAMES = {b"materials": 0, b"bcnames": 1}  # with their codimensions


def of_meshio(mesh: Any) -> Contents:
    """With its cell data, its cell sets, and the names that it has from MSH or MED."""
    first = np.cumsum([0, *map(len, mesh.cells)])
    placed = [
        Block(_cell(cells), np.asarray(cells.data, np.int64), start + np.arange(len(cells)))
        for cells, start in zip(mesh.cells, first)
        if len(cells)
    ]
    arrays = {
        name: np.concatenate(parts)
        for name, parts in mesh.cell_data.items()
        if len({np.shape(part)[1:] for part in parts}) == 1 and sum(map(len, parts)) == first[-1]
    }
    sets: list[tuple[str, np.ndarray]] = []
    if hasattr(mesh, "cell_tags") and "cell_tags" in arrays:  # MED's families of groups
        families = arrays.pop("cell_tags")
        for number, names in mesh.cell_tags.items():
            sets += [(name, np.flatnonzero(families == number)) for name in names]
    for name, parts in mesh.cell_sets.items():
        for start, part in zip(first, [] if name.startswith("gmsh:") else parts):
            sets += [] if part is None else [(name, start + np.asarray(part, np.int64))]
    contents = of_grid(mesh.points, placed, arrays)
    for name, value in mesh.field_data.items():
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu":
            contents.names[int(value[1]), int(value[0])] = name
    for name, elements in sets:
        add_set(contents, name, placed, elements)
    return contents


def _cell(cells: Any) -> str:
    kind = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    cell = _CELLS.get(kind, kind)
    if cell not in DIMENSION:
        raise InputError(
            f"It has cells of the type {cells.type}, which is not supported. For polygons or "
            "polyhedra, give read_mesh `pyvista.from_meshio(mesh).triangulate()`."
        )
    if np.ndim(cells.data) != 2 or np.shape(cells.data)[1] < VERTICES[cell]:
        raise damaged(f"its cells of the type {cells.type} have too few nodes")
    return cell


def parse_netgen(data: bytes) -> Contents:
    """meshio stops at sections that it does not know, and keeps one number for each name."""
    text = plain(data).partition(b"\nendmesh")[0]
    text = re.sub(rb"(?m)^\s*#.*\n|^\s+|[ \t]+$", b"", text.replace(b"\t", b" ") + b"\n")
    _, *words = re.split(rb"(?m)^([a-z]\w+)\n", text)
    sections = dict(zip(words[::2], words[1::2]))
    if not sections.keys() >= {b"points", b"dimension"}:
        raise damaged("it lacks its points or its dimension")
    if b"edgesegmentsgi3" in sections:
        sections[b"edgesegments"] = _in_old_layout(sections.pop(b"edgesegmentsgi3"))
    kept = [b"%s\n%s" % pair for pair in sections.items() if re.fullmatch(_NETGEN_MESH, pair[0])]
    source = io.StringIO(b"".join([b"mesh3d\n", *kept]).decode(errors="replace"))
    mesh, dimension = _read(source, "netgen"), int(sections[b"dimension"].split()[0])
    if len(mesh.points) != int(sections[b"points"].split()[0]):
        raise damaged("it has fewer points than it says")
    contents = of_meshio(mesh)
    for section, codimension in _NETGEN_NAMES.items():
        dim = dimension - codimension
        lines = decoded(sections.get(section, b""), contents.notes)
        for number, name in re.findall(r"(?m)^(\d+) +(.+)$", lines):
            if any(b.dim == dim and (b.numbers == int(number)).any() for b in contents.blocks):
                contents.names[dim, int(number)] = name
    return contents


def _in_old_layout(segments: bytes) -> bytes:
    """The new one starts with the two points, and ends with the boundary's number less one."""
    count, _, rest = segments.partition(b"\n")
    numbers, out = numbers_in(rest, float, "edgesegmentsgi3"), io.BytesIO()
    if numbers.size % 7:
        raise damaged("its edgesegmentsgi3 do not all have 7 numbers")
    rows = numbers.reshape(-1, 7)
    np.savetxt(out, np.column_stack([rows[:, 6] + 1, rows[:, :2]]), "%d 0 %d %d")
    return count + b"\n" + out.getvalue()


def parse_binary_medit(data: bytes) -> Contents:
    with copied(data, ".meshb") as copy:
        return of_meshio(_read(str(copy), "medit"))


def _read(source: object, module: str) -> Any:
    """`meshio.read` would print its error, and end the program."""
    import meshio

    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return getattr(meshio, module).read(source)
    except Exception as error:
        raise damaged(f"meshio cannot read it ({error!r})") from None
