"""Cuts a Gmsh MSH file into sections, and reads numbers from them, as text or binary."""

import re

import numpy as np
from numpy.typing import NDArray

from fetiocp.errors import InputError
from fetiocp.meshes.files.contents import damaged
from fetiocp.meshes.files.text import numbers_in, with_line_feeds

_OPENING = re.compile(rb"\$(\w+)[ \t]*\r?\n")
_OF_VERSION_1 = {b"$NOD": b"$Nodes", b"$ENDNOD": b"$EndNodes"}
_OF_VERSION_1 |= {b"$ELM": b"$Elements", b"$ENDELM": b"$EndElements"}


class Numbers:
    """The numbers of one section. It never hands out more than the file holds."""

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None) -> None:
        self._name, self._body, self._types, self._position = name, body, types, 0
        if types is None:
            self._words = numbers_in(body, np.int64 if name == "Elements" else float, f"${name}")

    def take(self, kind: str, count: int) -> np.ndarray:
        """The next `count` numbers of `kind`: "int", "size" or "real"."""
        if self._types is not None:
            values = self.records(np.dtype(self._types[kind]), count)
        else:
            values = self._words[self._advance(count, self._words.size) : self._position]
        return values.astype(np.float64) if kind == "real" else self.whole(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def header(self) -> list[int]:
        """The counts of blocks and of entries that open a section of MSH 4."""
        counts = self.take("size", 2).tolist()
        self.take("real" if self._types is None else "size", 2)  # any range of labels, if empty
        return counts

    def whole(self, values: np.ndarray) -> NDArray[np.int64]:
        with np.errstate(invalid="ignore"):
            integers = values.astype(np.int64)
        if np.any(integers != values):
            raise damaged(f"${self._name} has another number where an integer belongs")
        return integers

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        start = self._advance(count * dtype.itemsize, len(self._body))
        return np.frombuffer(self._body, dtype, count, start)

    def count_line(self) -> int:
        """The count that opens a section of MSH 2, which is text even in a binary file."""
        if self._types is None:
            return self.one("size")
        line = re.match(rb"\s*(\d{1,18})[ \t\r]*\n", self._body)
        if line is None:
            raise damaged(f"${self._name} does not start with a count")
        self._position = line.end()
        return int(line[1])

    def remaining_integers(self) -> NDArray[np.int64]:
        if self._types is None:
            return self.take("int", self._words.size - self._position)
        return self.take("int", (len(self._body) - self._position) // 4)

    def remaining(self) -> np.ndarray:
        """All that is left: numbers of a text, or bytes."""
        if self._types is None:
            return self.take("real", self._words.size - self._position)
        return self.records(np.dtype(np.uint8), len(self._body) - self._position)

    def finish(self) -> None:
        if self._types is None:
            left = self._position < self._words.size
        else:
            left = bool(self._body[self._position :].strip())
        if left:
            raise damaged(f"${self._name} holds more than its header says")

    def _advance(self, step: int, end: int) -> int:
        if not 0 <= step <= end - self._position:
            raise damaged(f"${self._name} holds less than its header says")
        self._position += step
        return self._position - step


class Sections:
    """The sections of an MSH file. `types` is None for text."""

    def __init__(self, data: bytes) -> None:
        self.bodies: dict[str, list[bytes]] = {}
        data = with_line_feeds(data)
        if data.lstrip().startswith(b"$NOD"):
            data = b"$MeshFormat\n1 0 8\n$EndMeshFormat\n" + data
            for old, new in _OF_VERSION_1.items():
                data = data.replace(old, new)
        position = 0
        while opening := _OPENING.search(data, position):
            name, closing = opening[1].decode(), b"$End" + opening[1]
            end = data.find(closing, opening.end())
            if end < 0:
                raise damaged(f"${name} has no $End{name}")
            self.bodies.setdefault(name, []).append(data[opening.end() : end])
            position = end + len(closing)
        header = self.bodies.get("MeshFormat", [b""])[0]
        found = re.match(rb"\s*(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t\r]*\n", header)
        if found is None:
            raise damaged("$MeshFormat does not give a version, a file type and a data size")
        self.version = float(found[1])
        if not (2 <= self.version < 3 or self.version in (1, 4.1)):
            raise InputError(
                f"It is in MSH format {found[1].decode()}, which is not supported. "
                "Convert it with `gmsh FILE -save -format msh41 -o new.msh`."
            )
        self.types: dict[str, str] | None = None
        if found[2] == b"1":
            order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(header[found.end() :][:4])
            if order is None:
                raise damaged("$MeshFormat says binary, but lacks the byte-order check")
            size = found[3].decode()
            if size not in ("4", "8"):
                raise InputError(
                    f"It is binary with numbers of {size} bytes, not 4 or 8. Save it as text."
                )
            real = f"{order}f{size if self.version < 3 else 8}"
            self.types = {"int": f"{order}i4", "size": f"{order}i{size}", "real": real}

    def numbers(self, name: str) -> list[Numbers]:
        return [Numbers(name, body, self.types) for body in self.bodies.get(name, [])]
