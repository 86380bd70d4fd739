"""Shows how a solve is going, on standard error: a live line on a terminal, else plain lines."""

import os
import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.live import Live

PATIENCE = 2.0  # seconds for which a solve stays silent, unless progress was asked for
LOG_INTERVAL = 5.0
LIVE_INTERVAL = 0.1
MAIN_FIGURES = ("cost", "optimality", "violation", "residual", "gradient", "jump")


class Progress:
    """Shows `phase` and `row` from `delay` seconds after it is made until `close`.

    A thread keeps the clock going within a long phase. It calls neither MPI nor PETSc.
    """

    def __init__(self, delay: float) -> None:
        self._phase = ""
        self._row: Mapping[str, float] = {}
        self._stream = sys.stderr
        self._on_terminal = (
            self._stream is not None
            and self._stream.isatty()
            and os.environ.get("TERM") not in ("dumb", "unknown")
        )
        self._start = time.perf_counter()
        self._due = self._start + delay
        self._shown = False
        self._live: Live | None = None
        self._clock: threading.Thread | None = None
        self._closed = threading.Event()
        self._lock = threading.RLock()

    def update(self, phase: str, row: Mapping[str, float]) -> None:
        """Take the current phase, and the history's last row."""
        self._phase, self._row = phase, row
        if self._clock is None and not self._closed.is_set():
            self._clock = threading.Thread(target=self._tick, name="fetiocp-progress", daemon=True)
            self._clock.start()
        self._show()

    def say(self, message: str) -> None:
        """Print a line that stays."""
        with self._lock, suppress(OSError):  # a closed pipe must not stop one rank's solve
            if self._live is not None:
                self._live.console.out(f"fetiocp: {message}", highlight=False)
            elif self._stream is not None:
                self._stream.write(f"fetiocp: {message}\n")
                self._stream.flush()

    def close(self) -> None:
        """Erase the live line, and print the last figures if the solve was long enough."""
        with self._lock:
            if self._closed.is_set():
                return
            self._closed.set()
            if self._live is not None:
                with suppress(OSError):
                    self._live.stop()
                self._live = None
            if self._shown or time.perf_counter() >= self._due:
                self.say(self._line("ended"))
        if self._clock is not None:
            self._clock.join()

    def _tick(self) -> None:
        while not self._closed.wait(max(self._due - time.perf_counter(), LIVE_INTERVAL)):
            self._show()

    def _show(self) -> None:
        with self._lock, suppress(OSError):
            now = time.perf_counter()
            if self._closed.is_set() or now < self._due:
                return
            self._shown = True
            self._due = now + (LIVE_INTERVAL if self._on_terminal else LOG_INTERVAL)
            line = self._line(self._phase or "solving")
            if self._on_terminal:
                self._draw(line)
            else:
                self.say(line)

    def _draw(self, line: str) -> None:
        from rich.console import Console
        from rich.live import Live
        from rich.text import Text

        if self._live is None:
            # Redirecting from this thread would race with the form compiler's own redirection.
            self._live = Live(
                console=Console(file=self._stream, force_terminal=True, force_jupyter=False),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._live.start()
            self._live.console.show_cursor()  # so that even a killed process leaves it visible
        text = Text(f"fetiocp: {line}", no_wrap=True, overflow="ellipsis")
        self._live.update(text, refresh=True)

    def _line(self, phase: str) -> str:
        row = self._row
        names = [name for name in ("iteration", *MAIN_FIGURES) if name in row][:4]
        figures = [f"{name} {_number(name, row[name])}" for name in names]
        return ", ".join([f"[{time.perf_counter() - self._start:.1f} s] {phase}", *figures])


def _number(name: str, value: float) -> str:
    if isinstance(value, Integral):
        return str(value)
    return f"{value:.6g}" if name == "cost" else f"{value:.1e}"
