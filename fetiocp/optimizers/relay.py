"""A quadratic model that several methods take turns to minimize, within one run of active sets."""

import numpy as np

from fetiocp.assembly.finite import NotFinite
from fetiocp.errors import FetiocpError
from fetiocp.linalg.blocks import Fields
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.multigrid.solver import TooSlow
from fetiocp.objectives.reduction import Reduction
from fetiocp.optimizers.kkt_model import KKTModel
from fetiocp.optimizers.models import SKETCH, Interrupted, Model, Task
from fetiocp.optimizers.team import Team
from fetiocp.parallel import Array, anywhere


class Relay(Model):
    """Hands each task to the `team`'s current member. `first` is the model of its first one.

    The cost is quadratic, so all members have the same model, and a task says all about its set.
    """

    def __init__(self, first: Model, team: Team) -> None:
        super().__init__(first.objective, first.slope)
        self._team, self._models, self._last = team, {team.first: first}, first
        self._task: Task | None = None
        self.is_touchy, self.starts_solved = first.is_touchy, first.starts_solved

    def fields_at(self, controls: Array) -> Fields:
        """The point that the step leads to, with these controls."""
        if isinstance(self._last, KKTModel):
            return self._last.fields_at(controls)
        objective = self._last.objective
        assert isinstance(objective, Reduction)
        objective.move(controls)
        objective.gradient()
        return objective.fields

    def sketch(self, task: Task) -> bool:
        return self._solve(task, SKETCH)

    def _solve(self, task: Task, loosest: float) -> bool:
        team, is_new, may_interrupt = self._team, self._is_new(task), True
        if is_new:
            team.choose(is_long_run=bool(task.shift or task.barrier))
        self._task = task
        while True:
            try:
                model = self._current_model()
                model.allowance = team.allowance() if may_interrupt else np.inf
                return self._solve_by(model, task, bool(loosest), is_new)
            except Interrupted:
                team.give_way(for_good=False)
                may_interrupt = False
            except (FetiocpError, NegativeCurvature, NotFinite) as error:
                # What the first method finds wrong is for its own caller to judge.
                is_verdict = team.current is team.first and not isinstance(error, TooSlow)
                if is_verdict or not team.give_way(for_good=True):
                    raise
            is_new = True

    def _current_model(self) -> Model:
        member = self._team.current
        if member not in self._models:
            self._models[member] = member.model()
        model = self._models[member]
        if model is not self._last:
            model.take_over(self.step)
        return model

    def _solve_by(self, model: Model, task: Task, is_sketch: bool, is_new: bool) -> bool:
        before, is_whole = model.iterations, True
        try:
            if is_sketch:
                is_whole = model.sketch(task)
            else:
                model.minimize(task)
        finally:
            self._team.book(is_new, model.iterations - before)
            self.iterations += model.iterations - before
        self._last, self.step, self.slope = model, model.step, model.slope
        self.tolerance, self.stiffness = model.tolerance, model.stiffness
        return is_whole

    def _is_new(self, task: Task) -> bool:
        """Whether its system is another than the last task's."""
        last = self._task
        if last is None or last.shift != task.shift or last.barrier is not task.barrier:
            return True
        return anywhere(self.comm, not np.array_equal(last.free, task.free))
