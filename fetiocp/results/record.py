"""The history and the timings of a solve, as it runs."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Record:
    """Collects one row for each iteration, and the seconds of each phase."""

    def __init__(self, comm: Any = None, progress: bool | None = False, team: Any = None) -> None:
        """`team` is a second communicator, over which the same run is replicated."""
        self._speaks = progress is not False and all(c.rank == 0 for c in (comm, team) if c)
        self.history: list[dict[str, float]] = []
        self._timings: dict[str, float] = {}
        self._start = time.perf_counter()

    @property
    def timings(self) -> dict[str, float]:
        return self._timings | {"total": time.perf_counter() - self._start}

    def say(self, message: str) -> None:
        if self._speaks:
            print(f"fetiocp: {message}", file=sys.stderr, flush=True)

    def step(self, **figures: float) -> None:
        row = {"iteration": len(self.history) + 1, **figures, "seconds": self.timings["total"]}
        self.history.append(row)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Count the block's time for `phase`, less that of the phases within it."""
        start, counted = time.perf_counter(), sum(self._timings.values())
        try:
            yield
        finally:
            spent = time.perf_counter() - start - (sum(self._timings.values()) - counted)
            self._timings[phase] = self._timings.get(phase, 0.0) + spent
