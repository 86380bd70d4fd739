"""What a rank may count on: memory, cores, and the speed of fresh pages."""

import contextlib
import functools
import math
import os
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from mpi4py import MPI

import numpy as np

_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_REPORTED_ORDER = "/sys/module/page_reporting/parameters/page_reporting_order"
_FREE_BLOCKS = "/proc/buddyinfo"  # for each zone, their numbers by the log of their pages
_QUOTAS = (
    ["/sys/fs/cgroup/cpu.max"],
    ["/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"],
)

THREADS = ContextVar("threads", default=1)
"""On how many the kernels may run. Unlike `threads_of_a_rank`, asking is not collective."""


def memory_of_a_rank(comm: MPI.Comm) -> float:
    """The least, in bytes, of the machines' or containers' memory over their ranks. Collective."""
    size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            size = min(size, int(Path(path).read_text()))
    names = comm.allgather(MPI.Get_processor_name())
    # A problem on some of the ranks has to expect the others on the same machine.
    neighbours = names.count(names[comm.rank]) * MPI.COMM_WORLD.size / comm.size
    return float(
        comm.allreduce(size / min(neighbours, max(os.cpu_count() or 1, len(names))), MPI.MIN)
    )


def threads_of_a_rank(comm: MPI.Comm) -> int:
    """The cores that this rank has to itself, and at most `OMP_NUM_THREADS`. Collective.

    A core counts in equal parts for the ranks whose affinity masks have it.
    """
    mine = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    name = MPI.Get_processor_name()
    masks = [cores for host, cores in comm.allgather((name, list(mine))) if host == name]
    claims = Counter(core for cores in masks for core in cores)
    share = min(sum(1 / claims[core] for core in mine), _quota() / len(masks))
    share *= comm.size / MPI.COMM_WORLD.size  # the other ranks may be on the same cores
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return max(int(min(share + 1e-9, int(asked) if asked.isdecimal() else share + 1)), 1)


@contextlib.contextmanager
def on_threads(count: int) -> Iterator[None]:
    """Set `THREADS` within the block."""
    token = THREADS.set(count)
    try:
        yield
    finally:
        THREADS.reset(token)


def _quota() -> float:
    """The cores' worth of time that a container may use."""
    for files in _QUOTAS:
        with contextlib.suppress(OSError, ValueError):
            allowed, period = map(int, " ".join(Path(f).read_text() for f in files).split())
            if allowed > 0:
                return allowed / period
    return math.inf


@functools.cache
def reuse_freed_arrays() -> None:
    """Have glibc keep the memory of freed work arrays, whose pages would else be faulted in anew.

    It does that up to the size of the largest block that has been freed, if that was under 32 MiB.
    So a large problem gets there by itself, but not a rank with a small share. Unlike `mallopt`,
    this overrides no setting of the user's.
    """
    np.empty(31 << 20, np.uint8)


def cheap_small_pages() -> int:
    """A rank's share of the bytes that are touched sooner in small pages than in huge ones.

    A virtual machine may give its large free blocks back to the host. Their first touch then takes
    several times as long as that of the scraps which it has kept. Once those are used up, and on
    any other machine, huge pages are the faster.
    """
    with contextlib.suppress(OSError, ValueError):
        if 0 < (order := int(Path(_REPORTED_ORDER).read_text())) < 32:
            zones = [line.split()[4:] for line in Path(_FREE_BLOCKS).read_text().splitlines()]
            pages = sum(int(count) << k for zone in zones for k, count in enumerate(zone[:order]))
            ranks = min(MPI.COMM_WORLD.size, os.cpu_count() or 1)
            return pages * os.sysconf("SC_PAGE_SIZE") // ranks
    return 0
