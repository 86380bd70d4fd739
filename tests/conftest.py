import fcntl
from pathlib import Path

import fetiocp  # noqa: F401  (first, so that MPI starts as it does for a user)

from mpi4py import MPI

import pytest
from dolfinx import jit
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")

# For the tests' own calls of `fem.form`, where a worker may wait for a form that the other is
# compiling. fetiocp's compilations never read this limit, as test_compiler.py shows.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "Timeout for JIT compilation")

# This file starts several ranks, so its tests run last, and with no other test beside them.
ALONE = ("test_mpi.py",)
LONGEST = ("test_demos.py", "test_blas_kernels.py")  # first, so that no worker is left waiting


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (item.path.name in ALONE, item.path.name not in LONGEST))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Give each file to one worker, and all of ALONE to the same one."""
    from xdist.scheduler import LoadFileScheduling

    class Scheduling(LoadFileScheduling):
        def _split_scope(self, nodeid):
            file = super()._split_scope(nodeid)
            return "alone" if Path(file).name in ALONE else file

    config.option.loadscopereorder = False
    return Scheduling(config, log)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Hold a lock that the tests of ALONE do not share. The wait is outside the time-out."""
    if not hasattr(item.config, "workerinput"):
        return (yield)
    with (Path(item.config.option.basetemp).parent / "cores.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if item.path.name in ALONE else fcntl.LOCK_SH)
        return (yield)


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)
