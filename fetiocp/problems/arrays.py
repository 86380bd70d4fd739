"""Reads the numbers that users give as lists, arrays or pandas objects."""

import zlib
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from fetiocp.errors import InputError
from fetiocp.parallel import Array, together


def numbers(name: str, given: Any) -> Array:
    """A new array, by position and not by label. What is None, masked or NA becomes NaN."""
    try:
        if hasattr(given, "to_numpy") and hasattr(given, "isna"):
            if "time" in str(getattr(given, "dtypes", getattr(given, "dtype", ""))):
                raise TypeError("it holds dates or durations")
            given = np.where(np.asarray(given.isna()), None, given.to_numpy(object))
        if np.iscomplexobj(given) or np.asarray(given).dtype.kind in "mMSU":
            raise TypeError("it holds text, dates, durations or complex numbers")
        return np.array(np.ma.filled(np.ma.asarray(given, float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is no array of real numbers ({error}). Give a list, an array or a pandas "
            "object with rows of one length, and NaN for what is missing."
        ) from None


def shared_numbers(comm: MPI.Comm, name: str, given: object) -> Array:
    """The same for what all ranks must agree on. Collective."""
    with together(comm):
        values = numbers(name, given)
    check_shared(comm, name, values)
    return values


def check_shared(comm: MPI.Comm, name: str, values: Array) -> None:
    if comm.size > 1 and len(set(comm.allgather((values.shape, zlib.crc32(values.tobytes()))))) > 1:
        raise InputError(
            f"The ranks gave different {name}. Give all of them on every rank, and seed any random "
            "numbers."
        )


def point_rows(mesh: Mesh, given: object) -> Array:
    """Points as rows of three coordinates. Collective."""
    points, dim = shared_numbers(mesh.comm, "points", given), mesh.geometry.dim
    shape = points.shape
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dim == 1 or not points.size else (1, -1))
    if points.ndim != 2 or (points.size and not dim <= points.shape[1] <= 3):
        raise InputError(
            f"points has the shape {shape}, and the mesh is in {dim} dimensions. Give a row of "
            f"{dim} coordinates for each point."
        )
    if (wrong := ~np.isfinite(points).all(axis=1)).any():
        raise InputError(
            f"points[{wrong.argmax()}] is {as_text(points[wrong.argmax()])}. Give finite "
            "coordinates."
        )
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def first_entry(name: str, values: Array, wrong: np.ndarray) -> str:
    """The first of the `wrong` ones, in words."""
    index = np.unravel_index(wrong.argmax(), values.shape)
    where = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{where} is {values[index]}"


def as_text(point: Array) -> str:
    return f"({', '.join(f'{x:.9g}' for x in point)})"
