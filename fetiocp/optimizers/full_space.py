"""Optimization by solves with the optimality system, in state, adjoint and control at once."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.linalg.blocks import ADJOINT, STATE, Fields
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.krylov import KrylovError
from fetiocp.objectives.full import FullSpace
from fetiocp.objectives.reduction import Reduction
from fetiocp.objectives.state import SingularState
from fetiocp.optimizers.active_set import Unsettled, minimize_nonsmooth
from fetiocp.optimizers.convexity import check_control_cost, lacks_cost, negative_curvature
from fetiocp.optimizers.kkt import KKT, KKTFactors
from fetiocp.optimizers.kkt_model import KKTModel
from fetiocp.optimizers.newton import Newton
from fetiocp.optimizers.outcome import ROUND_OFF_LIMIT, Log, Outcome
from fetiocp.optimizers.relay import Relay
from fetiocp.optimizers.simultaneous import Simultaneous
from fetiocp.optimizers.start import reduction_for, starting_error
from fetiocp.optimizers.team import Team
from fetiocp.optimizers.uncertainty import assessed
from fetiocp.parallel import Array, anywhere
from fetiocp.results.record import Record

SLACK = 100
"""How far the optimality may exceed a linear solver's tolerance, which is on its own residual."""

_FAST_STEPS = 20


class KrylovKKT(KKT):
    """For a Krylov solver, on a problem whose outermost loop has a `limit`.

    That loop is the solver's own if the problem is linear-quadratic and has no bounds.
    """

    def __init__(
        self,
        objective: FullSpace,
        factors: KKTFactors,
        solve: Callable[..., Fields],
        record: Record,
        limit: int,
        parameters: Sequence[int] = (),
        inner_limit: int = 500,
    ) -> None:
        is_outermost = objective.quadratic and not objective.nonsmooth.present()
        self._limit = limit if is_outermost else np.inf
        solve = functools.partial(solve, max_iterations=limit if is_outermost else inner_limit)
        super().__init__(factors, solve, record, parameters, inexact=True)

    def advised(self, outcome: Outcome) -> Outcome:
        at_limit = self.record.iterations >= self._limit
        return outcome.advising("Raise max_iterations.") if at_limit else outcome


def solve_with_kkt(
    objective: Reduction,
    kkt: KKT,
    log: Log,
    rtol: float,
    limit: int,
    proximal: bool = False,
    team: Team | None = None,
) -> Outcome:
    """`rtol` is that of the linear solver. `log` and `limit` are for Newton or active-set steps.

    A control without a cost may make the system singular. With bounds, or if `proximal`, Newton's
    shifted steps then go to one of the optima. A `team` shares a quadratic problem's active sets.
    """

    def level_model() -> KKTModel:
        zero = {i: np.zeros(len(values)) for i, values in objective.fields.items()}
        return KKTModel(objective, zero, kkt, rtol)

    outcome = _minimized(objective, kkt, log, rtol, limit, proximal, team)
    return assessed(outcome, objective, level_model)


def _minimized(
    objective: Reduction,
    kkt: KKT,
    log: Log,
    rtol: float,
    limit: int,
    proximal: bool,
    team: Team | None,
) -> Outcome:
    with kkt.record.timed("assembly"):
        check_control_cost(objective.system, objective.assembler)
        proximal = proximal or objective.nonsmooth.present()
        at_once = objective.quadratic and not (proximal and lacks_cost(objective))
    if at_once:
        # Readings dwarf the rest of the load. A digit more is cheaper than a second solve.
        aim = rtol / 10 if objective.system.observed else rtol
        try:
            check = functools.partial(_check_convexity, objective, kkt)
            return solve_quadratic(objective, kkt, log, aim, limit, check, SLACK * rtol, team)
        except (NegativeCurvature, SingularError) as error:
            if not objective.nonsmooth.boxed():  # within a box there is a minimum all the same
                raise _confirmed(error, objective) from None

    def model(gradient: Array, error: float) -> KKTModel:
        solved = dict.fromkeys((STATE, ADJOINT), np.zeros(len(objective.fields[STATE])))
        # Along a flat direction, an inexact solve would move the control at random.
        forcing = min(1e-4, error**2) if objective.regularized() else 0.0
        cautious = error > 1e-2  # nearer, a needless shift would spoil the fast convergence
        residuals = solved | objective.packing.split(gradient)
        return KKTModel(objective, residuals, kkt, max(rtol, forcing), cautious)

    target, fast = max(10 * rtol, 1e-11), Simultaneous(objective, kkt, log)
    if _worth_trying(objective, limit) and fast.run(target, _FAST_STEPS):
        return Outcome(fast.error)
    newton = Newton(objective, model, log, lambda: kkt.surely_convex)
    return newton.run(target, limit - fast.steps)


def _worth_trying(objective: Reduction, limit: int) -> bool:
    """Whether steps without a line search may do, and would leave the feasible ones their limit."""
    if objective.quadratic or objective.system.lagrangian.varying_regularization:
        return False
    return limit >= 2 * _FAST_STEPS and objective.has_control_costs()


def solve_quadratic(
    objective: FullSpace,
    kkt: KKT,
    log: Log,
    rtol: float,
    limit: int,
    check_convexity: Callable[[], None],
    enough: float,
    team: Team | None = None,
) -> Outcome:
    """One step from the starting point, and more while they halve an optimality over `enough`."""
    smooth = not objective.nonsmooth.present()
    with kkt.record.timed("assembly"):
        matrix = objective.matrix
    with kkt.record.timed("optimality"):
        residuals = objective.residuals_at(objective.fields)
        error = starting_error(objective, residuals)
    if smooth or error <= rtol or not objective.plainly_convex():
        kkt.factorize(matrix, objective.free)
        check_convexity()
    errors, failure = [error], None  # with the error in the cost, which is to have a digit more
    while not failure and _needs_a_step(errors, rtol, enough):
        reduction = reduction_for(rtol, errors[-1])
        if smooth:
            x, failure = _newton_step(objective.fields, residuals, kkt, reduction)
        else:
            model: KKTModel | Relay = KKTModel(objective, residuals, kkt, reduction)
            model = Relay(model, team) if team else model
            x, failure = _active_set_steps(model, log, limit, is_first=len(errors) == 1)
            del model
        del residuals
        with kkt.record.timed("optimality"):
            residuals, error = objective.evaluate(x)
        in_cost = objective.cost_error(residuals, objective.smooth_cost()) if kkt.inexact else 0.0
        errors.append(max(error, min(10 * in_cost, 1e3 * error)))
        if smooth and not kkt.factors.backend.iterative:
            log(optimality=error)
    if not failure and error > max(enough, ROUND_OFF_LIMIT):
        failure = f"The optimality stalls at {error:.1e}, as the linear solver is too inexact here."
    return Outcome(error, failure)


def _needs_a_step(errors: list[float], rtol: float, enough: float) -> bool:
    """The optimality is at most 1, so the first step's progress may not show in it."""
    if len(errors) == 1:
        return errors[0] > rtol
    return errors[-1] > enough and (len(errors) == 2 or errors[-1] < errors[-2] / 2)


def _newton_step(x: Fields, residuals: Fields, kkt: KKT, rtol: float) -> tuple[Fields, str | None]:
    """The new point, and why the linear solver stopped early, if it did."""
    failure = None
    try:
        step = kkt.solve(residuals, rtol, lambda size: kkt.record.step(residual=size))
    except KrylovError as stopped:
        step, failure = stopped.result, str(stopped)
    return {i: np.subtract(x[i], step[i], out=step[i]) for i in x}, failure


def _active_set_steps(
    model: KKTModel | Relay, log: Log, limit: int, is_first: bool
) -> tuple[Fields, str | None]:
    failure = None
    try:
        controls = minimize_nonsmooth(model, 0.0, limit, log, is_first)
    except (KrylovError, Unsettled) as stopped:
        controls, failure = model.latest(), str(stopped)
    return model.fields_at(controls), failure


def _check_convexity(objective: Reduction, kkt: KKT) -> None:
    """Trust an exact inertia. A torn system's only says where to look."""
    concave = anywhere(objective.comm, objective.matrix.diagonal(STATE, STATE) < 0)
    if kkt.factors.backend.exact_inertia:
        if not kkt.convex:
            raise NegativeCurvature
    elif concave or not kkt.convex:
        objective.solver.update()
        if found := negative_curvature(objective):
            raise found


def _confirmed(error: Exception, objective: Reduction) -> Exception:
    """Where the cost looks convex, a wrong inertia may be the round-off of the factorization."""
    by_inertia = isinstance(error, NegativeCurvature) and error.direction is None
    if by_inertia and objective.plainly_convex():
        with contextlib.suppress(SingularState):
            objective.solver.update()
            return negative_curvature(objective) or SingularError("the inertia is round-off")
    return error
