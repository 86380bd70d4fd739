"""Lets the default change its method between the active sets of a linear-quadratic problem.

The prices are those of `optimizers/team.py`. They are fitted to the times of single solves on
200 problems of 600 to 30,000 state dofs, and are typically off by a third.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

from fetiocp.linalg.blocks import STATE
from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import FETIDP
from fetiocp.methods.kkt_method import KKTMethod
from fetiocp.methods.method import Method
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

_UNIT = 5000  # the state dofs that the prices are given for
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
            return Member(method.name, model, *_prices(method, problem))
        entry = 4.0 if self._objectives else max(16.0, _direct_price(problem) / 8)
        return Member(method.name, lambda: self._krylov_model(problem), entry, 1.5, 1.0, None)

    def _kkt_model(self, method: KKTMethod, problem: Stationary, record: Record) -> KKTModel:
        objective, kkt, self._extras[method.name] = method.set_up(problem, record)
        return KKTModel(objective, objective.residuals_at(objective.fields), kkt, method.rtol)

    def _krylov_model(self, problem: Stationary) -> KrylovModel:
        """Its factors are not the problem's workspace, which stays that of the first method."""
        self._objectives = self._objectives or problem.objectives()
        objective = self._objectives()
        objective.move(objective.x)
        return KrylovModel(objective, objective.gradient(), _RTOL, _LIMIT)


def _prices(method: KKTMethod, problem: Stationary) -> tuple[float, float, float, float]:
    """A `Member`'s `entry`, `per_set` and `per_iteration`, and a guess of its `iterations`."""
    system, smallness = problem.system, max(_UNIT / problem.size, 0.25)
    is_solid, is_vector = system.mesh.topology.dim == 3, _is_vector(problem)
    if isinstance(method, Direct):
        return 8.0, _direct_price(problem), 0.0, 0.0
    if not isinstance(method, FETIDP):
        cycle = (0.45 if is_solid else 0.7) * smallness**0.45
        guess = 30.0 if system.is_mixed else 7 * max(problem.bulk_ratio, 1.0) ** 0.3
        return 20 * cycle, 6 * cycle, cycle, guess
    per_set = (33.0 if is_vector else 20.0) if is_solid else 12.5 * smallness**0.3
    reach, cellwise = system.lagrangian.reach, system.lagrangian.cellwise
    if any("cell" in reach[i] and i not in cellwise for i in reach):
        per_set *= 0.55  # since CG then solves with a large mass matrix too
    return 25 * smallness**0.4, per_set + 1.5 * smallness, 0.3, 5.0


def _direct_price(problem: Stationary) -> float:
    system, size = problem.system, problem.size / _UNIT
    price = 25 * size**0.27 if system.mesh.topology.dim == 2 else 92 * size**0.67
    return price * (1.7 if system.is_mixed else 1.35 if _is_vector(problem) else 1.0)


def _is_vector(problem: Stationary) -> bool:
    return any(field.width > 1 for field in problem.system.fields[STATE].fields)
