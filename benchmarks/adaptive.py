"""Adaptive against fixed precision, on the two examples of Pironneau and Polak.

The fixed run takes the adaptive run's last mesh and last N from the start, with the same descent
map and the same warm starts of the solver. It stops when it has the adaptive run's cost.
"""

import sys
from pathlib import Path

import fetiocp as oc

import numpy as np
from dolfinx import fem
from pyvista import ImageData
from trial import timed
from ufl import TestFunction, dx, grad, inner

from fetiocp.methods.adaptive.descent import Descent
from fetiocp.methods.adaptive.level import Level, built

sys.path.append(str(Path(__file__).parents[1] / "demos"))
import disc_and_rectangle
import two_point


def adaptive(build, domain, **options):
    try:
        return oc.solve_adaptive(build, domain, refinement="uniform", progress=False, **options)
    except oc.ConvergenceError as error:  # as in the paper, a run may end on its finest mesh
        return error.result


def fixed(build, result, solver, descent):
    last = result.history[-1]
    level = Level(built(build, result.domain), result.domain, solver)
    level.calibrate(last["N"])
    level.solver.done = 0
    level.use(last["N"])
    step, steps, negligible = Descent(descent), 0, 1e-4 * last["cost"]
    while level.cost > last["cost"] + negligible and step(level, negligible):
        steps += 1
    return level, steps


def compare(name, build, domain, solver, descent, **options):
    adaptive(build, domain, solver=solver, tol=0.5, max_iterations=1)  # compiles the forms
    result, seconds = timed(
        lambda: adaptive(build, domain, solver=solver, descent=descent, **options)
    )
    (level, steps), fixed_seconds = timed(lambda: fixed(build, result, solver, descent))
    last = result.history[-1]
    if domain.mesh.comm.rank == 0:
        print(
            f"| {name} | {descent} | {last['unknowns']} | {last['N']} "
            f"| {result.iterations} / {steps} "
            f"| {last['cost']:.4g} / {level.cost:.4g} | {seconds:.1f} / {fixed_seconds:.1f} "
            f"| {fixed_seconds / seconds:.1f} | {level.work / last['work']:.1f} |",
            flush=True,
        )


def corner():
    """Local against uniform refinement, on an L-shaped domain."""

    def build(domain):
        V = fem.functionspace(domain.mesh, ("P", 1))
        y, u, v = fem.Function(V), fem.Function(V), TestFunction(V)
        F, J = (inner(grad(y), grad(v)) - u * v) * dx, 0.5 * ((y - 1) ** 2 + 0.1 * u**2) * dx
        return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)])

    square = ImageData(dimensions=(5, 5, 1), spacing=(0.5, 0.5, 1), origin=(-1, -1, 0))
    x, y, _ = square.cell_centers().points.T
    shape = square.extract_cells(np.flatnonzero((x < 0) | (y > 0))).triangulate()
    for refinement in ("auto", "uniform"):
        options = {"tol": 1e-4, "refinement": refinement, "progress": False}
        result = oc.solve_adaptive(build, oc.read_mesh(shape), **options)
        print(f"The L-shape, {refinement}: {result.history[-1]['unknowns']:,} unknowns.")


def main():
    line = ("two-point", two_point.build, oc.interval(0, 2, 8), "gauss-seidel")
    disc = oc.read_mesh(disc_and_rectangle.MESH), disc_and_rectangle.SCHWARZ
    disc = ("disc and rectangle", disc_and_rectangle.build, *disc)
    rules = oc.PrecisionRules(C3=2e-2, Delta=lambda h: h**2)
    compare(*line, "exact", tol=1e-2, rules=rules, max_unknowns=600)
    compare(*disc, "exact", tol=1e-2, max_unknowns=100_000)
    compare(*line, "newton", tol=5e-2)
    compare(*disc, "newton", tol=1e-2, max_unknowns=20_000)
    corner()


if __name__ == "__main__":
    main()
