"""Reads Nastran's bulk data, in small, large and free fields.

meshio cannot read Gmsh's files. Both ignore coordinate systems and includes without a word.
"""

import re
from pathlib import Path

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.elements import VERTICES
from fetiocp.meshes.files.cells import in_vtk_order
from fetiocp.meshes.files.contents import Block, Contents, damaged, renumbered
from fetiocp.meshes.files.tags import add_group
from fetiocp.meshes.files.text import Words, decoded, fields, values_of, with_includes
from fetiocp.parallel import Array, Indices

_INCLUDE = re.compile(rb"(?im)^[ \t]*include[ \t]+(?P<name>'[^']*'|.*)")
_ELEMENTS = {  # with the most nodes that they have
    "CROD|CBAR|CBEAM|CTUBE": ("interval", 2),
    "CTRIA[3R]|(CPLST[NS]|CTRAX)3": ("triangle", 3),
    "CTRIA6|CTRIAX|(CPLST[NS]|CTRAX)6": ("triangle", 6),
    "CQUAD[4R]|CSHEAR|(CPLST[NS]|CQUADX)4": ("quadrilateral", 4),
    "CQUAD8|(CPLST[NS]|CQUADX)8": ("quadrilateral", 8),
    "CQUAD[9X]?": ("quadrilateral", 9),
    "CTETRA": ("tetrahedron", 10),
    "CPYRAM?": ("pyramid", 14),
    "CPENTA": ("prism", 18),
    "CHEXA": ("hexahedron", 27),
}
_OTHER_ELEMENTS = "CTRI|CQUA|CTET|CPYR|CPENT|CHEX"
_TO_VTK = {
    15: [*range(9), *range(12, 15), *range(9, 12)],
    20: [*range(12), *range(16, 20), *range(12, 16)],
}
_LEFT_BY_GMSH = 13, 14, 18, 27  # cells with so many nodes stay in its own order
_PROPERTY_NAMES = (  # in the comments of HyperMesh, ANSA, Femap and Patran
    r'(?m)^\$HMNAME PROP\s+(?P<number>\d+)"(?P<name>[^"\n]+)"',
    r"(?m)^\$ANSA_NAME_COMMENT;(?P<number>\d+);P\w+;(?P<name>[^;\n]+);",
    r"(?m)^\$ Femap.* Property (?P<number>\d+) : (?P<name>.*\S)",
    r"(?m)^\$ Elements and Element Properties for region : (?P<name>.*\S)\s+P\w+\W+(?P<number>\d+)",
)
_WITH_MATERIALS = "PSOLID", "PLSOLID", "PSHELL", "PPLANE", "PSHEAR", "PROD", "PBAR", "PBEAM"


class _Cards:
    """The fields of all cards, in one row."""

    def __init__(self, text: bytes) -> None:
        text = re.sub(rb"\$.*", b"", text.upper()).expandtabs(8)
        lines = np.array(re.findall(rb".*\S", text) or [b""], np.bytes_)
        is_free = np.char.find(lines, b",") >= 0
        bytes_ = lines.astype("S72").view("S1").reshape(-1, 72)
        first = np.char.strip(bytes_[:, :8].copy().view("S8")[:, 0])
        free = fields(lines[is_free], 11)
        first[is_free] = free[:, 0]
        is_large = np.char.find(first, b"*") >= 0
        table = np.zeros((len(lines), 8), f"S{max(16, free.itemsize)}")
        table[~is_large] = bytes_[~is_large, 8:].view("S8")
        table[is_large, :4] = bytes_[is_large, 8:].view("S16")
        table[is_free] = free[:, 1:9]
        opens = np.char.isalpha(first.astype("S1"))
        counts = np.where(is_large, 4, 8)
        self._fields = np.char.strip(table[np.arange(8) < counts[:, None]])
        self._starts = np.append((np.cumsum(counts) - counts)[opens], len(self._fields))
        self._names = np.char.rstrip(first[opens], b"* ")
        self.kinds = [name.decode(errors="replace") for name in np.unique(self._names)]
        if (free[:, 10] != b"").any():
            raise InputError(
                "It has a line of more than ten fields, which is not supported. "
                "Continue such cards on a new line."
            )

    def table(self, kind: str, count: int) -> Words:
        """The first fields of each card of one kind, after its name."""
        chosen = np.flatnonzero(self._names == kind.encode())
        places = self._starts[chosen, None] + np.arange(count)
        within = places < self._starts[chosen + 1, None]
        return np.where(within, self._fields[places * within], b"")

    def integers(self, kind: str, count: int) -> Indices:
        return values_of(self.table(kind, count), np.int64, kind)


def parse_nastran(data: bytes, path: Path) -> Contents:
    """Each property is a group with its number, and each material one named `material N`."""
    text, notes = with_includes(data, path, _INCLUDE), list[str]()
    bulk = re.split(rb"(?im)^[ \t]*BEGIN[ \t]+BULK.*", text, maxsplit=1)[-1]
    cards = _Cards(re.split(rb"(?im)^[ \t]*ENDDATA", bulk, maxsplit=1)[0])
    by_gmsh = b"$ Created by Gmsh" in text
    blocks = [block for kind in cards.kinds for block in _blocks(cards, kind, by_gmsh)]
    grids = cards.table("GRID", 5)
    default = np.append(cards.table("GRDSET", 2)[:, 1], b"0")[0]
    systems = values_of(np.where(grids[:, 1] == b"", default, grids[:, 1]), np.int64, "GRID")
    labels, points = (
        values_of(grids[:, 0], np.int64, "GRID"),
        values_of(grids[:, 2:], float, "GRID"),
    )
    for system in np.unique(systems).tolist():
        points[systems == system] = _in_basic_system(cards, system, points[systems == system])
    contents = Contents(renumbered([labels], [points], blocks), list(blocks), "vtk", notes=notes)

    comments = decoded(b"\n".join(re.findall(rb"(?m)^[$P].*", text)), notes)
    found = (each for pattern in _PROPERTY_NAMES for each in re.finditer(pattern, comments))
    names = {int(each["number"]): each["name"] for each in found}
    for block in blocks:
        used = names.keys() & set(np.unique(block.numbers).tolist())
        contents.names |= {(block.dim, number): names[number] for number in used}
    pairs = np.vstack([cards.integers(kind, 2) for kind in _WITH_MATERIALS])
    for material in np.setdiff1d(pairs[:, 1], [0]):
        for block in blocks:
            chosen = np.isin(block.numbers, pairs[pairs[:, 1] == material, 0])
            add_group(contents, f"material {material}", block.cell, block.nodes[chosen])
    return contents


def _blocks(cards: _Cards, kind: str, by_gmsh: bool) -> list[Block]:
    shape = next((shape for names, shape in _ELEMENTS.items() if re.fullmatch(names, kind)), None)
    if shape is None:
        if re.match(_OTHER_ELEMENTS, kind):
            raise InputError(
                f"It has Nastran's {kind} elements, which are not supported. Export it with "
                "CTRIA3, CTRIA6, CQUAD4, CQUAD8, CTETRA, CPYRAM, CPENTA and CHEXA."
            )
        return []
    (cell, most), blocks = shape, []
    rows = cards.integers(kind, 2 + most)
    properties, nodes = np.where(rows[:, 1], rows[:, 1], rows[:, 0]), rows[:, 2:]
    widths = np.count_nonzero(nodes, axis=1)
    for width in np.unique(widths).tolist():
        own = nodes[widths == width, :width]
        if width < VERTICES[cell] or not own.all():
            raise InputError(f"Some of its {kind} elements lack nodes. Give all or no middle ones.")
        if by_gmsh and width in _LEFT_BY_GMSH:
            own = in_vtk_order(cell, own)
        blocks.append(Block(cell, own[:, _TO_VTK.get(width, ...)], properties[widths == width]))
    return blocks


def _in_basic_system(cards: _Cards, system: int, points: Array, depth: int = 0) -> Array:
    if system == 0:
        return points
    for kind in "RCS":
        table = cards.table(f"CORD2{kind}", 11)
        if len(rows := table[cards.integers(f"CORD2{kind}", 1)[:, 0] == system]) and depth < 100:
            break
    else:
        raise InputError(
            f"Its points are in the coordinate system {system}, which no CORD2R, CORD2C or CORD2S "
            "defines. Export them in the basic system."
        )
    parent = int(values_of(rows[0, 1:2], np.int64, "CORD2")[0])
    given = values_of(rows[0, 2:], float, "CORD2").reshape(3, 3)
    origin, on_z, in_xz = _in_basic_system(cards, parent, given, depth + 1)
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    if not y.any():
        raise damaged(f"the coordinate system {system} has no axes")
    axes = np.array([np.cross(y, z), y, z])
    r, a, b = points[:, 0], *np.radians(points[:, 1:]).T
    if kind == "C":
        points = np.column_stack([r * np.cos(a), r * np.sin(a), points[:, 2]])
    elif kind == "S":
        points = (r * [np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)]).T
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
