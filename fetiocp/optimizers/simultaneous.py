"""Newton's method on state, adjoint and control together, which solves no state equation.

No iterate need satisfy the state equation, so the cost cannot judge a step. The steps must shrink
instead, the Hessian look convex, and the end cost no more than the start. Where they do not, the
caller goes back to the start and takes the feasible steps of `newton.py`.
"""

import contextlib
from dataclasses import dataclass

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.linalg.blocks import ADJOINT, Fields
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.krylov import KrylovError
from fetiocp.objectives.continuation import NO_STATE
from fetiocp.objectives.full import FullSpace
from fetiocp.optimizers.active_set import Unsettled
from fetiocp.optimizers.convexity import is_strict_minimum, unpressed
from fetiocp.optimizers.kkt import KKT
from fetiocp.optimizers.kkt_model import KKTModel
from fetiocp.optimizers.moving_walls import MovingWalls
from fetiocp.optimizers.outcome import Log, round_off_limit
from fetiocp.optimizers.step_sets import MovingSet, SettledSet, StepSets
from fetiocp.parallel import Array, dot, norm

_KEEP = 1e-3  # how far, relatively, the point may move before the Hessian is assembled again
_LOOSEST = 1e-2  # the reduction of a linear solve far from the optimum
_RISE = 0.02  # of the first point's cost, which its rough state may explain


class NotContracting(ArithmeticError):
    """The start is too far from a minimum for steps without a line search."""


_FAILURES = (NotContracting, NegativeCurvature, SingularError, KrylovError, Unsettled, *NO_STATE)


@dataclass
class Simultaneous:
    """`steps` counts those that were taken, and `error` is the optimality after them."""

    objective: FullSpace
    kkt: KKT
    log: Log
    steps: int = 0
    error: float = np.inf

    def run(self, rtol: float, limit: int) -> bool:
        """Whether it ends at a minimum. If not, a feasible method can go on from where it ends."""
        objective, walls = self.objective, MovingWalls(self.objective)
        # Other forms may be undefined beyond the bounds.
        may_move = objective.nonsmooth.present() and objective.system.has_quadratic_lagrangian
        if walls and may_move and self._attempt(rtol, limit, walls, MovingSet()):
            return True
        return self._attempt(rtol, limit - self.steps, walls, SettledSet())

    def _attempt(self, rtol: float, limit: int, walls: MovingWalls, sets: StepSets) -> bool:
        objective, start = self.objective, self.objective.fields
        with contextlib.suppress(*_FAILURES):
            gradient = objective.packing.join(self._iterate(rtol, limit, walls, sets))
            free = objective.nonsmooth.smooth_at(objective.x) | unpressed(objective, gradient)
            masks = objective.free | objective.packing.split(free)
            self.kkt.factorize(objective.matrix, masks)  # mostly done already
            if is_strict_minimum(objective, free, self.kkt):
                return True
            start = objective.fields
        walls.undo()
        objective.restore(start)
        return False

    def _iterate(self, rtol: float, limit: int, walls: MovingWalls, sets: StepSets) -> Fields:
        """Return the residuals at the end. Steps with a kept Hessian share a row of the history."""
        objective, drift, counted = self.objective, 0.0, self.kkt.iterations
        x = objective.first_point()
        walls.begin()
        residuals, self.error = objective.evaluate(x, renew=True)
        ceiling = self._ceiling()
        changes: list[float] = []
        indefinite = 0  # how many of the latest Hessians were so, in a row
        worst, stalled = self.error, False  # `worst` has the error in the cost too
        while (worst > rtol and not stalled) or not sets.is_settled:
            previous, fresh = self.error, not drift
            reduction = max(min(_LOOSEST, previous), 0.05 * rtol / worst)
            x, exact, change = self._followed_step(residuals, reduction, walls, sets)
            del residuals
            changes.append(change)
            indefinite = 0 if exact else indefinite + 1
            if len(changes) > limit or not _shrinks(changes, indefinite):
                raise NotContracting
            drift += changes[-1]
            renew = drift > _KEEP or not exact or not (fresh or changes[-1] < changes[-2] / 10)
            residuals, self.error = objective.evaluate(x, renew)
            cost = self._cost()
            worst = max(self.error, min(objective.cost_error(residuals, cost), 100 * self.error))
            stalled = fresh and exact and previous / 2 < self.error <= round_off_limit(objective)
            if fresh or renew or worst <= rtol:
                cost += dot(objective.comm, x[ADJOINT], residuals[ADJOINT])  # as if feasible
                figures = {"cost": cost, "optimality": self.error, "step": 1.0}
                inner, counted = self.kkt.iterations - counted, self.kkt.iterations
                self.log(self._latest, **figures, inner_iterations=inner)
                self.steps += 1
            drift = 0.0 if renew else drift
        if changes and cost > ceiling:
            raise NotContracting  # it has leapt to a poor minimum, as on another branch
        return residuals

    def _cost(self) -> float:
        return self.objective.smooth_cost() + self.objective.nonsmooth.cost(self.objective.x)

    def _ceiling(self) -> float:
        """At the first point, the most that the end may cost."""
        if not self.objective.starts_feasible():
            return np.inf
        cost = self._cost()
        return cost + _RISE * abs(cost)

    def _latest(self) -> Array:
        return self.objective.nonsmooth.clip(self.objective.x)

    def _followed_step(
        self, residuals: Fields, reduction: float, walls: MovingWalls, sets: StepSets
    ) -> tuple[Fields, bool, float]:
        """A `_step` that the walls follow, and its `_distance`."""
        old = self.objective.fields
        while True:
            scales = self.objective.scales()
            x, exact = self._step(residuals, reduction, sets)
            if walls.follow(x, change := self._distance(x, scales)):
                return x, exact, change
            sets.undo()
            residuals, _ = self.objective.evaluate(old)

    def _step(self, residuals: Fields, reduction: float, sets: StepSets) -> tuple[Fields, bool]:
        """The next point, and whether it is Newton's. Else it is that of Gauss and Newton."""

        def minimum_of_model() -> Fields:
            model = KKTModel(self.objective, residuals, self.kkt, reduction, self.error > 1e-2)
            return model.fields_at(sets.step(model))

        with contextlib.suppress(NegativeCurvature):
            return minimum_of_model(), True
        self.objective.linearize_without_adjoint()
        return minimum_of_model(), False

    def _distance(self, x: Fields, scales: Fields) -> float:
        """The largest relative change in the state or a control, whatever the components' units."""
        old, comm = self.objective.fields, self.objective.comm
        changes = []
        for i in x.keys() - {ADJOINT}:
            new, before = (
                np.divide(y[i], scales[i], where=scales[i] > 0, out=0 * y[i]) for y in (x, old)
            )
            changes.append(
                norm(comm, new - before) / (max(norm(comm, new), norm(comm, before)) or 1.0)
            )
        return max(changes)


def _shrinks(changes: list[float], indefinite: int) -> bool:
    """Long and short steps may alternate, as the short ones mend the state equation.

    A run of `indefinite` ones must do better than that, as it may go round in circles.
    """
    if indefinite >= 4:
        return changes[-1] < changes[-4] / 2
    return len(changes) <= 3 or changes[-1] < 1.2 * max(changes[-4:-1])
