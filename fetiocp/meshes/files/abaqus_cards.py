"""The keywords of an Abaqus input file, and the types of its elements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fetiocp.errors import InputError
from fetiocp.meshes.files.cells import in_vtk_order
from fetiocp.meshes.files.contents import Block, damaged
from fetiocp.meshes.files.text import Words, decoded, fields, numbers_in, with_includes

_INPUT = re.compile(
    rb"(?im)^[ \t]*(?:\*include[ \t]*|(?P<keep>\*(?:node|element|elset)[ \t]*(?:,[^\n]*?)?))"
    rb",\s*input[ \t]*=(?P<name>[^,\n]*),?[ \t]*$"
)
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism"}
_SOLIDS |= {15: "prism", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_PLANE = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_FAMILIES = {  # each pattern ends before the number of nodes
    r"[TFR]?[23]D(?=2)|T[23]D|DC1D|DCC1D|RB[23]D": {2: "interval", 3: "interval"},
    r"(?:C|DC|DCC|AC|EMC|FC|EC|Q|COH|GK)3D|SC|CSS": _SOLIDS,
    r"CPS|CPEG?|CG?AX|DCAX|ACAX|(?:C|DC|DCC|AC|EMC|COH)2D|M3D|R3D|SFM3D|STRI|D?S": _PLANE,
}
_BEAMS = re.compile(r"(?:B|PIPE)[23](?P<order>[123])")
_WITHOUT_EXTENT = re.compile("SPRING|DASHPOT|MASS|ROTARYI|CONN|GAP|DGAP|DCOUP|HEATCAP|JOINT")
_TO_VTK = {("interval", 3): [0, 2, 1], ("hexahedron", 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}


@dataclass(frozen=True)
class Card:
    """A keyword and the names of its options, in capitals and without spaces, and its data."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise damaged(f"*{self.keyword} lacks {name}=")
        return self.options[name]

    def columns(self, count: int) -> Words:
        return fields(np.array(self.data.splitlines(), np.bytes_), count)

    def numbers(self, dtype: type) -> np.ndarray:
        return numbers_in(self.data.replace(b",", b" "), dtype, f"*{self.keyword}")


def cards(data: bytes, path: Path, notes: list[str]) -> Iterator[Card]:
    text = re.sub(rb"(?m)^[ \t]*\*\*.*\n|^\s*\n", b"", with_includes(data, path, _INPUT))
    for piece in re.split(rb"(?m)^[ \t]*\*", text)[1:]:
        head = re.match(rb"(?:.*,[ \t]*\n(?=[^,\n]*=))*.*\n?", piece)
        assert head is not None
        keyword, *entries = re.findall(r'(?:"[^"]*"|[^,])+', decoded(head[0], notes)) or [""]
        pairs = (entry.partition("=") for entry in entries)
        options = {_squeezed(name): value.strip().strip('"') for name, _, value in pairs}
        yield Card(_squeezed(keyword), options, piece[head.end() :])


def _squeezed(word: str) -> str:
    return "".join(word.upper().split())


def elements(card: Card) -> Block | None:
    """Those of an *ELEMENT, with their labels as their numbers. None for springs and the like."""
    kind = card.option("TYPE").upper()
    if _WITHOUT_EXTENT.match(kind) or not card.data.strip():
        return None
    cell, width = _shape(kind)
    on_first_line = len(card.data.partition(b"\n")[0].replace(b",", b" ").split()) - 1
    if is_misnamed := kind == "C3D6" and on_first_line == 15:  # as Gmsh writes quadratic ones
        width = 18
    stride = 1 + (max(width, on_first_line) if cell == "interval" else width)  # beams have an axis
    numbers = card.numbers(np.int64)
    if numbers.size % stride or on_first_line >= stride:
        raise damaged(f"its elements of the type {kind} do not all have {width} nodes")
    rows = numbers.reshape(-1, stride)
    nodes = rows[:, 1 : 1 + width][:, _TO_VTK.get((cell, width), slice(None))]
    return Block(cell, in_vtk_order(cell, nodes) if is_misnamed else nodes, rows[:, 0])


def _shape(kind: str) -> tuple[str, int]:
    if beam := _BEAMS.match(kind):
        return "interval", 3 if beam["order"] == "2" else 2
    for family, cells in _FAMILIES.items():
        found = re.match(rf"(?:{family})(\d+)", kind.replace("STRI65", "STRI6"))
        if found and (width := int(found[1])) in cells:
            return cells[width], width
    raise InputError(
        f"It has elements of the Abaqus type {kind}, which is not supported. If they have the "
        "nodes of a solid such as C3D8 or CPS4, give them that type."
    )
