"""Lets the default change its method between the active sets of a linear-quadratic problem."""

import functools
from collections.abc import Callable
from dataclasses import replace

from fetiocp.methods.direct import Direct
from fetiocp.methods.kkt_method import KKTMethod
from fetiocp.methods.method import Method
from fetiocp.methods.prices import prices_of, prices_of_cg
from fetiocp.methods.reduced import Reduced
from fetiocp.methods.trial import is_modest
from fetiocp.objectives.objective import Objective
from fetiocp.optimizers.kkt_model import KKTModel
from fetiocp.optimizers.krylov_model import KrylovModel
from fetiocp.optimizers.outcome import Outcome
from fetiocp.optimizers.team import Member, Team
from fetiocp.problems.formulation import Formulation
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record

_RTOL, _LIMIT = 3e-11, 5000  # of CG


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
    return Relayed(problem, first, others[: 1 + isinstance(first, Reduced)])


class Relayed(Method[Stationary]):
    """For one solve of one problem. After it, the name is that of the method that ended it."""

    def __init__(
        self, problem: Formulation, first: KKTMethod | Reduced, others: list[KKTMethod]
    ) -> None:
        self._first, self._others, self.tears = first, others, first.tears
        self._name, self._extras = first.name, dict[str, dict[str, object]]()
        self._objectives: Callable[[], Objective] | None = problem.kept(Reduced)  # by a trial

    @property
    def name(self) -> str:
        return self._name

    def run(self, problem: Stationary, record: Record) -> Outcome:
        methods = [self._first, *self._others]
        if is_modest(problem) and not isinstance(self._first, Reduced):
            methods.append(Reduced())
        team = Team([self._member(each, problem, record) for each in methods], record.say)
        outcome = self._first.run(problem, record, team)
        if outcome.failure and team.has_changed and isinstance(self._first, Direct):
            record.say(f"going on with {self._name}")  # which has the last word
            return self._first.run(problem, record)
        self._name = team.current.name
        if team.current is team.first:
            return outcome
        return replace(outcome, extras=self._extras.get(self._name, {}))

    def _member(self, method: KKTMethod | Reduced, problem: Stationary, record: Record) -> Member:
        if isinstance(method, KKTMethod):
            model = functools.partial(self._kkt_model, method, problem, record)
            return Member(method.name, model, prices_of(method, problem))
        prices = prices_of_cg(problem, has_factors=self._objectives is not None)
        return Member(method.name, functools.partial(self._krylov_model, problem), prices)

    def _kkt_model(self, method: KKTMethod, problem: Stationary, record: Record) -> KKTModel:
        objective, kkt, self._extras[method.name] = method.set_up(problem, record)
        return KKTModel(objective, objective.residuals_at(objective.fields), kkt, method.rtol)

    def _krylov_model(self, problem: Stationary) -> KrylovModel:
        """Its factors are not the problem's workspace, which stays that of the first method."""
        self._objectives = self._objectives or problem.objectives()
        objective = self._objectives()
        objective.move(objective.x)
        return KrylovModel(objective, objective.gradient(), _RTOL, _LIMIT)
