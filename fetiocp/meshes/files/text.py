"""Text as people store it: gzipped, in any encoding, with any line ends, and in several files."""

import codecs
import gzip
import re
import warnings
import zlib
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fetiocp.errors import InputError
from fetiocp.meshes.files.contents import damaged

type Words = NDArray[np.bytes_]

GZIP = b"\x1f\x8b"
_MOST_INCLUDES = 1000


def unzipped(path: Path) -> bytes:
    """What a file holds, whether or not it is gzipped."""
    data = path.read_bytes()
    try:
        return gzip.decompress(data) if data.startswith(GZIP) else data
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(f"{path.name} does not unzip ({error})") from None


def without_mark(data: bytes) -> bytes:
    """`data` without a byte-order mark, and in UTF-8 if the mark says UTF-16 or UTF-32."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", errors="replace").encode()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def with_line_feeds(data: bytes) -> bytes:
    """`data`, with line feeds if it is text with the line ends of old Macs."""
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def plain(data: bytes) -> bytes:
    """Text without a byte-order mark or DOS's last byte, whose lines all end in a line feed."""
    return without_mark(data).rstrip(b"\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"


def decoded(names: bytes, notes: list[str]) -> str:
    try:
        return names.decode()
    except UnicodeDecodeError:
        notes.append("Its group names are not UTF-8, and were read as Windows-1252.")
        return names.decode("cp1252", errors="replace")


def with_includes(data: bytes, path: Path, statement: re.Pattern[bytes]) -> bytes:
    """The plain text, with each `statement` replaced by the file in its group `name`.

    What the group `keep` matches, if there is one, stays before that file's text.
    """
    left = _MOST_INCLUDES

    def expanded(data: bytes, chain: list[Path]) -> bytes:
        def included(found: re.Match[bytes]) -> bytes:
            nonlocal left
            file, left = _beside(found["name"], chain), left - 1
            if file in chain or left < 0:
                raise InputError(f"It includes {file.name} again and again. Include it once.")
            kept = found.groupdict().get("keep") or b""
            return kept + b"\n" + expanded(unzipped(file), [*chain, file])

        return statement.sub(included, plain(data))

    return expanded(data, [path.resolve()])


def _beside(name: bytes, chain: list[Path]) -> Path:
    """A file that the last of `chain` names, perhaps by its path on another machine."""
    given = PureWindowsPath(decoded(name, []).replace("\n", "").strip(" \t'\""))
    folders = chain[0].parent, chain[-1].parent
    for file in (folder / tail for tail in (given.as_posix(), given.name) for folder in folders):
        if file.is_file():
            return file.resolve()
    raise InputError(f"It includes {given.name}, which is missing. Put that in {folders[0]}.")


def numbers_in(text: bytes, dtype: DTypeLike, where: str) -> np.ndarray:
    """The numbers between the spaces."""
    if not text.strip():
        return np.zeros(0, dtype)
    try:
        with warnings.catch_warnings(action="error"):  # older NumPy only warns
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        raise damaged(f"{where} holds text that is not a number") from None


def fields(lines: Words, count: int) -> Words:
    """The first entries between the commas of each line, as columns, padded with blanks."""
    columns = []
    for _ in range(count if len(lines) else 0):
        column, _, lines = np.char.partition(lines, b",").T
        column = np.char.strip(column)
        columns.append(column.astype(f"S{max(np.char.str_len(column).max(), 1)}"))
    return np.stack(columns, axis=1) if columns else np.zeros((0, count), "S1")


def values_of(words: Words, dtype: DTypeLike, where: str) -> np.ndarray:
    """A number for each word, as Fortran reads it: 1.5D3 and 1.5+3 are 1500, and a blank is 0."""
    text = b" ".join(np.where(words == b"", b"0", words).ravel().tolist())
    if dtype is float:
        text = re.sub(rb"[dD]|(?<=[\d.])(?=[+-])", b"e", text)
    values = numbers_in(text, dtype, where)
    if values.size != words.size:
        raise damaged(f"{where} has two numbers where one belongs")
    return values.reshape(words.shape)
