"""Reads the array behind an XDMF DataItem: inline, raw binary or HDF5."""

import math
from pathlib import Path, PureWindowsPath
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fetiocp.errors import InputError
from fetiocp.meshes.elements import damaged

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_BEST_COMPRESSION = 2000  # gzip cannot do better than about 1000 to 1


def read_item(item: Element, folder: Path) -> NDArray[Any]:
    """The numbers of a DataItem, whose file names are relative to `folder`."""
    text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
    if item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError("It has a DataItem made from others. Save it again with meshio.")
    try:
        count = math.prod(int(word) for word in item.attrib["Dimensions"].split())
        kind = _KINDS[item.get("NumberType", item.get("DataType", "Float")).lower()]
        if form == "HDF":
            name, _, dataset = text.rpartition(":")
            values = _from_hdf5(_beside(folder, name), dataset)
        elif form == "BINARY":
            order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
            dtype = np.dtype(f"{order}{kind}{item.get('Precision', '4')}")
            data = np.fromfile(_beside(folder, text), dtype, offset=int(item.get("Seek", "0")))
            values = data[:count]
        else:
            values = np.array(text.split(), dtype=np.float64)
            if kind != "f" and np.all(np.abs(values) < 2**53) and np.all(values % 1 == 0):
                values = values.astype(np.int64)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(f"a DataItem is malformed ({type(error).__name__}: {error})") from None
    if values.size != count:
        raise damaged(f"a DataItem claims {count} numbers, but holds {values.size}")
    return values


def _beside(folder: Path, name: str) -> Path:
    """The data file, which may have been moved along with the XDMF file."""
    for path in (folder / name, folder / PureWindowsPath(name).name):
        if path.is_file():
            return path
    raise InputError(f"Its data file {folder / name} is missing. Keep the two files together.")


def _from_hdf5(path: Path, name: str) -> NDArray[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            dataset = file.get(name)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf":
                raise damaged(f"{path.name} has no array of numbers called {name}")
            if dataset.nbytes > _BEST_COMPRESSION * path.stat().st_size:
                raise damaged(f"{name} in {path.name} claims more numbers than the file can hold")
            values = np.asarray(dataset[()])
    except (OSError, RuntimeError) as error:
        raise damaged(f"{path.name} is not readable as HDF5 ({error})") from None
    return values.astype(np.int8) if values.dtype.kind == "b" else values
