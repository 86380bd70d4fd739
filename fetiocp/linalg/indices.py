"""Casts to narrower integers, for numbers that may not fit them."""

from mpi4py import MPI

import numpy as np
from numpy.typing import DTypeLike

from fetiocp.errors import FetiocpError
from fetiocp.parallel import Indices, anywhere


def index_type(largest: float) -> type[np.integer]:
    """The narrower of SciPy's two that holds this number."""
    return np.int32 if largest < 2**31 else np.int64


def narrowed(
    numbers: Indices, kind: DTypeLike = np.int32, comm: MPI.Comm = MPI.COMM_SELF
) -> Indices:
    """The numbers as contiguous integers of this kind, where none wraps. Collective on `comm`."""
    limits = np.iinfo(np.dtype(kind).name)
    fit = np.can_cast(numbers.dtype, kind) or (
        limits.min <= numbers.min(initial=0) and numbers.max(initial=0) <= limits.max
    )
    if anywhere(comm, not fit):
        raise FetiocpError(
            f"The problem has over {limits.max} unknowns or matrix entries, which "
            f"{limits.bits}-bit indices cannot number. "
            "Use more ranks, and a PETSc with 64-bit indices."
        )
    return np.ascontiguousarray(numbers, kind)
