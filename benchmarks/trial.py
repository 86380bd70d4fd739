"""Times one solver on the graded elastic body, in a process of its own, and prints JSON.

    [mpiexec -n 2] python benchmarks/trial.py SOLVER DIM N

The clock covers partitioning, assembly, the solve and fetiocp's optimality check. It leaves out
making the mesh and compiling the forms. Memory is the ranks' summed peak, mesh included.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import fetiocp as oc

from mpi4py import MPI

import baselines
import ufl
from dolfinx import fem
from elasticity import graded, unit_domain, volume_control

COMM = MPI.COMM_WORLD
METHODS = {"default": None, "fetidp": oc.FETIDP()}
BASELINES = {"mumps": baselines.mumps, "minres-amg": baselines.minres_amg}


def launch(script, *arguments, ranks=1, threads=1, python=sys.executable, seconds=3600):
    """Run a benchmark script, and return its last line's JSON."""
    command = [python, str(Path(__file__).with_name(script)), *map(str, arguments)]
    if ranks > 1:
        mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        command = [mpiexec, "-n", str(ranks), *command]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    if ranks > os.cpu_count():  # a waiting rank then sleeps, and leaves its core to a busy one
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
    environment["MPIEXEC_TIMEOUT"] = str(seconds)
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def timed(task):
    COMM.Barrier()
    start = time.perf_counter()
    value = task()
    return value, COMM.allreduce(time.perf_counter() - start, MPI.MAX)


def peak_gib():
    return COMM.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def ours(method, domain):
    oc.solve(volume_control(unit_domain(2, 4), young=graded), oc.FETIDP(), progress=False)
    stretch = fem.Constant(domain.mesh, 0.4)
    problem = volume_control(domain, young=graded, stretch=stretch)
    result, seconds = timed(lambda: oc.solve(problem, method, progress=False))
    figures = {"seconds": seconds, "cost": result.cost, "iterations": result.iterations}
    figures |= {"peaks": peak_gib(), "method": result.method, "timings": result.timings}
    stretch.value = -0.3
    return figures | {"again": timed(lambda: oc.solve(problem, method, progress=False))[1]}


def theirs(baseline, domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    (ksp, y, q), seconds = timed(baseline(domain.mesh, graded(x), 0.4 * x, 0.1))
    if ksp.getConvergedReason() <= 0:
        raise RuntimeError(f"the baseline failed with PETSc's reason {ksp.getConvergedReason()}")
    figures = {"seconds": seconds, "iterations": ksp.its, "peaks": peak_gib()}
    return figures | {"cost": baselines.cost(y, q, 0.4 * x)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("solver", choices=METHODS | BASELINES)
    parser.add_argument("dim", type=int, choices=(2, 3))
    parser.add_argument("n", type=int, help="cells along a side")
    options = parser.parse_args()
    domain = unit_domain(options.dim, options.n)
    if options.solver in METHODS:
        figures = ours(METHODS[options.solver], domain)
    else:
        figures = theirs(BASELINES[options.solver], domain)
    if COMM.rank == 0:
        print(json.dumps(figures | {"gib": sum(figures["peaks"])}))


if __name__ == "__main__":
    main()
