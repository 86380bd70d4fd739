"""The history and the timings of a solve, as it runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from fetiocp.errors import InputError
from fetiocp.parallel import Array
from fetiocp.results.progress import PATIENCE, Progress
from fetiocp.timing import Stopwatch

type Latest = Callable[[], Array] | None
"""Gives an optimizer's best packed controls, where it has newer ones than the problem."""


class Record:
    """Collects one row for each iteration, and the seconds of each phase, and shows progress."""

    def __init__(
        self,
        comm: MPI.Comm | None = None,
        progress: bool | None = False,
        team: MPI.Comm | None = None,
    ) -> None:
        """`team` is a second communicator, over which the same run is replicated."""
        if not isinstance(progress, bool | None):
            raise InputError(
                f"progress={progress!r} is not a choice. Give True to show progress, False to "
                "hide it, or None to show it for long solves only."
            )
        speaks = progress is not False and all(c.rank == 0 for c in (comm, team) if c)
        self._progress = Progress(0.0 if progress else PATIENCE) if speaks else None
        self.history: list[dict[str, float]] = []
        self._watcher: Callable[[Latest], None] | None = None
        self._phase, self._earlier = "", 0
        self.stopwatch = Stopwatch("optimizer")

    @property
    def timings(self) -> dict[str, float]:
        return self.stopwatch.read()

    @property
    def iterations(self) -> int:
        """The rows of the method that is running."""
        return len(self.history) - self._earlier

    def begin(self) -> None:
        """Another method takes over."""
        self._earlier = len(self.history)

    def nested(self, forward: Callable[[Latest, dict[str, float]], None]) -> "Record":
        """For a solve within this one. It shares the clock, and hands its rows to `forward`."""
        inner = Record()
        inner.stopwatch = self.stopwatch
        inner.watch(lambda latest: forward(latest, inner.history[-1]))
        return inner

    def say(self, message: str) -> None:
        """Print a line on standard error, however short the solve, unless progress is False."""
        if self._progress is not None:
            self._progress.say(message)

    def watch(self, watcher: Callable[[Latest], None]) -> None:
        """Have `watcher` called after each iteration."""
        self._watcher = watcher

    @property
    def is_watched(self) -> bool:
        return self._watcher is not None

    def step(self, latest: Latest = None, /, **figures: float) -> None:
        """Add the row of one outer iteration."""
        row = {"iteration": len(self.history) + 1, **figures, "seconds": self.stopwatch.total}
        self.history.append(row)
        self._show()
        if self._watcher is not None:
            self._watcher(latest)

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Count the block's time for `phase`, less that of the phases within it."""
        counted = self.stopwatch.switch(phase)
        outer, self._phase = self._phase, phase
        try:
            self._show()
            yield
        finally:
            self.stopwatch.switch(counted)
            self._phase = outer
            self._show()

    def close(self) -> None:
        """End the display of progress. Rows and timings are still collected afterwards."""
        if self._progress is not None:
            self._progress.close()

    def _show(self) -> None:
        if self._progress is not None:
            self._progress.update(self._phase, self.history[-1] if self.history else {})
