"""Solves hard nonlinear problems with no options, and prints the cost or the failure of each.

It needs only the public API. With a release first on `PYTHONPATH`, it gives that one's table.
"""

import itertools
import warnings

import fetiocp as oc

import ufl
from elasticity import unit_domain
from everyday import DG0, P1, half_square, ripple, unknowns
from ufl import dx, grad, inner

SIDES = 12, 48  # on either side of the size from which the default takes multigrid
ALPHAS = 1e-3, 1e-6
BOUNDS = None, (-2, 2), (-60, 60), (0, None)


def flux(y, v, conductivity=1.0):
    return conductivity * inner(grad(y), grad(v))


EQUATIONS = {  # the residual's density, and the height of the target
    "quintic": (lambda y, u, v: flux(y, v) + (200 * y**5 - u) * v, 1.0),
    "sinh": (lambda y, u, v: flux(y, v) + (ufl.sinh(4 * y) - u) * v, 1.0),
    "bratu": (lambda y, u, v: flux(y, v) - (3 * ufl.exp(y) + u) * v, 0.5),
    "allen_cahn": (lambda y, u, v: flux(y, v, 0.02) + (y**3 - y - u) * v, 1.0),
    "burgers": (lambda y, u, v: flux(y, v, 0.03) + (y * y.dx(0) - u) * v, 0.5),
    "quasilinear": (lambda y, u, v: flux(y, v, 1 + 10 * y**2) - u * v, 1.0),
    "minimal_surface": (lambda y, u, v: flux(y, v, (1 + flux(y, y)) ** -0.5) - u * v, 0.1),
    "cubic_control": (lambda y, u, v: flux(y, v) - (u + u**3) * v, 1.0),
    "bilinear": (lambda y, u, v: flux(y, v) + (u * y - 10) * v, 0.3),
    "log_conductivity": (lambda y, u, v: flux(y, v, ufl.exp(u)) - 10 * v, 0.3),
}
SLOW = "cubic_control", "log_conductivity"  # minutes each on the finer mesh


def problem(name, n, alpha, bounds):
    (residual, height), domain = EQUATIONS[name], unit_domain(2, n)
    y, u, v = unknowns(domain, P1, DG0)
    J = half_square(y - ripple(y, height)) + alpha * half_square(u)
    bcs = [domain.dirichlet(y.function_space, 0.0)]
    return oc.Problem(residual(y, u, v) * dx, J, state=y, control=u, bcs=bcs, bounds=bounds)


def outcome(*case):
    try:
        result = oc.solve(problem(*case), progress=False)
    except oc.FetiocpError as error:
        return type(error).__name__, "", ""
    return f"{result.cost:.9g}", result.method, f"{result.timings['total']:.2f}"


def cases():
    for name in EQUATIONS:
        yield from itertools.product([name], SIDES[:1] if name in SLOW else SIDES, ALPHAS, BOUNDS)


def main():
    warnings.simplefilter("ignore")
    print("| equation | n | alpha | bounds | cost | method | seconds |\n" + "|---" * 7 + "|")
    for case in cases():
        print("| " + " | ".join(map(str, case + outcome(*case))) + " |", flush=True)


if __name__ == "__main__":
    main()
