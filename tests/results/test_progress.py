"""Progress in a log, on a terminal and under MPI."""

import os
import pty
import sys
import threading
from contextlib import suppress

import fetiocp as oc

import pytest
from launch import run

from fetiocp.methods.solve import guarded
from fetiocp.results import progress
from fetiocp.results.record import Record

ERASE_LINE, HIDE_CURSOR, SHOW_CURSOR = "\x1b[2K", "\x1b[?25l", "\x1b[?25h"


class Clock:
    """Stands still, but for the long phases that a test asks for."""

    def __init__(self):
        self.now, self.is_drawn = 0.0, threading.Event()

    def perf_counter(self):
        return self.now

    def long_phase(self):
        """Lasts until the thread has shown a line."""
        self.is_drawn.clear()
        self.now += 100
        assert self.is_drawn.wait(300)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock, line = Clock(), progress.Progress._line
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(progress.Progress, "_line", lambda *a: (line(*a), clock.is_drawn.set())[0])
    return clock


def work(record, steps=3, phases=(), error=None):
    with guarded(oc.interval(0, 1, 2).mesh.comm, record), record.timed("iterate"):
        for step in range(steps):
            record.step(cost=1.5, residual=10.0 ** -(step % 9))
        for phase in phases:
            phase()
        if error:
            raise error


def test_a_short_solve_is_silent_unless_asked(capfd):
    work(Record(progress=False))
    work(Record(progress=None))
    assert capfd.readouterr() == ("", "")
    work(Record(progress=True), steps=300)
    output, errors = capfd.readouterr()
    first, last = errors.splitlines()
    assert not output and "\x1b" not in errors
    assert first.endswith("iterate")
    assert last.endswith("ended, iteration 300, cost 1.5, residual 1.0e-02")


def test_a_long_phase_is_logged_while_it_runs(capfd, monkeypatch, clock):
    monkeypatch.setattr("fetiocp.results.record.PATIENCE", 0.1)
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0.2)
    work(Record(progress=False), phases=[lambda: setattr(clock, "now", 100.0)])
    assert not capfd.readouterr().err
    record = Record(progress=None)
    work(record, phases=[clock.long_phase] * 2)
    with record.timed("report"):
        record.close()
    *lines, last = capfd.readouterr().err.splitlines()
    assert len(lines) == 2 and "iterate, iteration 3" in lines[-1]
    assert "ended" in last
    assert "fetiocp-progress" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("error", [None, ValueError, KeyboardInterrupt])
def test_a_terminal_gets_a_live_line_that_is_erased(error, monkeypatch, clock):
    reader, writer = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    with os.fdopen(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with suppress(ValueError, KeyboardInterrupt):
            work(Record(progress=True), phases=[clock.long_phase], error=error)
    screen = ""
    with suppress(OSError):  # Linux ends a terminal's output with an error
        while chunk := os.read(reader, 4096):
            screen += chunk.decode()
    os.close(reader)
    live, _, left = screen.rpartition(ERASE_LINE)
    assert "iterate, iteration 3, cost 1.5" in live
    assert live.count("\n") == 1
    assert left.count("\n") == 1 and "ended, iteration 3" in left
    assert screen.rfind(SHOW_CURSOR) > screen.rfind(HIDE_CURSOR)


def test_one_rank_speaks_and_a_log_needs_no_rich():
    code = """
import fetiocp, sys
from mpi4py.MPI import COMM_SELF, COMM_WORLD
from fetiocp.results.record import Record
for cost, (comm, team) in enumerate([(COMM_WORLD, None), (COMM_SELF, COMM_WORLD)]):
    record = Record(comm, True, team)
    record.step(cost=cost)
    record.close()
assert "rich" not in sys.modules
"""
    output = run([sys.executable, "-c", code], ranks=2, timeout=60)
    assert [output.count(f"ended, iteration 1, cost {cost}") for cost in (0, 1)] == [1, 1]


def test_a_watcher_sees_the_new_row():
    record, seen = Record(), []
    record.watch(lambda _: seen.append(record.history[-1]["iteration"]))
    work(record)
    assert seen == [1, 2, 3]


@pytest.mark.parametrize("value", ["yes", 1, 0])
def test_other_values_are_refused(value):
    with pytest.raises(oc.InputError, match="Give True"):
        Record(progress=value)
