"""Runs another library's reader in a process of its own, which a damaged file may then crash."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class Failure(Exception):
    """With the reason that the program gave, if any."""

    def __init__(self, reason: str, status: int) -> None:
        super().__init__(reason or f"it stopped with status {status}")


def output_of(program: str, name: str, *arguments: str | Path) -> bytes:
    """What a program of this folder writes to a file of that name, which is its first argument."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, name)
        finished = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name(program), output, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        if finished.returncode == 0 and output.exists():
            return output.read_bytes()
    raise Failure(finished.stderr.strip()[-500:], finished.returncode)


@contextmanager
def copied(data: bytes, suffix: str) -> Iterator[Path]:
    """A file with the suffix that a library expects, and with no other beside it."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "file" + suffix)).write_bytes(data)
        yield copy
