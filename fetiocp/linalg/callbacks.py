"""Stops an iterative solver on all ranks together, at an exception or a Ctrl-C on any."""

import pickle
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Self

from mpi4py import MPI

import numpy as np

from fetiocp.errors import FetiocpError


class Callbacks:
    """The functions that one solver calls. Collective, and so is each call of a guarded one.

    The other ranks would wait for ever for one that an exception takes out of the solver's loop.
    So it is held while the solver stops in good order, and the `with` block then raises it on all
    ranks. A function that communicates must still raise on all ranks or after its last message.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._error: BaseException | None = None
        self._interrupts: _HeldInterrupts | None = None

    def guarded[**P, T](self, function: Callable[P, T], instead: Callable[P, T]) -> Callable[P, T]:
        """The function, for the solver to call. Outside the block it is called as it is.

        From the first exception in any callback on, `instead` answers for it. Some callback's
        `instead` must stop the solver: by a value that is not finite.
        """

        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if self._interrupts is None:
                return function(*args, **kwargs)
            if self._error is None:
                try:
                    value = function(*args, **kwargs)
                    self._interrupts.deliver()
                except BaseException as error:
                    self._error = error
                self._error = _shared(self._comm, self._error)
                if self._error is None:
                    return value
            return instead(*args, **kwargs)

        return call

    def __enter__(self) -> Self:
        self._interrupts = _HeldInterrupts()
        return self

    def __exit__(self, *_: object) -> None:
        assert self._interrupts is not None
        interrupts, self._interrupts = self._interrupts, None
        interrupts.release()
        try:
            if self._error is not None:
                raise self._error
            interrupts.deliver()
        finally:
            self._error = None


class _HeldInterrupts:
    """Holds a Ctrl-C until a callback ends, where all ranks can stop. A second is not held."""

    def __init__(self) -> None:
        self._pending, self._previous = False, signal.getsignal(signal.SIGINT)
        outer = self._previous
        self._handler: Callable[[int, FrameType | None], object] | None = None
        if callable(outer) and threading.current_thread() is threading.main_thread():
            self._handler = outer._handler if isinstance(outer, _HeldInterrupts) else outer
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


def _shared(comm: MPI.Comm, error: BaseException | None) -> BaseException | None:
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
