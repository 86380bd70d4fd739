"""Produces the figures of the manual, as Markdown. Run nothing beside it."""

import argparse
import functools
import os
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import rival
from trial import launch

HERE = Path(__file__).parent
RUNS = 3
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
BASELINES = "mumps", "minres-amg"
EVERYDAY = [
    ("semilinear", 2, 384),
    ("semilinear", 3, 40),
    ("bounded", 2, 384),
    ("bounded", 3, 40),
    ("conductivity", 2, 256),
    ("conductivity", 3, 24),
    ("traction", 3, 32),
    ("stokes", 2, 16),
    ("stokes", 2, 128),
    ("stokes", 3, 12),
    ("navier_stokes", 2, 64),
]


def table(header, rows):
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def medians(*commands, count=RUNS):
    """For each command, the figures of its run with the median time. The commands take turns."""
    rounds = [[command() for command in commands] for _ in range(count)]
    return [sorted(runs, key=lambda run: run["seconds"])[count // 2] for runs in zip(*rounds)]


def command(script, *arguments, **options):
    return functools.partial(launch, script, *arguments, **options)


def rested(script, *arguments):
    """A virtual machine takes half a minute to give freed memory back to its host. Until then that
    is far cheaper to touch, which would favour a small run after a large one."""
    time.sleep(35)
    return launch(script, *arguments)


@functools.cache
def median(script, *arguments, count=RUNS):
    return medians(command(script, *arguments), count=count)[0]


@functools.cache
def trials(solvers, dim, n, ranks):
    commands = (command("trial.py", solver, dim, n, ranks=ranks) for solver in solvers)
    return dict(zip(solvers, medians(*commands, count=RUNS if (dim, ranks) == (2, 1) else 1)))


def check_costs(ours, theirs, name, tolerance=1e-8):
    if abs(theirs["cost"] / ours["cost"] - 1) > tolerance:
        raise RuntimeError(f"{name} has cost {theirs['cost']}, and we {ours['cost']}")


def spent(figures):
    return f"{figures['seconds']:.3g} s, {figures['gib']:.2f} GiB"


def contest(cases):
    def row(solver, dim, n, ranks, baselines):
        theirs = dict(trials((solver, *baselines), dim, n, ranks))
        ours = theirs.pop(solver)
        for name, figures in theirs.items():
            check_costs(ours, figures, name)
        return (
            f"{dim}D, n = {n}",
            ranks,
            f"{spent(ours)} ({ours['method']})",
            *(spent(theirs[name]) if name in theirs else "" for name in BASELINES),
            f"{min(figures['seconds'] for figures in theirs.values()) / ours['seconds']:.2f}",
            f"{ours['again'] / ours['seconds']:.2f}",
        )

    header = "problem", "ranks", "fetiocp", "MUMPS", "MINRES with AMG", "speed", "further target"
    table(header, (row(*case) for case in cases))


def race(cases, tolerance, other="by-hand"):
    def row(name, dim, n):
        runs = (command("race.py", "default", name, dim, n, ranks=k) for k in (1, 2))
        ours, two = medians(*runs, count=5)  # what a second core adds varies most
        theirs = median("race.py", other, name, dim, n, count=1)
        check_costs(ours, theirs, f"{name}, {other},", tolerance)
        check_costs(ours, two, f"{name} on two ranks", tolerance)
        speeds = theirs["seconds"] / ours["seconds"], ours["seconds"] / two["seconds"]
        cells = f"{spent(ours)} ({ours['iterations']})", spent(theirs)
        return f"`{name}`, {dim}D, n = {n}", *cells, *(f"{speed:.1f}" for speed in speeds)

    header = "problem", "fetiocp (iterations)", other.replace("-", " "), "speed", "two ranks"
    table(header, (row(*case) for case in cases))


def scale(name, *sides):
    small, large = medians(*(command("race.py", "default", name, 3, n) for n in sides))
    print(
        f"{name} in 3D takes {spent(large)} at n = {sides[1]}, which is "
        f"{large['seconds'] / small['seconds']:.1f} times as long as at n = {sides[0]}.\n"
    )


def everyday():
    race(EVERYDAY, 1e-8)
    scale("stokes", 12, 24)


def transient():
    race([("heat", 2, 128), ("heat", 3, 20)], 1e-7)
    race([("bounded_heat", 2, 32), ("reaction", 2, 24)], 1e-7, "Reduced")
    scale("heat", 22, 48)


def plane():
    contest([("default", 2, 512, 1, BASELINES)])


def cores():
    ways = {"one core": {}, "two threads": {"threads": 2}, "two ranks": {"ranks": 2}}
    runs = medians(*(command("trial.py", "default", 2, 512, **way) for way in ways.values()))
    for name, run in zip(ways, runs):
        check_costs(runs[0], run, name)
    speeds = (f"{runs[0]['seconds'] / run['seconds']:.2f}" for run in runs)
    table(("on", "fetiocp", "speed"), zip(ways, map(spent, runs), speeds))


def solid():
    contest([("default", 3, 24, 1, ["minres-amg"]), ("fetidp", 3, 24, 1, ["mumps"])])


def growth():
    from matplotlib.figure import Figure

    sides, figure = (32, 64, 162, 256, 512), Figure(figsize=(8, 3.2), layout="constrained")
    solvers = ("default", *BASELINES)
    for axes, key, label in zip(figure.subplots(1, 2), ("seconds", "gib"), ("seconds", "GiB")):
        for solver, name in zip(solvers, ("fetiocp", "MUMPS", "MINRES with AMG")):
            values = [trials(solvers, 2, n, 1)[solver][key] for n in sides]
            axes.loglog([4 * (n + 1) ** 2 for n in sides], values, "o-", label=name)
        axes.set(xlabel="unknowns of state and adjoint", ylabel=label)
    axes.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/scaling.png", dpi=100)
    contest(("default", 2, n, 1, BASELINES) for n in sides[:-1])
    small, large = (trials(solvers, 2, n, 1)["default"] for n in (162, 512))
    time_ratio, memory_ratio = (large[key] / small[key] for key in ("seconds", "gib"))
    print(f"Ten times the unknowns: {time_ratio:.1f} x the time, {memory_ratio:.1f} x the memory.")
    print("The plot is output/scaling.png.\n")


def ranks():
    def row(count):
        f = launch("anatomy.py", 512, ranks=count)
        memory = f"{min(f['peaks']):.2f} to {max(f['peaks']):.2f}"
        return count, f["iterations"], memory, f["coarse_unknowns"][0], round(f["shared_kib"])

    header = "ranks", "iterations", "GiB on a rank", "coarse unknowns", "most KiB shared"
    table(header, map(row, (1, 2, 8, 16)))


def levels():
    def row(side, f):
        coarse = f"{f['coarse_factorize'] + f['coarse_solve']:.1f} s"
        sizes = " and ".join(f"{size:,}" for size in f["coarse_unknowns"] if size)
        return f"{side} x {side}", spent(f | {"gib": f["peaks"][0]}), f["iterations"], sizes, coarse

    sides = 64, 128, 256
    runs = medians(*(functools.partial(rested, "anatomy.py", 4 * side, side) for side in sides))
    header = "subdomains", "fetiocp", "iterations", "unknowns of the coarse levels", "their time"
    table(header, map(row, sides, runs))
    print(f"The last takes {runs[2]['seconds'] / runs[1]['seconds']:.2f} times the one before.\n")


def scripts(*lines):
    """A part that runs these scripts of this folder, with their arguments."""

    def part():
        Path("output").mkdir(exist_ok=True)
        for name, *arguments in map(str.split, lines):
            command = [sys.executable, (HERE / name).resolve(), *arguments]
            subprocess.run(command, cwd="output", env=os.environ | ONE_THREAD, check=True)
            print()

    return part


def small():
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # pip has compiled DOLFINx, but not a checkout

    def seconds(*arguments):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - start

    programs = [HERE / "small.py"], ["-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    ours, bare = (statistics.median(seconds(*words) for _ in range(5)) for words in programs)
    print(f"A small script takes {ours:.2f} s, {ours / bare:.2f} x the import ({bare:.2f} s).\n")


def adjoint():
    def row(name, n, ours):
        theirs = launch("rival.py", name, n, python=rival.environment())
        return (
            f"`{name}`, n = {n}",
            f"{ours['seconds']:.2f} s",
            f"{theirs['seconds']:.0f} s",
            theirs["iterations"],
            f"{theirs['cost'] / ours['cost'] - 1:.0e}",
            f"{theirs['seconds'] / ours['seconds']:.0f}",
        )

    page = (HERE.parent / "docs/comparison.md").read_text()
    for program in re.findall(r"^```python\n(.*?)^```", page, re.M | re.S):
        subprocess.run([rival.environment(), "-c", program], check=True)
    cases = [("elastic", 256, median("trial.py", "default", 2, 256))]
    for name, n in [("semilinear", 128), ("heat", 24), ("bounded_heat", 24), ("reaction", 24)]:
        cases.append((name, n, median("race.py", "default", name, 2, n)))
    header = "problem", "fetiocp", "dolfinx-adjoint", "evaluations", "its cost is off by", "speed"
    table(header, (row(*case) for case in cases))


def bddc():
    def iterations(kind, count):
        try:
            figures = launch("bddc.py", kind, 32, ranks=count, seconds=15)
        except subprocess.SubprocessError:
            return "no answer in 15 s"
        return figures.get("failure") or f"{figures['iterations']} (cost {figures['cost']:.10f})"

    rows = ([n, *(iterations(kind, n) for kind in ("ours", "bddc", "fetidp"))] for n in (2, 4))
    table(("subdomains", "fetiocp", "PETSc's BDDC", "PETSc's FETI-DP"), rows)


def main():
    own = everyday, transient, plane, cores, growth, solid, levels, ranks, small, adjoint, bddc
    parts = {part.__name__: part for part in own}
    counting = "counts", "robustness", "published", "hard"
    for name in (*counting, "choice", "random_choice", "fits", "limits", "load_cases", "adaptive"):
        parts[name] = scripts(f"{name}.py")
    parts["augmented"] = scripts("augmented.py", "../demos/two_subdomains.py")
    parts["windows"] = scripts("windows.py table", "windows.py speed")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="by default, all")
    for name in parser.parse_args().parts or parts:
        print(f"## {name}\n", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
