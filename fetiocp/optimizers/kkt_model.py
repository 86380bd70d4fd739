"""A quadratic model that is minimized in all fields at once."""

import numpy as np

from fetiocp.linalg.blocks import Fields
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.krylov import KrylovError
from fetiocp.objectives.full import FullSpace
from fetiocp.optimizers.kkt import KKT
from fetiocp.optimizers.models import SKETCH, Barrier, Model, Task
from fetiocp.parallel import Array, anywhere, induced_norm, norm

_TAUT = 1e6  # the stiffness that a penalty counts for, where clipping a control would strain it
_DIVERGED = 1e50  # a growth of the residual that no barrier explains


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

    def sketch(self, task: Task) -> bool:
        return self._solve(task, SKETCH if self._kkt.inexact else 0.0)

    def _solve(self, task: Task, loosest: float) -> bool:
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
            solution = kkt.solve(
                rhs, max(needed, loosest), lambda _: self.check_allowance(kkt.iterations - before)
            )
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
        if task.barrier:  # the next step on the central path makes up for this one's error
            return SKETCH if task.ceiling and not self.is_touchy else self._rtol
        self._first = self._first or size
        return min(self._rtol * max(self._first / size, 1.0), 0.1) if size else self._rtol

    def _advance(self, change: Fields) -> None:
        if anywhere(self.comm, [part.any() for part in change.values()]):
            matrix, packing = self.objective.matrix, self.objective.packing
            self._residuals = {i: r + matrix.row(i, change) for i, r in self._residuals.items()}
            self.change = {i: d + change.get(i, 0.0) for i, d in self.change.items()}
            self.step, self.slope = packing.join(self.change), packing.join(self._residuals)
