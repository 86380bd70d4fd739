"""Quadratic models of the cost in the control, which the active-set method minimizes."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fetiocp.linalg.blocks import Fields
from fetiocp.linalg.cg import NegativeCurvature, Until, conjugate_gradients
from fetiocp.linalg.krylov import KrylovError
from fetiocp.objectives.full import FullSpace
from fetiocp.objectives.objective import ControlSpace, Objective
from fetiocp.optimizers.kkt import KKT
from fetiocp.parallel import Array, Mask, anywhere, induced_norm, largest, norm

_SKETCH = 1e-3
_TAUT = 1e6  # the stiffness that a penalty counts for, where clipping a control would strain it
_DIVERGED = 1e50  # a growth of the residual that no barrier explains
_KEPT = 2**27  # bytes for the residuals that CG holds orthogonal


@dataclass(frozen=True, eq=False)
class Barrier:
    """The term `sum(weights * (d - centre)**2) / 2`."""

    weights: Array
    centre: Array


@dataclass(frozen=True, eq=False)
class Task:
    """Minimize the model plus `price' d` and a `barrier` over `free`, with d = `held` elsewhere.

    `shift` times the metric R is added to the Hessian. In R's dual norm, an iterative solver leaves
    a gradient of at most `ceiling`. With a barrier, that is its whole test.
    """

    free: Mask
    held: Array
    price: Array
    shift: float
    ceiling: float = np.inf
    barrier: Barrier | None = None


class Model[O: ControlSpace](ABC):
    """`g' d + d' H d / 2` for steps d from the objective's point.

    Attributes:
        step: The current d.
        slope: The gradient `g + H d` there.
        tolerance: How large a gradient the last `minimize` may have left, in R's dual norm.
        stiffness: The largest ratio of H to R that was seen, where `tolerance` is not zero.
        iterations: Krylov iterations so far.
        converged: Whether the last `minimize` ended before its limit.
        is_touchy: Whether `slope` says nothing of the active set but after an accurate solve.
    """

    def __init__(self, objective: O, gradient: Array) -> None:
        self.objective, self.comm = objective, objective.comm
        self.step, self.slope = np.zeros(len(gradient)), gradient
        self.tolerance, self.stiffness, self.iterations = 0.0, 1.0, 0
        self.converged, self.is_touchy = True, False

    @functools.cached_property
    def is_taut(self) -> bool:
        """Whether a penalty has curvature in it. Collective."""
        return bool(self.objective.system.constraints.stiff())

    def latest(self) -> Array:
        """The admissible point next to where the step leads."""
        return self.objective.nonsmooth.clip(self.objective.x + self.step)

    def step_to(self, point: Array) -> Array:
        """The step to a point, with the digits that adding `step` to the start rounds off."""
        start = self.objective.x
        return np.where(point == start + self.step, self.step, point - start)

    def gradient(self, shift: float) -> Array:
        return self.slope + shift * self.objective.metric(self.step) if shift else self.slope

    def added_slope(self, task: Task) -> Array:
        """The gradient of what a task adds to the model, at `step`."""
        added = task.price
        if task.shift:
            added = added + task.shift * self.objective.metric(self.step)
        if task.barrier:
            added = added + task.barrier.weights * (self.step - task.barrier.centre)
        return added

    @abstractmethod
    def minimize(self, task: Task) -> None:
        """Raises `NegativeCurvature` where the task has no minimum."""

    def sketch(self, task: Task) -> bool:
        """Minimize well enough to choose the next active set. Say if that was all of `minimize`."""
        self.minimize(task)
        return True


class KrylovModel(Model[Objective]):
    """Minimizes by conjugate gradients, each a solve for a state and one for an adjoint.

    All tasks stop at `rtol` times the largest first residual so far. After each iteration,
    `monitor` gets the latest point, the relative residual, and how far the model has fallen.
    """

    def __init__(
        self,
        objective: Objective,
        gradient: Array,
        rtol: float,
        limit: int,
        monitor: Callable[[Callable[[], Array], float, float], None] | None = None,
    ) -> None:
        super().__init__(objective, gradient)
        self._rtol, self._limit, self._monitor, self._first = rtol, limit, monitor, 0.0

    def minimize(self, task: Task) -> None:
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
        keep = self._kept_residuals()

        def done(iterations: int, size: float, fallen: float) -> bool:
            if iterations and self._monitor:
                self._monitor(lambda: objective.x + self.step + change, size / stop.first, fallen)
            return stop(iterations, size, fallen)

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

    def _kept_residuals(self) -> int:
        """Readings and limits give large eigenvalues, which round-off has CG find again."""
        if not (self.objective.system.is_fit or self.objective.system.constraints):
            return 0
        return int(min(_KEPT / largest(self.comm, 16 * len(self.step), 1), 500))


class KKTModel(Model[FullSpace]):
    """Minimizes by one solve with the optimality system, in state, adjoint and control at once.

    `residuals` may be those of a point that does not meet the state equation. `change` is the
    step in all fields. A `cautious` model also believes an inertia that is only a torn system's.
    """

    def __init__(
        self, objective: FullSpace, residuals: Fields, kkt: KKT, rtol: float, cautious: bool = False
    ) -> None:
        super().__init__(objective, objective.packing.join(residuals))
        self._residuals, self._kkt, self._rtol = residuals, kkt, rtol
        cautious &= not objective.system.constraints.penalty  # whose springs swamp small pivots
        self._trusts_inertia = cautious or kkt.factors.backend.exact_inertia
        self.change = {i: np.zeros(len(residual)) for i, residual in residuals.items()}
        self._added: tuple[float, Barrier | None] = (0.0, None)
        self._matrix, self._first = objective.matrix, 0.0
        # A Dirichlet control's slope is a derivative of the adjoint, and magnifies its errors.
        self.is_touchy = bool(objective.system.conditions.steered)
        self.stiffness = _TAUT if objective.nonsmooth.present() and self.is_taut else 1.0

    def fields_at(self, controls: Array) -> Fields:
        """The point that the step leads to, with these controls."""
        x = {i: self.objective.fields[i] + change for i, change in self.change.items()}
        return x | self.objective.packing.split(controls, x)

    def minimize(self, task: Task) -> None:
        self._solve(task, 0.0)

    def sketch(self, task: Task) -> bool:
        return self._solve(task, _SKETCH if self._kkt.inexact and not self.is_touchy else 0.0)

    def _solve(self, task: Task, loosest: float) -> bool:
        """Reduce the residual as the model needs, or by `loosest`. Say if it was the former."""
        kkt, packing = self._kkt, self.objective.packing
        masks = self.objective.free | packing.split(task.free)
        if self._added != (task.shift, task.barrier):
            self._added = task.shift, task.barrier
            springs = None if task.barrier is None else task.barrier.weights
            self._matrix = self.objective.stiffened(task.shift, springs)
        kkt.factorize(self._matrix, masks)
        if self._trusts_inertia and not kkt.convex:
            raise NegativeCurvature
        self._advance(packing.split(np.where(task.free, 0.0, task.held - self.step)))
        rhs = self._residuals | packing.split(self.slope + self.added_slope(task))
        rhs, before = {i: -rhs[i] * masks[i] for i in rhs}, kkt.iterations
        needed = self._reduction_for(self._checked_size(rhs), task) if kkt.inexact else self._rtol
        try:
            solution = kkt.solve(rhs, max(needed, loosest))
        except KrylovError as error:
            self._advance(error.result)
            raise
        finally:
            self.iterations += kkt.iterations - before
        self._advance(solution)
        if kkt.inexact and self.objective.nonsmooth.present():
            moved = packing.join(solution)
            size = induced_norm(self.comm, moved, self.objective.metric(moved))
            self.tolerance = max(needed, loosest) * size
        return needed >= loosest

    def _checked_size(self, rhs: Fields) -> float:
        """Its scaled norm. If the steps have diverged, it goes back to the start and raises."""
        scales = self.objective.scales()
        size = float(np.hypot.reduce([norm(self.comm, scales[i] * rhs[i]) for i in scales]))
        if self._first and not size < _DIVERGED * self._first:
            self._advance({i: -change for i, change in self.change.items()})
            raise KrylovError("The linear solver is so inexact here that its steps diverge.")
        return size

    def _reduction_for(self, size: float, task: Task) -> float:
        """What brings a right-hand side of this size down to `rtol` times the first one."""
        if task.barrier:
            return self._rtol
        self._first = self._first or size
        return min(self._rtol * max(self._first / size, 1.0), 0.1) if size else self._rtol

    def _advance(self, change: Fields) -> None:
        if anywhere(self.comm, [part.any() for part in change.values()]):
            matrix, packing = self.objective.matrix, self.objective.packing
            self._residuals = {i: r + matrix.row(i, change) for i, r in self._residuals.items()}
            self.change = {i: d + change.get(i, 0.0) for i, d in self.change.items()}
            self.step, self.slope = packing.join(self.change), packing.join(self._residuals)
