"""A globalized Newton method on an `Objective`, for every method that has a quadratic model.

Each iterate solves the state equation, so the line search sees the true cost. The Hessian is
shifted by the metric where it is not positive definite or the step was too long.

A fit takes the steps of Gauss and Newton for as long as each gains a fifth of the cost, and where
the true Hessian is indefinite. That is the rule of Fletcher and Xu, "Hybrid methods for nonlinear
least squares". Any other problem takes them only where the true Hessian is indefinite, as a shift
that cures its worst spot holds the step short everywhere.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.krylov import KrylovError
from fetiocp.objectives.continuation import NO_STATE
from fetiocp.objectives.objective import Objective
from fetiocp.optimizers.active_set import Unsettled, minimize_nonsmooth
from fetiocp.optimizers.convexity import negative_curvature, unpressed
from fetiocp.optimizers.models import Model
from fetiocp.optimizers.outcome import ROUND_OFF_LIMIT, Log, Outcome, round_off_limit, unlogged
from fetiocp.optimizers.trust import narrowed
from fetiocp.parallel import Array, anywhere, dot, norm

_LARGEST_SHIFT = 1e24
_LEAST_SHIFT = 1e-4  # where the cost may be flat, it keeps round-off from steering the control
_NARROWINGS = 4
_LONGEST = 64  # multiple of a shifted step
_GAIN = 2e-3  # a relative one, below which Gauss and Newton may be creeping off a saddle point
_CREEP = 1e-10  # a relative gain at which narrowed bounds are given up, as they may bar the way
_NOISE = 1e-13  # the part of the cost's terms below which a gain cannot be seen


def _next_shift(shift: float, length: float) -> float:
    """Lower the shift after a full step, and raise it after a shorter one."""
    if length == 1:
        return shift / 10 if shift > 0.1 else 0.0
    return max(10 * shift, 1.0) if length < 0.1 else 3 * shift


@dataclass
class Newton:
    """`model(gradient, error)` makes the quadratic model, given how far the optimum still is."""

    objective: Objective
    model: Callable[[Array, float], Model]
    log: Log = unlogged
    known_convex: Callable[[], bool] = lambda: False
    shift: float = 0.0
    iterations: int = 0  # of the Krylov method

    def run(self, rtol: float, limit: int) -> Outcome:
        objective = self.objective
        self.cost = objective.move(objective.x) + objective.nonsmooth.cost(objective.x)
        self._linearize()
        self._peak, self._far, self._exact = norm(objective.comm, objective.x), True, True
        self._is_gaining = True
        self._careful = bool(objective.fixed_parameters())
        for count in range(limit + 1):
            stationary = self.error <= rtol
            escape = self._escape(self.gradient, count) if stationary else None
            if stationary and escape is None:
                return Outcome(self.error)
            if count == limit:
                break
            before, previous, cost = self.iterations, self.error, self.cost
            length = self._search(*escape) if escape else self._step()
            if not length and stationary:  # the curvature was round-off
                return Outcome(self.error)
            self._far = self.cost < 0.8 * cost
            self._is_gaining = self.cost < cost - _GAIN * abs(cost)
            self._is_gaining &= length == 1 or self._far  # else their model fits badly
            self._careful &= self.cost < cost - _CREEP * abs(cost)
            self._drop_round_off()
            inner, error = self.iterations - before, self.error
            figures = {"cost": self.cost, "optimality": error, "step": length}
            self.log(lambda: objective.x, **figures, inner_iterations=inner)
            stalled = error > previous / 2 and self.cost >= cost - _NOISE * abs(cost)
            if (stalled or not length) and error <= round_off_limit(objective):
                rtol = error
            elif not length:
                return Outcome(
                    error,
                    f"No step lowers the cost, with the optimality at {error:.1e}. The state may "
                    "be near a turning point, as in buckling, or the forms not smooth (see "
                    "taylor_test). Start from another control, or raise the load in stages.",
                )
        return Outcome(
            self.error,
            f"After {limit} Newton steps the optimality is {self.error:.1e}. Raise max_iterations, "
            "start from a better control, or give the control cost a larger weight.",
        )

    def _cost(self, x: Array, persist: bool = False) -> float:
        return self.objective.move(x, persist) + self.objective.nonsmooth.cost(x)

    def _linearize(self) -> None:
        self.gradient = self.objective.gradient()
        self.error = self.objective.optimality(self.gradient)

    def _step(self) -> float:
        """Take a step of the model, shifted until one is accepted. Return its length."""
        refusals = 0
        while self.shift < _LARGEST_SHIFT and refusals < 4:
            length = self._try_step()
            if length:
                self.shift = _next_shift(self.shift, length)
                return length
            if length is not None:
                refusals, self.shift = refusals + 1, 100 * self.shift
            self.shift = max(10 * self.shift, 1.0)
        return 0.0

    def _try_step(self) -> float | None:
        """The length that the cost accepts, or None if no model gives a way down."""
        objective = self.objective
        if objective.system.is_fit:
            length = self._try_model(exact=not self._far)
            return self._try_model(exact=self._far) if length is None else length
        length = self._try_model(exact=True)
        may_help = self._is_gaining and not objective.quadratic
        if length is None and may_help and objective.regularized():
            return self._try_model(exact=False) or None  # its failure is no sign of a dead end
        return length

    def _try_model(self, exact: bool) -> float | None:
        objective, nonsmooth, self._exact = self.objective, self.objective.nonsmooth, exact
        try:
            with objective.using(self._exact):
                model, target = self._trusted_minimum()
        except (NegativeCurvature, SingularError, KrylovError, Unsettled):
            return None
        slope = dot(objective.comm, self.gradient, target - objective.x)
        slope += nonsmooth.cost(target) - nonsmooth.cost(objective.x)
        if not (self._exact or 0 < -slope <= 2.5 * abs(self.cost) or self.error <= ROUND_OFF_LIMIT):
            return None  # no sum of squares can fall so far
        unseen = abs(slope) <= _NOISE * (abs(self.cost) + objective.energy())
        if unseen and self._slide(target, model.step_to(target)):
            return 1.0
        if slope < 0 or unseen or self.error <= ROUND_OFF_LIMIT:
            return self._search(target, min(slope, 0.0), 0.0)
        return None

    def _trusted_minimum(self) -> tuple[Model, Array]:
        """The model and its minimum, within narrower bounds if parameters would go too far."""
        objective, terms = self.objective, self.objective.nonsmooth
        found = self._minimum()
        try:
            for _ in range(_NARROWINGS if self._careful else 0):
                if (narrower := narrowed(objective, found[1])) is None:
                    break
                objective.nonsmooth = narrower
                found = self._minimum()
        finally:
            objective.nonsmooth = terms
        return found

    def _minimum(self) -> tuple[Model, Array]:
        model = self.model(self.gradient, self.error)
        shift = max(self.shift, 0.0 if self.objective.regularized() else _LEAST_SHIFT)
        try:
            return model, minimize_nonsmooth(model, shift, 100)
        finally:
            self.iterations += model.iterations

    def _slide(self, target: Array, step: Array) -> bool:
        """Take a step whose gain the cost cannot show, if the optimality shows it."""
        objective, x = self.objective, self.objective.x
        if (gradient := objective.slide(target, step)) is None:
            return False
        if (error := objective.optimality(gradient)) < self.error / 2:
            self.gradient, self.error = gradient, error
            return True
        self.cost = self._cost(x)
        return False

    def _search(self, target: Array, slope: float, curvature: float) -> float:
        """Armijo's rule on the way to `target`. Without success, go back and return zero."""
        x, clip = self.objective.x, self.objective.nonsmooth.clip
        go_back = self.objective.bookmark()
        slack = (-1e-10 if curvature else 1e-12) * abs(self.cost)  # an escape must gain for certain
        for length in 0.5 ** np.arange(30 if curvature else 10):
            try:
                cost = self._cost(clip(target if length == 1 else x + length * (target - x)))
            except NO_STATE:
                continue
            predicted = length * slope + length**2 * curvature / 2
            if cost < self.cost + 1e-4 * predicted + slack or cost == self.cost == 0:
                self.cost = cost
                if length == 1 and self.shift:
                    self._extend(x, target - x)
                break
            go_back()
        else:
            length = 0.0
            self.objective.move(x)
        self._linearize()
        return float(length)

    def _extend(self, x: Array, step: Array) -> None:
        """Double a step while the cost falls. A shift against concavity holds it short."""
        clip, length = self.objective.nonsmooth.clip, 1
        with contextlib.suppress(*NO_STATE):
            while length < _LONGEST:
                go_back = self.objective.bookmark()
                if not (cost := self._cost(clip(x + 2 * length * step))) < self.cost:
                    go_back()
                    break
                self.cost, length = cost, 2 * length
        self.cost = self._cost(clip(x + length * step), persist=True)

    def _drop_round_off(self) -> None:
        """Try zero for a control that has become the round-off of an earlier one.

        If the optimum is zero altogether, no other point has a small relative residual.
        """
        x = self.objective.x
        size = norm(self.objective.comm, x)
        self._peak = max(self._peak, size)
        if 0 < size < 1e-12 * self._peak and self.error > ROUND_OFF_LIMIT:
            self._peak, zero = size, self.objective.nonsmooth.clip(0 * x)
            with contextlib.suppress(*NO_STATE):
                cost = self._cost(zero)
                self.cost = cost if cost <= self.cost else self._cost(x)
                self._linearize()

    def _escape(self, gradient: Array, count: int) -> tuple[Array, float, float] | None:
        """At a stationary point, a way down along negative curvature, if there is one."""
        objective, terms, x = self.objective, self.objective.nonsmooth, self.objective.x
        free, loose = terms.smooth_at(x), unpressed(objective, gradient)
        searches = [free | loose, free] if anywhere(objective.comm, loose) else [free]
        if count and self._exact and not self.shift and self.known_convex() and len(searches) == 1:
            return None
        for unknowns in searches:
            if (found := negative_curvature(objective, unknowns)) is None:
                return None
            direction = found.direction
            assert direction is not None
            if -found.curvature < 1e-8 * dot(
                objective.comm, direction, objective.metric(direction)
            ):
                return None  # the round-off of a flat direction
            length = np.sqrt((abs(self.cost) or 1.0) / -found.curvature)
            for sign in (1, -1):
                step = terms.clip(x + sign * length * direction) - x
                if (curvature := dot(objective.comm, step, objective.hessian(step))) < 0:
                    return x + step, 0.0, curvature
        return None
