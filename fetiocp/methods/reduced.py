"""Newton-CG in the control alone."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.methods.method import Method
from fetiocp.objectives.objective import Objective
from fetiocp.optimizers.active_set import Unsettled, minimize_nonsmooth
from fetiocp.optimizers.convexity import check_control_cost, require_convexity
from fetiocp.optimizers.krylov_model import INNER_LIMIT, KrylovModel
from fetiocp.optimizers.models import Model
from fetiocp.optimizers.newton import Newton
from fetiocp.optimizers.outcome import Outcome, verdict
from fetiocp.optimizers.relay import Relay
from fetiocp.optimizers.team import Team
from fetiocp.optimizers.uncertainty import assessed
from fetiocp.options import count, positive
from fetiocp.parallel import Array, dot
from fetiocp.problems.formulation import Formulation
from fetiocp.results.record import Record

_FREE_TURNS = 2  # the optimality is at most 1, so it may not show the progress of the first ones


class Reduced(Method[Formulation]):
    """Newton-CG in the control's own metric, with a sparse factorization of the state operator.

    Args:
        rtol: The optimality to reach.
        max_iterations: The limit on the outermost loop: CG iterations for a linear-quadratic
            problem, and else Newton or active-set steps. By default 5000 or 200.
    """

    takes = Formulation

    def __init__(self, *, rtol: float = 1e-8, max_iterations: int | None = None) -> None:
        self.rtol = positive("rtol", rtol, below=1)
        self.max_iterations = (
            None if max_iterations is None else count("max_iterations", max_iterations)
        )

    def run(self, problem: Formulation, record: Record, team: Team | None = None) -> Outcome:
        objective = self.objective_of(problem)
        check_control_cost(objective.system, objective.assembler)
        with record.timed("solve"):
            return assessed(self._minimize(objective, record, team), objective)

    def objective_of(self, problem: Formulation) -> Objective:
        """The cost as a function of the control. For `solve` to call, and not for users."""
        return problem.workspace(Reduced, problem.objectives)()

    def _minimize(self, objective: Objective, record: Record, team: Team | None) -> Outcome:
        if objective.quadratic and not _may_be_flat_with_limits(objective):
            try:
                return self._minimize_quadratic(objective, record, team)
            except NegativeCurvature:
                if not objective.nonsmooth.boxed():
                    raise

        def model(gradient: Array, error: float) -> KrylovModel:
            forcing = min(1e-2, max(error, 0.1 * self.rtol / error))
            return KrylovModel(objective, gradient, forcing)

        return Newton(objective, model, record.step).run(self.rtol, self.max_iterations or 200)

    def _minimize_quadratic(
        self, objective: Objective, record: Record, team: Team | None
    ) -> Outcome:
        smooth = not objective.nonsmooth.present()
        limit = self.max_iterations or (INNER_LIMIT if smooth else 200)
        cost = objective.move(objective.x)
        gradient = objective.gradient()
        require_convexity(objective)
        error, before = objective.optimality(gradient), np.inf
        for turn in itertools.count():
            stalled = turn > _FREE_TURNS and error > before / 2
            if error <= self.rtol or stalled or record.iterations >= limit:
                break
            left = limit - record.iterations
            model: Model
            if smooth:
                monitor = functools.partial(_log, record, cost, error)
                model = KrylovModel(objective, gradient, 0.9 * self.rtol / error, left, monitor)
            else:
                model = KrylovModel(objective, gradient, 0.3 * self.rtol / error)
                model = Relay(model, team) if team else model
            objective.expect_end()
            try:
                x = minimize_nonsmooth(model, 0.0, left, record.step, is_first=not turn)
            except Unsettled as unsettled:
                x = unsettled.result
            before, step = error, model.step_to(x) if turn else None
            del model
            if step is None or (slid := objective.slide(x, step)) is None:
                cost, gradient = objective.move(x), objective.gradient()
            else:
                cost, gradient = cost + dot(objective.comm, gradient + slid, step) / 2, slid
            error = objective.optimality(gradient)
        return verdict(error, self.rtol, record.iterations, limit)


def _may_be_flat_with_limits(objective: Objective) -> bool:
    """Few readings leave directions flat, along which only Newton's shift holds an active set."""
    if not (objective.system.is_fit and objective.nonsmooth.present()):
        return False
    objective.move(objective.x)
    objective.gradient()
    if not objective.nonsmooth.boxed():
        require_convexity(objective)
    return not objective.regularized()


def _log(
    record: Record, cost: float, error: float, latest: Callable[[], Array], size: float, gain: float
) -> None:
    """Record an iteration of CG, which started from this cost and this optimality."""
    record.step(latest, cost=cost - gain, residual=error * size)
