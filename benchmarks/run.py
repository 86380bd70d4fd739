"""Produces the figures of docs/performance.md, as Markdown. Run nothing beside it."""

import argparse
import functools
import subprocess
import sys
import time
from pathlib import Path

import rival
from trial import launch

HERE = Path(__file__).parent
RUNS = 3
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


@functools.cache
def median(script, *arguments, ranks=1, count=RUNS):
    """The figures of the run with the median time, since the cost of fresh memory varies much."""
    runs = [launch(script, *arguments, ranks=ranks) for _ in range(count)]
    return sorted(runs, key=lambda figures: figures["seconds"])[count // 2]


def trial(solver, dim, n, ranks):
    return median("trial.py", solver, dim, n, ranks=ranks)


def check_costs(ours, theirs, name, tolerance=1e-8):
    if abs(theirs["cost"] / ours["cost"] - 1) > tolerance:
        raise RuntimeError(f"{name} has cost {theirs['cost']}, and we {ours['cost']}")


def spent(figures):
    return f"{figures['seconds']:.3g} s, {figures['gib']:.2f} GiB"


def contest(cases):
    def row(solver, dim, n, ranks, baselines):
        ours = trial(solver, dim, n, ranks)
        theirs = {name: trial(name, dim, n, ranks) for name in baselines}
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
        ours = median("race.py", "default", name, dim, n)
        theirs = median("race.py", other, name, dim, n, count=1)
        check_costs(ours, theirs, f"{name}, {other},", tolerance)
        two = median("race.py", "default", name, dim, n, ranks=2)
        check_costs(ours, two, f"{name} on two ranks", tolerance)
        speeds = theirs["seconds"] / ours["seconds"], ours["seconds"] / two["seconds"]
        cells = f"{spent(ours)} ({ours['iterations']})", spent(theirs)
        return f"`{name}`, {dim}D, n = {n}", *cells, *(f"{speed:.1f}" for speed in speeds)

    header = "problem", "fetiocp (iterations)", other.replace("-", " "), "speed", "two ranks"
    table(header, (row(*case) for case in cases))


def scale(name, small, large, count=RUNS):
    small = median("race.py", "default", name, 3, small) | {"n": small}
    large = median("race.py", "default", name, 3, large, count=count) | {"n": large}
    print(
        f"{name} in 3D takes {spent(large)} at n = {large['n']}, which is "
        f"{large['seconds'] / small['seconds']:.1f} times as long as at n = {small['n']}.\n"
    )


def everyday():
    race(EVERYDAY, 1e-8)
    scale("stokes", 12, 24)


def transient():
    race([("heat", 2, 128), ("heat", 3, 20)], 1e-7)
    race([("bounded_heat", 2, 32), ("reaction", 2, 24)], 1e-7, "Reduced")
    scale("heat", 22, 48, count=1)


def plane():
    contest(("default", 2, 512, ranks, BASELINES) for ranks in (1, 2))
    one, two = (trial("default", 2, 512, ranks)["seconds"] for ranks in (1, 2))
    print(f"Two ranks are {one / two:.2f} times as fast as one.\n")


def solid():
    amg = ["minres-amg"]
    contest(
        [("default", 3, 40, 2, amg), ("default", 3, 24, 1, amg), ("fetidp", 3, 24, 1, ["mumps"])]
    )


def growth():
    from matplotlib.figure import Figure

    sides, figure = (32, 64, 162, 256, 512), Figure(figsize=(8, 3.2), layout="constrained")
    for axes, key, label in zip(figure.subplots(1, 2), ("seconds", "gib"), ("seconds", "GiB")):
        for solver, name in zip(("default", *BASELINES), ("fetiocp", "MUMPS", "MINRES with AMG")):
            values = [trial(solver, 2, n, 1)[key] for n in sides]
            axes.loglog([4 * (n + 1) ** 2 for n in sides], values, "o-", label=name)
        axes.set(xlabel="unknowns of state and adjoint", ylabel=label)
    axes.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/scaling.png", dpi=100)
    contest(("default", 2, n, 1, BASELINES) for n in sides[:-1])
    small, large = (trial("default", 2, n, 1) for n in (162, 512))
    time_ratio, memory_ratio = (large[key] / small[key] for key in ("seconds", "gib"))
    print(f"Ten times the unknowns: {time_ratio:.1f} x the time, {memory_ratio:.1f} x the memory.")
    print("The plot is output/scaling.png.\n")


def ranks():
    def row(count):
        f = launch("anatomy.py", 512, ranks=count)
        memory = f"{min(f['peaks']):.2f} to {max(f['peaks']):.2f}"
        times = (f"{f[key]:.2f}" for key in ("seconds", "coarse_factorization", "coarse_solves"))
        return count, f["iterations"], memory, f["coarse_unknowns"], round(f["shared_kib"]), *times

    header = "ranks", "iterations", "GiB on a rank", "coarse unknowns", "most KiB shared"
    table((*header, "seconds", "coarse factorization", "coarse solves"), map(row, (1, 2, 8)))


def script(name):
    subprocess.run([sys.executable, HERE / name], check=True)
    print()


def robustness():
    script("robustness.py")


def fits():
    script("fits.py")


def limits():
    script("limits.py")


def small():
    def seconds(*arguments):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - start

    ours = min(seconds(HERE / "small.py") for _ in range(4))
    bare = min(seconds("-c", "from mpi4py import MPI; import dolfinx.fem.petsc") for _ in range(4))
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

    cases = [("elastic", 256, trial("default", 2, 256, 1))]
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
    every = (
        everyday,
        transient,
        fits,
        limits,
        plane,
        solid,
        growth,
        ranks,
        robustness,
        small,
        adjoint,
        bddc,
    )
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="by default, all")
    for name in parser.parse_args().parts or parts:
        print(f"## {name}\n", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
