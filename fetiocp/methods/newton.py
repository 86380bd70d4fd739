"""A globalized Newton method on an `Objective`, for every method that has a quadratic model.

Each iterate solves the state equation, so the line search sees the true cost. The Hessian is
shifted by the metric where it is not positive definite or the step was too long.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.linalg.cg import NegativeCurvature, Until, conjugate_gradients
from fetiocp.linalg.krylov import KrylovError
from fetiocp.methods.active_set import Unsettled, minimize_nonsmooth
from fetiocp.methods.method import ROUND_OFF_LIMIT, Outcome
from fetiocp.methods.models import Model
from fetiocp.parallel import Array, Mask, anywhere, dot, largest
from fetiocp.problems.assembler import NotFinite
from fetiocp.problems.objective import Objective
from fetiocp.problems.state import SingularState, StateError

_LARGEST_SHIFT = 1e24


@dataclass
class Newton:
    """`model(gradient, error)` makes the quadratic model, given how far the optimum still is."""

    objective: Objective
    model: Callable[[Array, float], Model]
    log: Callable[..., None] = lambda **_: None
    known_convex: Callable[[], bool] = lambda: False
    shift: float = 0.0
    iterations: int = 0  # of the Krylov method

    def run(self, rtol: float, limit: int, second_order: bool = True) -> Outcome:
        objective = self.objective
        self.cost = self._cost(objective.x)
        gradient = objective.gradient()
        error = objective.optimality(gradient)
        for count in range(limit + 1):
            stationary = error <= rtol
            escape = self._escape(gradient, count) if stationary and second_order else None
            if stationary and escape is None:
                return Outcome(error)
            if count == limit:
                break
            before, previous, cost = self.iterations, error, self.cost
            length = self._search(*escape) if escape else self._step(gradient, error)
            gradient = objective.gradient()
            error = objective.optimality(gradient)
            if not length and stationary:  # the curvature was round-off
                return Outcome(error)
            inner = self.iterations - before
            self.log(cost=self.cost, optimality=error, step=length, inner_iterations=inner)
            stalled = error > previous / 2 and self.cost >= cost - 1e-13 * abs(cost)
            if (stalled or not length) and error <= ROUND_OFF_LIMIT:
                rtol = error
            elif not length:
                return Outcome(
                    error,
                    f"No step lowers the cost, with the optimality at {error:.1e}. The state may "
                    "be near a turning point, as in buckling, or the forms not smooth (see "
                    "taylor_test). Start from another control, or raise the load in stages.",
                )
        return Outcome(
            error,
            f"After {limit} Newton steps the optimality is {error:.1e}. Raise max_iterations, "
            "start from a better control, or give the control cost a larger weight.",
        )

    def _cost(self, x: Array) -> float:
        return self.objective.move(x) + self.objective.nonsmooth.cost(x)

    def _step(self, gradient: Array, error: float) -> float:
        """Take a step of the model, shifted until one is accepted. Return its length."""
        objective, nonsmooth = self.objective, self.objective.nonsmooth
        x, refusals = objective.x, 0
        while self.shift < _LARGEST_SHIFT and refusals < 4:
            model = self.model(gradient, error)
            try:
                target = minimize_nonsmooth(model, self.shift, 100)
            except (NegativeCurvature, SingularError, KrylovError, Unsettled):
                target = None
            self.iterations += model.iterations
            if target is not None:
                slope = dot(objective.comm, gradient, target - x)
                slope += nonsmooth.cost(target) - nonsmooth.cost(x)
                if slope <= 1e-14 * abs(self.cost) or error <= ROUND_OFF_LIMIT:
                    if length := self._search(target, min(slope, 0.0), 0.0):
                        if length == 1:
                            self.shift = self.shift / 10 if self.shift > 0.1 else 0.0
                        elif length < 0.1:
                            self.shift = max(10 * self.shift, 1.0)
                        return length
                    refusals += 1
                    self.shift *= 100
                    objective.gradient()
            self.shift = max(10 * self.shift, 1.0)
        return 0.0

    def _search(self, target: Array, slope: float, curvature: float) -> float:
        """Armijo's rule on the way to `target`. Without success, go back and return zero."""
        x, clip = self.objective.x, self.objective.nonsmooth.clip
        slack = 0.0 if curvature else 1e-12 * abs(self.cost)
        for length in 0.5 ** np.arange(30 if curvature else 10):
            try:
                cost = self._cost(clip(target if length == 1 else x + length * (target - x)))
            except (StateError, NotFinite, SingularState):
                continue
            predicted = length * slope + length**2 * curvature / 2
            if cost < self.cost + 1e-4 * predicted + slack or cost == self.cost == 0:
                self.cost = cost
                return float(length)
        self._cost(x)
        return 0.0

    def _escape(self, gradient: Array, count: int) -> tuple[Array, float, float] | None:
        """At a stationary point, a way down along negative curvature, if there is one."""
        objective, terms, x = self.objective, self.objective.nonsmooth, self.objective.x
        free = terms.smooth_at(x)
        slack = abs(abs(gradient) - terms.price) <= 1e-9 * largest(objective.comm, abs(gradient))
        loose = slack & ~free & (terms.lower < terms.upper)  # at a bound, but not pressed on it
        searches = [free | loose, free] if anywhere(objective.comm, loose) else [free]
        if count and not self.shift and self.known_convex() and len(searches) == 1:
            return None
        for unknowns in searches:
            if (found := negative_curvature(objective, unknowns)) is None:
                return None
            length = np.sqrt((abs(self.cost) or 1.0) / -found.curvature)
            for sign in (1, -1):
                step = terms.clip(x + sign * length * found.direction) - x
                if (curvature := dot(objective.comm, step, objective.hessian(step))) < 0:
                    return x + step, 0.0, curvature
        return None


def negative_curvature(objective: Objective, free: Mask) -> Any:
    """The `NegativeCurvature` of a direction among the `free` unknowns, or None if there is none.

    CG cannot converge on a general right-hand side without meeting one, if there is one.
    """
    try:
        conjugate_gradients(
            objective.comm,
            objective.hessian,
            lambda residual: objective.precondition(residual, free),
            objective.metric(objective.probe()),
            Until(1e-5, 200),
        )
    except NegativeCurvature as found:
        return found if found.curvature < 0 else None
    return None


def require_convexity(objective: Objective) -> None:
    """Raise `NegativeCurvature` unless a quadratic objective is convex."""
    everything = np.ones(len(objective.x), bool)
    if not objective.plainly_convex() and (found := negative_curvature(objective, everything)):
        raise found
