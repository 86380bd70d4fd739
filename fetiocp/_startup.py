"""Starts MPI, then DOLFINx. Importing this module is the first thing that fetiocp does."""

import importlib
import importlib.metadata
import importlib.util
import os
import sys
import time
from types import TracebackType

from fetiocp.errors import FetiocpError

INSTALL = """\
On Linux x86-64, install fetiocp with its extra [dolfinx], which brings DOLFINx, PETSc and MPI:
    pip install ".[dolfinx]"                       in a checkout
    pip install "fetiocp[dolfinx] @ git+<URL>"     from a git repository
Elsewhere, install DOLFINx 0.11 first, and fetiocp into the same environment:
    conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich"""


def choose_transports() -> None:
    """Keep the MPICH wheel to the transports that every host has, unless the user chose.

    Any other MPI is left alone, since this setting would switch off a cluster's fast network.
    """
    if any(importlib.metadata.distributions(name="mpich")):
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")


def import_stack() -> None:
    """Import MPI before PETSc and DOLFINx, which find their MPI library through it."""
    for package in ("dolfinx", "petsc4py", "mpi4py"):
        if importlib.util.find_spec(package) is None:
            message = f"fetiocp needs DOLFINx 0.11, and {package} is not installed.\n{INSTALL}"
            raise ModuleNotFoundError(message, name=package)
    for module in ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx"):
        try:
            importlib.import_module(module)
        except (ImportError, OSError, RuntimeError) as error:  # RuntimeError: no MPI library
            message = f"fetiocp needs {module}, which fails to load: {error}\n{INSTALL}"
            raise ImportError(message, name=module) from error


def abort_on_uncaught_errors() -> None:
    """End the whole job when one rank dies, since the others would wait for it for ever."""
    world = sys.modules["mpi4py.MPI"].COMM_WORLD
    if world.size == 1:
        return
    report, rank = sys.excepthook, world.rank

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            sys.stdout.flush()
            if isinstance(error, FetiocpError) and rank > 0:
                time.sleep(5)  # rank 0 has the same error: let it be the one to report
            report(kind, error, trace)
            sys.stderr.flush()
            time.sleep(0.2)  # mpiexec drops what it has not yet forwarded
        finally:
            world.Abort(1)

    sys.excepthook = hook


choose_transports()
import_stack()
abort_on_uncaught_errors()
