"""What constraints cost, as ratios in one process to the same solve without them."""

import time

import fetiocp as oc

import numpy as np
from dolfinx import fem
from ufl import TestFunction, dx, grad, inner

RUNS = 3
LIMITS = {
    "none": lambda y, u: [],
    "a cap on the state": lambda y, u: [oc.Constraint(y, upper=0.5)],
    "a budget for the control": lambda y, u: [oc.Constraint(u * dx, upper=4.0)],
    "a budget for its square": lambda y, u: [oc.Constraint(u**2 * dx, upper=30.0)],
}


def solved(n, limit, control=("DG", 0), bounds=None):
    """The seconds and the steps."""
    domain = oc.rectangle((0, 0), (1, 1), (n, n))
    V = fem.functionspace(domain.mesh, ("P", 1))
    y, target, v = fem.Function(V), fem.Function(V), TestFunction(V)
    u = fem.Function(fem.functionspace(domain.mesh, control))
    target.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    problem = oc.Problem(
        (inner(grad(y), grad(v)) - u * v) * dx,
        0.5 * ((y - target) ** 2 + 1e-4 * u**2) * dx,
        state=y,
        control=u,
        bcs=[domain.dirichlet(V, 0.0)],
        bounds=bounds,
        constraints=LIMITS[limit](y, u),
    )
    start = time.perf_counter()
    result = oc.solve(problem, progress=False)
    return time.perf_counter() - start, result.iterations


def compare(label, limits, **options):
    limits = ["none", *limits]
    for limit in limits:
        solved(8, limit, **options)  # compiles the forms
    runs = [[solved(256, limit, **options) for limit in limits] for _ in range(RUNS)]
    (without, _), *others = np.median(runs, axis=0)
    for limit, (seconds, steps) in zip(limits[1:], others):
        print(
            f"{label}, {limit}: {seconds:.2f} s in {steps:.0f} steps, {seconds / without:.1f} x.",
            flush=True,
        )


def main():
    compare("DG0 control", list(LIMITS)[1:])
    compare("P1 control", list(LIMITS)[1:], control=("P", 1))
    for upper in (12, 9):  # the budget for the square keeps the control below the first
        compare(f"DG0 control up to {upper}", list(LIMITS)[2:], bounds=(0, upper))
    steps = [solved(n, "a cap on the state")[1] for n in (64, 512)]
    print(f"A cap takes {steps[0]} steps on 64 cells a side, and {steps[1]} on 512.")


if __name__ == "__main__":
    main()
