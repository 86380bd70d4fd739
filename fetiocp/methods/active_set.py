"""Semismooth Newton, as a primal-dual active-set method, for bounds and an L1 term.

The model is its metric R plus a convex rest. With the rest linearized at a point, what is left can
be minimized without solving any equation. That prediction tells which unknowns to hold, at a bound
or at zero, and the model is then minimized over the others.

This is Newton's method on the dual problem, which is convex and differentiable. So a line search on
the dual, which needs no further solve, keeps it from cycling. Where the search takes short steps,
as for a small alpha, the metric's weight is raised and then brought down by continuation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fetiocp.errors import ConvergenceError, SingularError
from fetiocp.methods.models import Model
from fetiocp.parallel import Array, Mask, anywhere, dot, largest, total
from fetiocp.problems.objective import Objective

_NOISE = 1e-11
_EASY = 25.0  # how much stiffer than the metric the rest may be, for steps to be long


class Unsettled(ConvergenceError):
    """The active set kept changing. `result` is an admissible point."""


@dataclass(frozen=True)
class Pair:
    """A point, and the model's gradient there without any shift."""

    point: Array
    gradient: Array

    def towards(self, other: "Pair", t: float) -> "Pair":
        return Pair(
            self.point + t * (other.point - self.point),
            self.gradient + t * (other.gradient - self.gradient),
        )


def minimize_nonsmooth(
    model: Model, shift: float, limit: int, log: Callable[..., None] = lambda **_: None
) -> Array:
    """Minimize a model with its objective's bounds and L1 term, and return the new point."""
    x, nonsmooth = model.objective.x, model.objective.nonsmooth
    if not nonsmooth.present():
        model.minimize(np.ones(len(x), bool), x, np.zeros(len(x)), shift)
        return x + model.step
    dual, pair = _Dual(model.objective), Pair(x, model.slope)
    continuation, continued = 0.0, False
    for count in range(limit):
        dual.shift = shift + continuation
        held = dual.predict(pair)
        free, sign = nonsmooth.smooth_at(held), np.sign(held)
        try:
            model.minimize(free, held - x, nonsmooth.price * sign * free, dual.shift)
        except SingularError:  # as when only the control can balance a pure Neumann problem
            if not anywhere(model.comm, ~free):
                raise
            if count:
                continuation, continued = max(3 * continuation, 10.0), True
                continue
            free, sign = nonsmooth.lower < nonsmooth.upper, np.where(sign, sign, 1.0)
            model.minimize(free, held - x, nonsmooth.price * sign * free, dual.shift)
        new = Pair(np.where(free, x + model.step, held), model.slope)
        faults = dual.faults(new, free, sign, model.tolerance)
        length, stiffness = dual.line_search(pair, new) if count and faults else (1.0, 0.0)
        model.objective.pending = lambda: model.step
        log(active=total(model.comm, ~free), faults=faults, step=length, continuation=continuation)
        model.objective.pending = None
        if not faults and not continuation:
            return nonsmooth.clip(new.point)
        pair = pair.towards(new, length)
        if continuation and length > 0.8:
            continuation = continuation / 10 if continuation > 10 * (1 + shift) else 0.0
        elif not continued and length < 0.5 and stiffness > 4 * _EASY * (1 + shift):
            continuation, continued = stiffness / _EASY, True
    raise Unsettled(
        f"The active set still changes after {limit} steps. Raise max_iterations, or give the "
        "control cost a larger weight.",
        nonsmooth.clip(pair.point),
    )


class _Dual:
    """The work on a model that needs only its metric. `shift` times that is added to it."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._terms, self.shift = objective, objective.nonsmooth, 0.0
        self._diagonal, self._exact = objective.metric_diagonal()

    def predict(self, pair: Pair) -> Array:
        """Minimize the linearized model: at once for a diagonal metric, else by prox steps."""
        weight, gradient = 1 + self.shift, self._gradient(pair)
        D = weight * self._diagonal
        x = ahead = self._terms.prox(pair.point - gradient / D, D)
        for _ in range(0 if self._exact else 20):
            slope = gradient + weight * self._objective.metric(ahead - pair.point)
            x, before = self._terms.prox(ahead - slope / D, D), x
            ahead = x + 0.4 * (x - before)
        return x

    def faults(self, pair: Pair, free: Mask, sign: Array, tolerance: float) -> float:
        """How many free unknowns have left their range, and held ones are pulled away."""
        terms, x, gradient = self._terms, pair.point, self._gradient(pair)
        excess = np.maximum(abs(x - terms.clip(x)), -sign * x * (terms.price > 0))
        pull, D = abs(terms.violation(x, gradient)), self._diagonal
        if total(terms.comm, np.where(free, excess**2 * D, pull**2 / D)) <= tolerance**2:
            return 0.0
        strayed = excess > _NOISE * largest(terms.comm, abs(x))
        pulled = pull > _NOISE * largest(terms.comm, abs(gradient))
        return total(terms.comm, np.where(free, strayed, pulled))

    def line_search(self, old: Pair, new: Pair) -> tuple[float, float]:
        """Where the dual is lowest between two pairs, and how stiff the rest is along there."""
        comm, change = self._terms.comm, new.point - old.point
        rest = (new.gradient - old.gradient - self._objective.metric(change)) * self._terms.applies
        curvature = dot(comm, rest, change)

        def slope(t: float) -> float:
            pair = old.towards(new, t)
            return dot(comm, rest, pair.point - self.predict(pair))

        if curvature <= 0 or slope(1.0) <= 0 or slope(0.0) >= 0:
            return 1.0, 0.0
        low, high = 0.0, 1.0
        while high - low > 0.02 * high > 1e-14:
            middle = (low + high) / 2 if low else high / 8
            low, high = (middle, high) if slope(middle) < 0 else (low, middle)
        return high, dot(comm, rest, rest / self._diagonal) / curvature

    def _gradient(self, pair: Pair) -> Array:
        if not self.shift:
            return pair.gradient
        return pair.gradient + self.shift * self._objective.metric(pair.point - self._objective.x)
