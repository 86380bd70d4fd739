"""Quadratic models of the cost in the control, which the active-set method minimizes."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fetiocp.objectives.objective import ControlSpace
from fetiocp.parallel import Array, Mask

SKETCH = 1e-3
"""The reduction of the residual in all fields that is enough to choose the next active set."""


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

    A sketch that `is_rough` need only show how far off the set is. One that sees its iterates ends
    at the first d for which `gives_up` is true.
    """

    free: Mask
    held: Array
    price: Array
    shift: float
    ceiling: float = np.inf
    barrier: Barrier | None = None
    is_rough: bool = False
    gives_up: Callable[[Array], bool] | None = None


class Interrupted(Exception):
    """A solve has used up its model's `allowance`. The model can go on from where it began."""


class Model[O: ControlSpace](ABC):
    """`g' d + d' H d / 2` for steps d from the objective's point.

    Attributes:
        step: The current d.
        slope: The gradient `g + H d` there.
        tolerance: How large a gradient the last `minimize` may have left, in R's dual norm.
        stiffness: The largest ratio of H to R that was seen, where `tolerance` is not zero.
        iterations: Krylov iterations so far.
        allowance: The iterations of one solve, after which it is `Interrupted`.
        converged: Whether the last `minimize` ended before its limit.
        is_touchy: Whether `slope` magnifies errors, and says nothing before the first solve.
        starts_solved: Whether the first `slope` is sure to be that of a solved state and adjoint.
    """

    starts_solved = False

    def __init__(self, objective: O, gradient: Array) -> None:
        self.objective, self.comm = objective, objective.comm
        self.step, self.slope = np.zeros(len(gradient)), gradient
        self.tolerance, self.stiffness, self.iterations = 0.0, 1.0, 0
        self.converged, self.is_touchy, self.allowance = True, False, np.inf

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

    def take_over(self, step: Array) -> None:  # noqa: B027
        """Another model has got so far. This is of use only to a solver that needs a start."""

    def check_allowance(self, iterations: int) -> None:
        if iterations > self.allowance:
            raise Interrupted

    def minimize(self, task: Task) -> None:
        """Raises `NegativeCurvature` where the task has no minimum."""
        self._solve(task, 0.0)

    @abstractmethod
    def sketch(self, task: Task) -> bool:
        """Minimize well enough to choose the next active set. Say if that was all of `minimize`."""

    @abstractmethod
    def _solve(self, task: Task, loosest: float) -> bool:
        """Reduce the residual as the task needs, or by `loosest`. Say if it was the former."""
