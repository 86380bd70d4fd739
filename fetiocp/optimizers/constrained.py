"""The loop for constraints, around any method that minimizes a penalized cost.

It is the method of multipliers, with one stiffness that follows from how fast the violation falls.
That finds the limits' scale, converges from any start, and shows limits that cannot be met. With
many limited values its active set would creep over the mesh. So once the scale is known, an
interior-point method estimates the multipliers, and the last rounds only make them exact.

The stiffness is kept as an *energy*: what the penalty charges if all values miss by their size.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fetiocp.assembly.constraints.penalty import Penalty, Springs, Walls
from fetiocp.assembly.finite import NotFinite
from fetiocp.errors import ConvergenceError, SingularError
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.objectives.continuation import NO_STATE
from fetiocp.objectives.objective import Objective
from fetiocp.objectives.state import SingularState
from fetiocp.optimizers.barrier import CentralPath
from fetiocp.optimizers.outcome import ROUND_OFF_LIMIT, Outcome, verdict
from fetiocp.optimizers.penalized import Failed, Penalized, Run, Slow
from fetiocp.optimizers.violation import MET, Yardsticks
from fetiocp.parallel import Array, anywhere, dot, largest, total
from fetiocp.problems.formulation import Formulation
from fetiocp.problems.surveys import magnitudes_of, survey
from fetiocp.results.record import Record

_STATIONARY = 1e-8  # an optimality above which the round-off of stiff springs is blamed
_LOOSE = 1e-4  # the optimality of a solve far from the end
_ROUGH = 0.1  # and of one that is only a start for Newton's steps
_FEW = 10  # limited values, for which the method of multipliers alone is the faster
_ROUNDS, _PATH_STEPS, _SET_STEPS, _TRIES = 60, 50, 5, 3
_PATIENCE = 24  # Newton steps of one solve on the central path
_STIFFEST, _STIFFEST_IF_CURVED = 1e9, 1e7  # springs on that path, relative to the cost's stiffness
_NO_MINIMUM = (NegativeCurvature, SingularError, NotFinite)


class ConstrainedLoop:
    """`reduced` makes an objective that can solve the state equation. Collective."""

    def __init__(
        self, problem: Formulation, run: Run, reduced: Callable[[], Objective], record: Record
    ) -> None:
        self._problem, self._reduced, self._comm = problem, reduced, problem.comm
        self._constraints = problem.system.constraints
        self._limits, self._data_cost = survey(problem)
        self._constraints.impose(None)  # and so forgets what another method has kept
        self._yardsticks = Yardsticks(self._constraints, self._limits)
        self._solves = Penalized(problem, run, record, self._yardsticks)
        self._is_linear = problem.traits.quadratic and self._constraints.affine
        self._is_many = self._yardsticks.count > _FEW
        # Then a tight solve costs little more than a loose one, and saves a round.
        self._is_plain = self._is_linear and not (self._is_many or problem.traits.limited)
        self._is_near = False  # whether the multipliers are about right

    def run(self) -> Outcome:
        try:
            self._start()
            return self._rounds()
        except Failed:
            return self._solves.failure(self._solves.outcome.failure or "")

    def _start(self) -> None:
        """Find the scales: of a quadratic problem without its limits, and else at its start."""
        constraints, problem, solves = self._constraints, self._problem, self._solves
        resumed, constraints.first_multipliers = constraints.first_multipliers, None
        self._multipliers = np.zeros(constraints.size) if resumed is None else resumed
        self._energy = 10.0
        if not (problem.traits.quadratic and resumed is None and self._solved_without_limits()):
            self._survey()
        elif not self._is_many:  # no set of points can creep, so stiff springs only save rounds
            self._energy = 1e6 if self._is_plain else 1e7 if self._is_linear else 1e3
        self._energy *= max(abs(solves.cost), 1e-6 * self._data_cost) or 1.0
        self._sizes = self._yardsticks.sizes

    def _survey(self) -> None:
        """At the start the values may be round-off, so it also looks one step of descent ahead."""
        constraints, solves = self._constraints, self._solves
        constraints.impose(Springs.slack(constraints.size))
        magnitudes, solves.outcome = np.zeros(constraints.size), Outcome(np.inf)
        with contextlib.suppress(SingularState, ConvergenceError):  # a method may need no state
            objective = self._reduced()
            with objective.roughly():
                magnitudes = self._looked_ahead(objective)
        self._yardsticks.fit(constraints.values, magnitudes)

    def _looked_ahead(self, objective: Objective) -> Array:
        """The values' magnitudes, here or after that step. It ends where it began."""
        problem, solves = self._problem, self._solves
        objective.move(objective.x)
        gradient, solves.cost = objective.gradient(), problem.keep()()
        magnitudes = magnitudes_of(problem)
        values, start = self._constraints.values, problem.snapshot()
        with contextlib.suppress(*NO_STATE):
            objective.move(_descended(objective, gradient), persist=False)
            objective.gradient()
            if (cost := problem.keep()()) < solves.cost:
                magnitudes = np.fmax(magnitudes, magnitudes_of(problem))
                solves.cost = solves.cost or cost
        problem.restore(start)
        self._constraints.settle(values)
        return magnitudes

    def _solved_without_limits(self) -> bool:
        constraints, start = self._constraints, self._problem.snapshot()
        try:
            rtol = 0.0 if self._is_plain else _LOOSE if self._is_linear else _ROUGH
            self._solves.minimize(Springs.slack(constraints.size), rtol)
        except (Failed, *_NO_MINIMUM):
            self._problem.restore(start)
            return False
        self._log()
        return True

    def _rounds(self) -> Outcome:
        """Of the method of multipliers."""
        solves, may_follow_path = self._solves, self._is_many
        stalls, rise, softenings, retries = 0, np.inf, 0, _TRIES
        for _ in range(_ROUNDS):
            error, outcome = self._error(), solves.outcome
            if error <= MET and (solves.is_exact or outcome.failure):
                enough = ROUND_OFF_LIMIT if softenings else _STATIONARY
                if softenings == 2 or (outcome.optimality <= enough and not outcome.failure):
                    return self._verdict(error)
                self._energy, softenings = self._energy / 1e4, softenings + 1
            misses, cost = self._misses(), solves.cost
            try:
                self._round(error, roughly=may_follow_path and not stalls)
            except Failed:
                if not (retries := retries - 1) or solves.outcome.stateless:
                    raise
                self._problem.keep()
                self._energy /= 100
                continue
            rate = self._contraction(misses)
            if may_follow_path and 0 < rate < 0.5 and self._error() > MET:
                may_follow_path = False
                self._follow_path(max(rate, 1e-3), largest(self._comm, abs(misses)))
                continue
            # A cost that only seems not to yield rises with the square of the stiffness.
            yields = rate < 0.9 or solves.cost - cost > 10 * max(rise, 0.0)
            stalls, rise = 0 if yields else stalls + 1, solves.cost - cost
            if stalls >= 3 and self._penalty_dwarfs_the_cost():
                near = "" if self._is_linear else " near this start"
                return replace(solves.failure(f"The limits cannot be met{near}."), infeasible=True)
            self._stiffen(rate)
        return solves.failure(f"The limits are not met after {_ROUNDS} rounds.")

    def _verdict(self, error: float) -> Outcome:
        """Once the limits are met."""
        outcome = self._solves.outcome
        if outcome.optimality > ROUND_OFF_LIMIT and not outcome.failure:
            outcome = verdict(outcome.optimality, 0.0, 0, _ROUNDS)
        return replace(outcome, optimality=max(outcome.optimality, error))

    def _round(self, error: float, roughly: bool) -> None:
        """Minimize, and update the multipliers. If `roughly`, the active set need not settle."""
        solves, optimality = self._solves, self._solves.outcome.optimality
        self._is_near |= max(error, optimality) < 1e-2
        movable = not (self._is_linear or self._is_many)
        movable &= self._is_near or not self._multipliers.any()
        nearly = error < (1e-6 if self._is_many else _LOOSE) and optimality < 10 * _LOOSE
        may_be_last = nearly or movable or self._is_plain
        rtol = 0.0 if may_be_last else min(_LOOSE, 1e-2 * max(error, optimality))
        walls = Walls(*self._limits, self._multipliers, self._stiffness(self._energy), movable)
        penalty: Penalty = walls
        if not (self._is_linear and self._solved_by_springs(walls, rtol, roughly and rtol > 0)):
            solves.minimize(walls, rtol, self._multipliers if self._is_near else None)
            penalty = self._constraints.penalty or walls  # the method may have moved them
        self._multipliers = penalty(self._constraints.values).multipliers
        solves.is_exact &= not self._strayed(penalty)
        self._log()

    def _solved_by_springs(self, walls: Walls, rtol: float, roughly: bool) -> bool:
        """Try semismooth Newton steps without a line search, as quadratic solves are cheapest."""
        with contextlib.suppress(*_NO_MINIMUM):
            for _ in range(_SET_STEPS):
                self._solves.minimize(walls.tangent_at(self._constraints.values), rtol)
                if roughly or not self._strayed(walls):
                    return True
        return False

    def _strayed(self, walls: Penalty) -> bool:
        """Whether the last solve had other multipliers than the walls have at its end."""
        own = walls(self._constraints.values).multipliers
        return anywhere(self._comm, own != self._constraints.charge.multipliers)

    def _stiffen(self, rate: float) -> None:
        """A round contracts by `1 / (1 + stiffness / the cost's)`. Later ones are to do better."""
        if (error := self._error()) > MET:
            wanted = np.clip(1 / error, 10.0, 1e3)
            most = max(wanted, 10.0 if rate < 0.9 else 100.0)
            self._energy *= np.clip(wanted * rate / max(1 - rate, 1e-4), 1.0, most)

    def _follow_path(self, rate: float, reach: float) -> None:
        """The last round contracted at this `rate`, from misses of up to `reach` times the size."""
        constraints, solves = self._constraints, self._solves
        own, short = self._energy * rate / (1 - rate), 0
        start = self._multipliers, constraints.values, self._stiffness(3 * own), reach * self._sizes
        path = CentralPath(constraints, self._limits, *start)
        path.stiffest = _STIFFEST if constraints.affine else _STIFFEST_IF_CURVED

        def minimize(springs: Springs) -> Array:
            rtol = np.clip(1e-2 * np.sqrt(path.gap), 1e-9, 1e-2)
            try:
                solves.minimize(springs, rtol, path.multipliers, _PATIENCE)
            except Slow:
                path.soften(springs, 30.0)
                raise
            if solves.outcome.optimality > 100 * rtol:
                path.soften(springs, solves.outcome.optimality / _STATIONARY)
            return constraints.values

        with contextlib.suppress(Failed, *_NO_MINIMUM):
            for _ in range(_PATH_STEPS):
                length = 0.0
                with contextlib.suppress(Slow):
                    solves.log(step=(length := path.step(minimize)))
                self._multipliers, short = path.multipliers, short + 1 if length < 0.1 else 0
                if self._error() <= MET or short > 3 or path.gap < 1e-14:
                    break
        self._energy = own * np.clip(1e-2 / (path.gap or 1e-30), 1e2, path.stiffest / 10)
        solves.is_exact, self._is_near = False, True

    def _log(self) -> None:
        self._yardsticks.fit(self._constraints.values, magnitudes_of(self._problem))
        self._solves.log()

    def _stiffness(self, energy: float) -> Array:
        return energy * self._yardsticks.weights / self._sizes**2

    def _error(self) -> float:
        return self._yardsticks.error(self._constraints.values, self._multipliers)

    def _misses(self) -> Array:
        return self._yardsticks.misses(self._constraints.values, self._multipliers) / self._sizes

    def _contraction(self, earlier: Array) -> float:
        """Of the misses. It is zero where there were none."""
        before, after = map(self._yardsticks.mean_square, (earlier, self._misses()))
        return float(np.sqrt(after / before)) if before else 0.0

    def _penalty_dwarfs_the_cost(self) -> bool:
        """Then the point is as near to the limits as any around it."""
        excess = self._limits.excess(self._constraints.values)
        work = total(self._comm, self._constraints.shares * self._multipliers * excess)
        return work > 1e4 * max(abs(self._solves.cost), self._data_cost)


def _descended(objective: Objective, gradient: Array) -> Array:
    """Cauchy's point, or the same point where the cost is not convex."""
    direction = objective.precondition(gradient, np.ones(len(gradient), bool))
    curvature = dot(objective.comm, direction, objective.hessian(direction))
    length = dot(objective.comm, gradient, direction) / curvature if curvature > 0 else 0.0
    return objective.nonsmooth.clip(objective.x - length * direction)
