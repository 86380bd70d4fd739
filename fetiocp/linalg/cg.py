"""Iterations for positive definite operators that are given as functions."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fetiocp.parallel import Array, dot

type Operator = Callable[[Array], Array]


class NegativeCurvature(ArithmeticError):
    """The operator is not positive definite. `direction` shows it, if one is known."""

    def __init__(self, direction: Array | None = None, curvature: float = 0.0) -> None:
        self.direction, self.curvature = direction, curvature


def conjugate_gradients(
    comm: MPI.Comm,
    operator: Operator,
    preconditioner: Operator,
    rhs: Array,
    done: Callable[[int, float, float], bool],
    keep: int = 0,
    x: Array | None = None,
) -> tuple[Array, Array]:
    """Return x and `rhs - operator(x)`, which overwrites `rhs`, once `done` says so.

    `done` gets the iterations, the preconditioned norm of the residual, and how far the quadratic
    has fallen. Unlike PETSc's CG this gives the direction of negative curvature and the whole
    residual, and the preconditioner may be zero on unknowns that are to stay zero. The first `keep`
    residuals are stored, to hold the later ones orthogonal on ill-posed problems. A zero array
    given as `x` holds the iterates.
    """
    x, residual, direction = np.zeros(len(rhs)) if x is None else x, rhs, np.zeros(len(rhs))
    iterations, previous, least, fallen, stiffest = 0, np.inf, np.inf, 0.0, 0.0
    kept: list[tuple[Array, Array]] = []
    while True:
        for known, solved in kept:
            residual -= dot(comm, solved, residual) * known
        z = preconditioner(residual)
        size = max(dot(comm, residual, z), 0.0)
        if done(iterations, np.sqrt(size), fallen) or not 0 < size < 1e30 * least:  # or it diverges
            return x, residual
        least = min(least, size)
        if len(kept) < keep:
            kept.append((residual / np.sqrt(size), z / np.sqrt(size)))
        direction *= size / previous
        direction += z
        del z
        product = operator(direction)
        curvature = dot(comm, direction, product)
        if abs(curvature) < 1e-14 * stiffest * size:  # a direction that the operator does not see
            return x, residual
        stiffest = max(stiffest, curvature / size)
        if not curvature > 0:
            raise NegativeCurvature(direction, curvature)
        x += size / curvature * direction
        residual -= size / curvature * product
        del product
        iterations, previous, fallen = iterations + 1, size, fallen + size / curvature * size / 2


class Until:
    """Stops CG at a relative or an absolute tolerance, or at a limit. Counts its iterations.

    `ceiling` caps the tolerance.
    `stiffness` is the largest curvature along CG's directions, relative to the preconditioner's.
    """

    def __init__(self, rtol: float, limit: int, atol: float = 0.0, ceiling: float = np.inf) -> None:
        self._rtol, self._atol, self.limit = rtol, atol, limit
        self.iterations, self.first, self.tolerance = 0, 0.0, 0.0
        self._ceiling, self.stiffness, self._last = ceiling, 0.0, (0.0, 0.0)

    def __call__(self, iterations: int, size: float, fallen: float) -> bool:
        self.iterations, self.first = iterations, self.first if iterations else size
        if gain := fallen - self._last[1]:
            self.stiffness = max(self.stiffness, self._last[0] ** 2 / (2 * gain))
        self._last = (size, fallen)
        self.tolerance = max(self._rtol * self.first, self._atol)
        self.tolerance = min(self.tolerance, max(self._ceiling, 1e-14 * self.first))
        return size <= self.tolerance or iterations >= self.limit


def chebyshev(operator: Operator, weights: Array, rhs: Array, low: float, degree: int) -> Array:
    """A fixed, positive definite approximation to `inv(operator) @ rhs`.

    It is best where the eigenvalues of `weights * operator` lie in [low, 1]. None may exceed 1.
    PETSc's own would need a shell matrix and a solver to be made and freed for these few products.
    """
    centre, radius = (1 + low) / 2, (1 - low) / 2
    step = weights * rhs / centre
    x, ratio = step, radius / centre
    for _ in range(degree - 1):
        rhs = rhs - operator(step)
        ratio, previous = 1 / (2 * centre / radius - ratio), ratio
        step = ratio * previous * step + 2 * ratio / radius * weights * rhs
        x = x + step
    return x
