"""Time windows on Riahi's problems: where they help, and the speed and memory of a time step.

python benchmarks/windows.py table     iterations for 1 to 16 windows, and windows.png
python benchmarks/windows.py speed     P1 on 64 x 64 squares
"""

import json
import sys

import fetiocp as oc

from mpi4py import MPI

import numpy as np
from heat import NAMES, attempt, heat_problem
from trial import launch, peak_gib, timed

from fetiocp.problems.formulation import formulation_of

WINDOWS = (1, 4, 16)


def methods(name):
    """Ill-posed problems get a budget of iterations. The others reduce the gradient by 1e-6."""
    limit = 40 if name.startswith("P4") else 250
    yield "CG", oc.Reduced(rtol=1e-6, max_iterations=10 * limit)
    for conjugate in (False, True):
        for windows in WINDOWS:
            method = oc.TimeWindows(windows, conjugate=conjugate, rtol=1e-6, max_iterations=limit)
            yield f"{'default' if conjugate else 'published'}, {windows}", method


def table():
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    runs = {n: {label: attempt(heat_problem(n), m) for label, m in methods(n)} for n in NAMES}
    print("| method, windows |", " | ".join(NAMES), "|\n" + "|---" * (1 + len(NAMES)) + "|")
    for label in runs["P1"]:
        results = [runs[name][label] for name in NAMES]
        cells = [
            f"{r.iterations if r.converged else f'J = {r.cost:.3e}'} ({r.timings['total']:.1f} s)"
            for r in results
        ]
        print(f"| {label} |", " | ".join(cells), "|")
    figure = Figure(figsize=(16, 6.5), layout="constrained")
    for column, name in zip(figure.subplots(2, len(NAMES), sharey="col").T, NAMES):
        best = 0 if name.startswith("P4") else min(r.cost for r in runs[name].values())
        for label, result in runs[name].items():
            style = {"color": "k"}
            if label != "CG":
                shade = WINDOWS.index(int(label.split()[1])) / 3 + 0.3
                style = {"color": colormaps["Blues" if "default" in label else "Oranges"](shade)}
            excess = [max(row["cost"] - best, 1e-13 * best) for row in result.history]
            for axes, key in zip(column, ("iteration", "seconds")):
                axes.loglog([row[key] for row in result.history], excess, label=label, **style)
                axes.set(xlabel=key, title=f"{name}: cost" + (" above the least" if best else ""))
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside right")
    figure.savefig("windows.png", dpi=80)


def one(what, steps):
    """One measurement, in a process of its own."""
    problem = heat_problem("P1", 64, int(steps), comm=MPI.COMM_SELF)
    if what == "sweep":
        sweeps = formulation_of(problem, "").sweeps()
        factors = sweeps.stepper.jacobian(0, (None, None, sweeps.rows(sweeps.x)[0])).factors
        rhs, times = np.ones(len(problem.state.x.array)), []
        for _ in range(5):
            bare = timed(lambda: [factors._lu.solve(rhs) is None for _ in range(problem.steps)])[1]
            times.append((timed(lambda: sweeps.move(sweeps.x + 1))[1], bare))
        return dict(zip(("seconds", "bare"), np.min(times, axis=0)))
    before = max(peak_gib())
    method = {
        "published": oc.TimeWindows(1, conjugate=False),
        "windows": oc.TimeWindows(16, comm=MPI.COMM_WORLD),
    }.get(what, oc.Reduced())
    result, seconds = timed(lambda: attempt(problem, method))
    figures = {"seconds": seconds, "iterations": result.iterations, "cost": result.cost}
    return figures | {"added MiB": round(1024 * (max(peak_gib()) - before))}


def speed():
    def run(what, steps=640, ranks=1):
        figures = launch("windows.py", "one", what, steps, ranks=ranks)
        print(f"{what}, {steps} steps, {ranks} rank(s): {figures}", flush=True)
        return figures

    reduced, published, sweep = run("reduced"), run("published"), run("sweep")
    alone, together = run("windows"), run("windows", ranks=2)
    print(
        f"Reduced against the published algorithm: {published['seconds'] / reduced['seconds']:.1f}"
    )
    print(f"a sweep against its triangular solves: {sweep['seconds'] / sweep['bare']:.2f}")
    print(f"two ranks against one, 16 windows: {alone['seconds'] / together['seconds']:.2f}")
    run("reduced", 6400)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        figures = one(*sys.argv[2:])
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(figures))
    else:
        {"table": table, "speed": speed}.get(sys.argv[-1], lambda: sys.exit(__doc__))()
