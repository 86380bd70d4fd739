"""Starts programs, under MPI or not, always with a time-out."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

SOAK = "SOAK" in os.environ  # `make soak` runs more on several ranks than `make test` has time for

# MPICH spins while it waits. This makes a waiting rank sleep, and leave its core to a busy one.
YIELD = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
}


def start(command, ranks=1, **options):
    command = [str(word) for word in command]
    if ranks > 1:
        beside = shutil.which("mpiexec", path=Path(sys.executable).parent)
        command = [beside or "mpiexec", "-n", str(ranks), *command]
    options["env"] = YIELD | dict(options.get("env", os.environ))
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        **options,
    )


def run(command, ranks=1, timeout=200, status=0, **options):
    """Return what the command printed, after checking its exit status."""
    process = start(command, ranks, **options)
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        raise AssertionError(f"timed out:\n{process.communicate()[0]}") from None
    assert process.returncode == status, output
    return output
