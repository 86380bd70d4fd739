"""Brings an exception or a Ctrl-C on one rank to all, at a point where they can stop together."""

import pickle
import signal
import threading
from collections.abc import Callable
from types import FrameType

from mpi4py import MPI

import numpy as np

from fetiocp.errors import FetiocpError


class HeldInterrupts:
    """Holds a Ctrl-C from now on, for `deliver` to raise. A second one is not held."""

    def __init__(self) -> None:
        self._pending, self._previous = False, signal.getsignal(signal.SIGINT)
        outer = self._previous
        self._handler: Callable[[int, FrameType | None], object] | None = None
        if callable(outer) and threading.current_thread() is threading.main_thread():
            self._handler = outer._handler if isinstance(outer, HeldInterrupts) else outer
            signal.signal(signal.SIGINT, self)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.deliver()
        self._pending = True

    def deliver(self) -> None:
        if self._pending and self._handler:
            self._pending = False
            self._handler(signal.SIGINT, None)

    def release(self) -> None:
        if self._handler:
            signal.signal(signal.SIGINT, self._previous)


def shared_error(comm: MPI.Comm, error: BaseException | None) -> BaseException | None:
    """This rank's own exception, or else a copy of the first that another rank has."""
    lowest = np.array([comm.size if error is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, lowest, MPI.MIN)  # unlike `allreduce`, cheap enough for each call
    first = int(lowest[0])
    if first == comm.size:
        return None
    copy = comm.bcast(_portable(error, first) if comm.rank == first else None, root=first)
    return copy if error is None else error


def _portable(error: BaseException | None, rank: int) -> object:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return FetiocpError(f"Rank {rank} failed with {type(error).__name__}: {error}")
