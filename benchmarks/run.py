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
BASELINES = "mumps", "minres-amg"


def table(header, rows):
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


@functools.cache
def trial(solver, dim, n, ranks):
    """In 2D the better of two runs, since the cost of fresh memory varies much."""
    runs = [launch("trial.py", solver, dim, n, ranks=ranks) for _ in range(2 if dim == 2 else 1)]
    return min(runs, key=lambda figures: figures["seconds"])


def spent(figures):
    return f"{figures['seconds']:.3g} s, {figures['gib']:.2f} GiB"


def contest(cases):
    def row(solver, dim, n, ranks, baselines):
        ours = trial(solver, dim, n, ranks)
        theirs = {name: trial(name, dim, n, ranks) for name in baselines}
        for name, figures in theirs.items():
            if abs(figures["cost"] / ours["cost"] - 1) > 1e-8:
                raise RuntimeError(f"{name} has cost {figures['cost']}, and we {ours['cost']}")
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


def robustness():
    subprocess.run([sys.executable, HERE / "robustness.py"], check=True)
    print()


def small():
    def seconds(*arguments):
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - start

    ours = min(seconds(HERE / "small.py") for _ in range(4))
    bare = min(seconds("-c", "from mpi4py import MPI; import dolfinx.fem.petsc") for _ in range(4))
    print(f"A small script takes {ours:.2f} s, {ours / bare:.2f} x the import ({bare:.2f} s).\n")


def adjoint():
    theirs = launch("rival.py", 256, python=rival.environment())
    ours = trial("default", 2, 256, 1)
    print(
        f"n = 256: dolfinx-adjoint takes {theirs['seconds']:.1f} s for {theirs['iterations']} "
        f"evaluations, and its cost is off by {theirs['cost'] / ours['cost'] - 1:.0e}. We take "
        f"{ours['seconds']:.2f} s, {theirs['seconds'] / ours['seconds']:.0f} times less.\n"
    )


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
    every = plane, solid, growth, ranks, robustness, small, adjoint, bddc
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts), help="by default, all")
    for name in parser.parse_args().parts or parts:
        print(f"## {name}\n", flush=True)
        parts[name]()


if __name__ == "__main__":
    main()
