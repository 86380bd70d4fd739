"""A quadratic model that is minimized in the control alone."""

from collections.abc import Callable

import numpy as np

from fetiocp.linalg.cg import Until, conjugate_gradients
from fetiocp.objectives.objective import Objective
from fetiocp.optimizers.models import Model, Task
from fetiocp.parallel import Array, anywhere, induced_norm, largest

INNER_LIMIT = 5000
"""Iterations of CG for one Newton step or active set."""

_SKETCH = 1e-2  # the fall of the residual, from which on a sketch may end
_BLUR = 0.3  # how far what is left may move the next prediction, relative to the step
_KEPT = 2**27  # bytes for the residuals that CG holds orthogonal


class KrylovModel(Model[Objective]):
    """Minimizes by conjugate gradients, each a solve for a state and one for an adjoint.

    All tasks stop at `rtol` times the largest first residual so far. After each iteration,
    `monitor` gets the latest point, the relative residual, and how far the model has fallen.
    """

    starts_solved = True

    def __init__(
        self,
        objective: Objective,
        gradient: Array,
        rtol: float,
        limit: int = INNER_LIMIT,
        monitor: Callable[[Callable[[], Array], float, float], None] | None = None,
    ) -> None:
        super().__init__(objective, gradient)
        self._rtol, self._limit, self._monitor, self._first = rtol, limit, monitor, 0.0

    def take_over(self, step: Array) -> None:
        self.step, self.slope = step, self.slope + self.objective.hessian(step - self.step)

    def sketch(self, task: Task) -> bool:
        return self._solve(task, _SKETCH)

    def _solve(self, task: Task, loosest: float) -> bool:
        objective, free, barrier = self.objective, task.free, task.barrier
        if anywhere(self.comm, (task.held != self.step) & ~free):
            move = np.where(free, 0.0, task.held - self.step)
            self.step, self.slope = self.step + move, self.slope + objective.hessian(move)

        def operator(v: Array) -> Array:
            product = objective.hessian(v)
            if task.shift:
                product += task.shift * objective.metric(v)
            if barrier:
                product += barrier.weights * v
            return product

        def precondition(residual: Array) -> Array:
            if not barrier:
                return objective.precondition(residual, free)
            damping = (1 + barrier.weights / objective.metric_diagonal()[0]) ** -0.5
            return damping * objective.precondition(damping * residual, free)

        if barrier:
            stop = Until(1e-12, self._limit, task.ceiling)
        else:
            stop = Until(self._rtol, self._limit, self._rtol * self._first, task.ceiling)
        rhs, change = -self.slope - self.added_slope(task), np.zeros(len(free))
        keep, is_cut_short = self._kept_residuals(), False

        def done(iterations: int, size: float, fallen: float) -> bool:
            nonlocal is_cut_short
            if iterations and self._monitor:
                self._monitor(lambda: objective.x + self.step + change, size / stop.first, fallen)
            if stop(iterations, size, fallen):
                return True
            if iterations and loosest:
                is_cut_short = self._is_sketched(task, change, size, loosest * stop.first)
            if not is_cut_short:
                self.check_allowance(iterations)
            return is_cut_short

        try:
            _, rest = conjugate_gradients(
                self.comm, operator, precondition, rhs, done, keep, change
            )
        finally:
            self.iterations += stop.iterations
        self.step, self.tolerance = self.step + change, stop.tolerance
        self.converged = stop.iterations < self._limit
        self.stiffness = max(self.stiffness, stop.stiffness)
        if keep and objective.nonsmooth.present():  # a residual that is held orthogonal drifts
            self.slope = self.slope + objective.hessian(change)
        else:
            self.slope = -rest - self.added_slope(task)
        self._first = self._first if barrier else max(self._first, stop.first)
        return not is_cut_short

    def _is_sketched(self, task: Task, change: Array, size: float, enough: float) -> bool:
        """For a cheap control, the first residual is far larger than the step that it leads to.

        A small part of it would still mislead the prediction, and the sets would creep.
        """
        if task.gives_up and task.gives_up(self.step + change):
            return True
        if task.is_rough or not size < enough:
            return size < enough
        length = induced_norm(self.comm, change, self.objective.metric(change))
        return size < _BLUR * (1 + task.shift) * length

    def _kept_residuals(self) -> int:
        """Readings and limits give large eigenvalues, which round-off has CG find again."""
        if not (self.objective.system.is_fit or self.objective.system.constraints):
            return 0
        return int(min(_KEPT / largest(self.comm, 16 * len(self.step), 1), 500))
