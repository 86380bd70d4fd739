"""Lets the default change its method between the active sets of a linear-quadratic problem."""

from dataclasses import replace

from fetiocp.methods.direct import Direct
from fetiocp.methods.kkt_method import KKTMethod
from fetiocp.methods.method import Method
from fetiocp.methods.prices import prices_of, prices_of_cg
from fetiocp.methods.reduced import Reduced
from fetiocp.methods.trial import is_modest
from fetiocp.optimizers.kkt_model import KKTModel
from fetiocp.optimizers.krylov_model import KrylovModel
from fetiocp.optimizers.outcome import Outcome
from fetiocp.optimizers.team import Member, Team
from fetiocp.problems.formulation import Formulation
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record

_RTOL = 3e-11  # of CG

_Extras = dict[str, dict[str, object]]  # those of an `Outcome`, by the name of the method


def relayed(problem: Formulation, methods: list[Method]) -> Method:
    """The first of these methods, with others to relieve it where that may pay. Collective."""
    first, traits, system = methods[0], problem.traits, problem.system
    if not (traits.quadratic and traits.limited) or traits.steps or problem.constraints:
        return first
    if system.is_fit or system.lagrangian.groups.any() or system.mesh.topology.dim == 1:
        return first  # whose prices are not known
    if not isinstance(first, KKTMethod | Reduced):
        return first
    others = [each for each in methods[1:] if isinstance(each, KKTMethod)]
    return Relayed(first, others[: 1 + isinstance(first, Reduced)])


class Relayed(Method[Stationary]):
    """Its outcome names the method that ended the solve."""

    def __init__(self, first: KKTMethod | Reduced, others: list[KKTMethod]) -> None:
        self._first, self._others, self.tears = first, others, first.tears

    @property
    def name(self) -> str:
        return self._first.name

    def run(self, problem: Stationary, record: Record) -> Outcome:
        methods, extras = [self._first, *self._others], _Extras()
        if is_modest(problem) and not isinstance(self._first, Reduced):
            methods.append(Reduced())
        members = [
            _kkt_member(each, problem, record, extras)
            if isinstance(each, KKTMethod)
            else _cg_member(each, problem)
            for each in methods
        ]
        team = Team(members, record.say)
        outcome = self._first.run(problem, record, team)
        if outcome.failure and team.has_changed and isinstance(self._first, Direct):
            record.say(
                f"going on with {self.name}"
            )  # whose failure must be its own, as it is final
            return self._first.run(problem, record)
        if team.current is team.first:
            return outcome
        return replace(outcome, method=team.current.name, extras=extras.get(team.current.name, {}))


def _kkt_member(method: KKTMethod, problem: Stationary, record: Record, extras: _Extras) -> Member:
    def model() -> KKTModel:
        objective, kkt, extras[method.name] = method.set_up(problem, record)
        return KKTModel(objective, objective.residuals_at(objective.fields), kkt, method.rtol)

    return Member(method.name, model, prices_of(method, problem))


def _cg_member(method: Reduced, problem: Stationary) -> Member:
    """Its factors are not the problem's workspace, which stays that of the first method."""
    objectives = problem.kept(Reduced)  # by a trial

    def model() -> KrylovModel:
        nonlocal objectives
        objectives = objectives or problem.objectives()
        objective = objectives()
        objective.move(objective.x)
        return KrylovModel(objective, objective.gradient(), _RTOL)

    return Member(method.name, model, prices_of_cg(problem, has_factors=objectives is not None))
