"""Books the seconds of a solve to its phases, from any layer."""

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Stopwatch:
    """Each moment counts for one phase: the innermost that is open, or else for `rest`."""

    def __init__(self, rest: str) -> None:
        self._seconds: dict[str, float] = {}
        self._phase = rest
        self._start = self._switched = time.perf_counter()

    @property
    def total(self) -> float:
        return time.perf_counter() - self._start

    def read(self) -> dict[str, float]:
        """The seconds of each phase so far, and their total."""
        self.switch(self._phase)
        return self._seconds | {"total": self._switched - self._start}

    def switch(self, phase: str) -> str:
        """Count for this phase from now on, and return the one that was open."""
        now, before = time.perf_counter(), self._phase
        self._seconds[before] = self._seconds.get(before, 0.0) + now - self._switched
        self._phase, self._switched = phase, now
        return before

    @contextmanager
    def running(self) -> Iterator[None]:
        """Within the block, `timed` functions book their time here."""
        token = _RUNNING.set(self)
        try:
            yield
        finally:
            _RUNNING.reset(token)


_RUNNING: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


def timed[**P, T](phase: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Have a function's time count for a phase of the solve that calls it, if one does."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if (stopwatch := _RUNNING.get()) is None:
                return function(*args, **kwargs)
            outer = stopwatch.switch(phase)
            try:
                return function(*args, **kwargs)
            finally:
                stopwatch.switch(outer)

        return call

    return decorate
