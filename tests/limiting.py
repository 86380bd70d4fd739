"""Problems with constraints, and SciPy's SLSQP on them."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
from cases import WORLD, fields, unit, with_patch
from dolfinx import fem
from scipy.optimize import minimize, nnls
from ufl import dx, grad, inner, pi, sin

SELF = MPI.COMM_SELF


def solve(problem, method=None, **options):
    result = oc.solve(problem, method, progress=False, **options)
    assert result.optimality < 1e-8 and result.history[-1]["violation"] < 1e-8
    return result


class Plate:
    """A heated plate, whose optimum without limits has a peak of about 0.96 and a power of 7.7."""

    def __init__(self, n=6, comm=WORLD, degree=1, scale=1.0):
        """`scale` is the unit of the state."""
        self.domain = with_patch(unit("triangle", n, comm))
        self.y, self.u, self.v, self.x = fields(self.domain, ("Lagrange", degree))
        self.V, self.scale, self.t = self.y.function_space, self.constant(scale), self.constant(0.0)

    def constant(self, value):
        return fem.Constant(self.domain.mesh, value)

    def problem(self, *constraints, reaction=False, **options):
        y, u, v, x = self.y / self.scale, self.u, self.v, self.x
        F = (inner(grad(y), grad(v)) - u * v) * dx
        F += 20 * y**3 * v * dx if reaction else 0
        J = 0.5 * ((y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 + 1e-4 * u**2) * dx
        bcs = [self.domain.dirichlet(self.V, 0.0)]
        return oc.Problem(
            F, J, state=self.y, control=u, bcs=bcs, constraints=constraints, **options
        )

    def in_time(self, *constraints, **options):
        y, u, v, x = self.y, self.u, self.v, self.x
        target = sin(pi * x[0]) * sin(pi * x[1]) * sin(2 * self.t)
        return oc.TransientProblem(
            y * v * dx,
            (inner(grad(y), grad(v)) - u * v) * dx,
            state=y,
            control=u,
            running_cost=0.5 * ((y - target) ** 2 + 1e-4 * u**2) * dx,
            bcs=[self.domain.dirichlet(self.V, 0.0)],
            time=self.t,
            constraints=constraints,
            **{"initial": 0.0, "horizon": 1.0, "steps": 3} | options,
        )


def slsqp(problem, slacks, start=None, of_state=True):
    """The least cost with `slacks(x) >= 0`, which may read the state that x has just given."""
    functional = problem.reduced()
    start = functional.x0 if start is None else start
    size = abs(functional.value(start))

    def limited(x):
        functional.value(x)
        return np.atleast_1d(slacks(x)).copy()

    found = minimize(
        lambda x: functional.value(x) / size,
        start,
        jac=lambda x: functional.derivative(x) / size,
        bounds=list(zip(*functional.bounds)),
        constraints={"type": "ineq", "fun": limited if of_state else slacks},
        method="SLSQP",
        options={"maxiter": 300, "ftol": 1e-12},
    )
    return found.fun * size


def dense_optimum(H, g, G, room):
    """The x with `G x <= room` that minimizes a quadratic, and its multipliers, by the dual."""

    L = np.linalg.cholesky(H)
    B, c = np.linalg.solve(L, G.T), np.linalg.solve(L, g)
    # Lawson and Hanson's reduction of a least-distance problem to non-negative least squares.
    E = -np.vstack([B, room + B.T @ c])
    target = np.eye(len(E))[-1]
    weights, _ = nnls(E, target, maxiter=100 * len(room))
    multipliers = weights / (1 - E[-1] @ weights)
    return -np.linalg.solve(H, g + G.T @ multipliers), multipliers


def total_of(multiplier):
    """Over the points and the steps."""
    if isinstance(multiplier, fem.Function):
        owned = multiplier.x.array[: multiplier.x.index_map.size_local]
        return multiplier.function_space.mesh.comm.allreduce(owned.sum())
    return float(multiplier) if np.isscalar(multiplier) else sum(map(total_of, multiplier))


def peak(function):
    comm = function.function_space.mesh.comm
    return comm.allreduce(function.x.array.max(initial=-np.inf), MPI.MAX)


def assert_is_the_price_of(limit, problem, k=0, method=None):
    """The multiplier is what the cost falls by when the limit, a Constant, rises."""
    result, value = solve(problem, method), float(limit.value)
    costs, step = [], 1e-4 * abs(value)
    for limit.value in (value - step, value + step):
        costs.append(solve(problem, method).cost)
    limit.value, price = value, total_of(result.constraint_multipliers[k])
    assert abs(price * value) > 1e-3 * abs(result.cost)
    assert abs((costs[0] - costs[1]) / (2 * step) / price - 1) < 1e-3
    return result
