"""What one FETI-DP solve of the 2D elastic body holds and sends, as JSON.

[mpiexec -n 8] python benchmarks/anatomy.py N [SUBDOMAINS ALONG A SIDE]
"""

import json
import sys
from collections import Counter

import fetiocp as oc

from elasticity import graded, unit_domain, volume_control
from trial import COMM, peak_gib, timed

from fetiocp.linalg.fetidp.coarse import CoarseSolver

seconds, interfaces, running = Counter(), [], []


def watch(name):
    """Time a method of the second level's solver, with all the levels below."""
    method = getattr(CoarseSolver, name)

    def watched(self, *arguments, **options):
        if name == "factorize":
            interfaces.append(arguments[0])
        running.append(name)
        value, taken = timed(lambda: method(self, *arguments, **options))
        running.pop()
        seconds[f"coarse_{name}"] += 0 if running else taken
        return value

    setattr(CoarseSolver, name, watched)


def main(n, side=None):
    oc.solve(volume_control(unit_domain(2, 16), young=graded), oc.FETIDP(), progress=False)
    problem = volume_control(unit_domain(2, n), young=graded)
    method = oc.FETIDP(side and (side, side))
    watch("factorize"), watch("solve")
    result, seconds["seconds"] = timed(lambda: oc.solve(problem, method, progress=False))
    figures = {
        "iterations": result.iterations,
        "cost": result.cost,
        "peaks": peak_gib(),
        "coarse_unknowns": [interface.coarse_size for interface in interfaces],
        "shared_kib": max(COMM.allgather(len(interfaces[0]._shared._entries) / 128)),
    }
    if COMM.rank == 0:
        print(json.dumps(figures | seconds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
