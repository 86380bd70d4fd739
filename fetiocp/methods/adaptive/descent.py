"""The descent maps A_{h,N}. Each moves a `Level` to a better control, or leaves it where it is."""

from collections.abc import Callable

import numpy as np

from fetiocp.linalg.cg import NegativeCurvature, conjugate_gradients
from fetiocp.methods.adaptive.level import Level
from fetiocp.parallel import Array, dot

_MOST_ITERATIONS = 500


def _newton_step(
    level: Level, negligible: float, enough: Callable[[list[float]], bool]
) -> tuple[Array, float]:
    """CG on the quadratic model, until what it leaves is `negligible` or its gains are `enough`.

    What it leaves is at most half the squared residual in the regularization's norm. Where there is
    little or none, the gain of the last three quarters of the iterations stands in for that bound.
    Returns the step and its gain.
    """
    objective, gains, sizes = level.objective, [], []
    regular = all(gram.regularizes for gram in objective.grams.values())
    free = np.ones(len(level.gradient), bool)

    def done(iterations: int, size: float, gain: float) -> bool:
        gains.append(gain)
        small = max(negligible, 1e-3 * gain)
        sizes.append(size)
        settled = iterations >= 32 and gain - gains[iterations // 4] <= small
        bounded = iterations > 0 and (size**2 / 2 <= small if regular else size <= 1e-13 * sizes[0])
        return bounded or settled or enough(gains) or iterations == _MOST_ITERATIONS

    def precondition(residual: Array) -> Array:
        return objective.precondition(residual, free)

    keep = int(2e7 * objective.comm.size / max(objective.comm.allreduce(len(free)), 1))
    try:
        step, _ = conjugate_gradients(
            objective.comm, objective.hessian, precondition, -level.gradient, done, keep
        )
        return step, gains[-1]
    except NegativeCurvature as found:
        if len(gains) > 1:
            return _newton_step(level, negligible, lambda so_far: len(so_far) == len(gains))
        assert found.direction is not None
        slope = dot(objective.comm, level.gradient, found.direction)
        return found.direction * slope / (found.curvature or -1.0), np.inf


def can_gain(level: Level, amount: float) -> bool:
    """Whether the cost can still fall by `amount`, which a slow descent does not reveal."""
    return _newton_step(level, amount, lambda gains: gains[-1] > amount)[1] > amount


class Descent:
    """`kind` is "newton", or steepest descent in L2 with "exact" or "armijo" steps."""

    def __init__(self, kind: str) -> None:
        self._kind, self._length = kind, 0.0
        self.is_newton = kind == "newton"

    def __call__(self, level: Level, negligible: float) -> float:
        """Take one step, and return how far the cost fell. A `negligible` gain may be left."""
        objective, gradient, comm = level.objective, level.gradient, level.objective.comm
        if self.is_newton:
            (direction, gain), length = _newton_step(level, negligible, lambda _: False), 1.0
            if gain < 1e-6 * negligible:  # such a step fits round-off, and may be huge
                return 0.0
        else:
            direction, length = -objective.riesz(gradient), 2 * self._length
        if not (slope := dot(comm, gradient, direction)) < 0:
            return 0.0
        if self._kind == "exact" or not length:
            length = -slope / (abs(objective.curvature(direction)) or 1.0)
        cost, tries = level.cost, 3 if objective.quadratic and self._kind != "armijo" else 12
        self._length = length * level.search(length * direction, length * slope, tries)
        return max(cost - level.cost, 0.0) if self._length else 0.0
