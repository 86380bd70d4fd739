"""Reductions over ranks, and the means to make one rank's error everyone's."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fetiocp.errors import FetiocpError, InputError, SingularError

type Array = NDArray[np.float64]
type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    if not _summed(comm, error is not None):
        return
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    ours = type(error) in (FetiocpError, InputError, SingularError)
    if ours:
        report = (type(error), str(error))
    else:
        report = (FetiocpError, f"Rank {comm.rank} failed with {type(error).__name__}: {error}")
    kind, message = comm.bcast(report, root=first)
    if error is not None and ours and comm.rank == first:
        raise error
    raise kind(message) from error


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T | None:
    """Run `task` on rank 0, and raise its error on all ranks. Other ranks get None."""
    value = None
    with together(comm):
        if comm.rank == 0:
            value = task()
    return value


def _summed(comm: MPI.Comm, value: float) -> float:
    """Over the ranks, without the pickling that `allreduce` does."""
    if comm.size == 1:
        return value
    buffer = np.array([value], float)
    comm.Allreduce(MPI.IN_PLACE, buffer)
    return float(buffer[0])


def anywhere(comm: MPI.Comm, flags: object) -> bool:
    """Whether any of `flags` is true on any rank."""
    found = flags if isinstance(flags, bool) else bool(np.count_nonzero(np.asarray(flags)))
    return _summed(comm, found) > 0


def total(comm: MPI.Comm, values: object) -> float:
    """The sum of `values` over all ranks."""
    return _summed(comm, float(np.asarray(values).sum()))


def largest(comm: MPI.Comm, values: object, initial: float = 0.0) -> float:
    """The maximum of `values` over all ranks, and at least `initial`."""
    local = np.max(np.asarray(values, dtype=float), initial=initial)
    if comm.size == 1:
        return float(local)
    comm.Allgather(np.array([local]), each := np.empty(comm.size))
    return float(each.max())  # unlike MPI.MAX, this keeps a NaN


def dot(comm: MPI.Comm, a: Array, b: Array) -> float:
    """The Euclidean product of two distributed vectors."""
    return _summed(comm, float(np.vdot(a, b)))


def norm(comm: MPI.Comm, a: Array) -> float:
    """The Euclidean norm of a distributed vector, also where its square is no `float64`."""
    return induced_norm(comm, a, a)


def induced_norm(comm: MPI.Comm, a: Array, image: Array) -> float:
    """The norm of `a` in a semidefinite operator, given its `image` under that operator."""
    square = dot(comm, a, image)
    if 1e-280 < abs(square) < 1e280:
        return float(np.sqrt(max(square, 0.0)))
    first, second = largest(comm, abs(a)), largest(comm, abs(image))
    if not (0 < first < np.inf and 0 < second < np.inf):
        return first * second
    square = dot(comm, a / first, image / second)
    return float(np.sqrt(max(square, 0.0)) * np.sqrt(first) * np.sqrt(second))


def offsets(comm: MPI.Comm, count: int) -> Indices:
    """Where each rank's share starts when ranks hold `count` items each, then the total."""
    bounds = np.zeros(comm.size + 1, np.int64)
    comm.Allgather(np.array([count], np.int64), bounds[1:])
    return bounds.cumsum()
