"""The solves that the loop for constraints asks of a method, and the history that they leave."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fetiocp.assembly.constraints.penalty import Penalty
from fetiocp.optimizers.outcome import STIFF_LIMIT, Outcome
from fetiocp.optimizers.violation import MET, Yardsticks
from fetiocp.parallel import Array
from fetiocp.problems.formulation import Formulation
from fetiocp.results.record import Latest, Record

type Run = Callable[[float, Record], Outcome]
"""Minimizes the penalized cost from where the problem stands, and writes in the record.

It goes to about the given optimality, or for zero to the method's own.
"""


class Failed(Exception):
    """A solve with a penalty did."""


class Slow(Exception):
    """Newton's steps creep along the valley that stiff springs make of a curved limit."""


class Penalized:
    """All methods are collective.

    Attributes:
        outcome, cost: Those of the last solve. The cost is known once that is logged.
        is_exact: Whether that solve met the method's own tolerance.
    """

    def __init__(
        self, problem: Formulation, run: Run, record: Record, yardsticks: Yardsticks
    ) -> None:
        self._problem, self._run, self._record, self._yardsticks = problem, run, record, yardsticks
        self._constraints = problem.system.constraints
        self.outcome, self.cost, self.is_exact = Outcome(np.inf), 0.0, False
        self._inner = 0
        self._least = np.inf, 0, np.inf  # a violation, its constraint, and its size in that's units

    def minimize(
        self, penalty: Penalty, rtol: float, estimate: Array | None = None, patience: float = np.inf
    ) -> None:
        """`estimate` is one of the multipliers. After `patience` Newton steps it raises `Slow`."""
        self._constraints.impose(penalty, estimate)
        self.is_exact, self._steps_left = False, patience
        try:
            self.outcome = self._run(rtol, self._record.nested(self._forward))
        except Slow:
            self._problem.keep()
            raise
        if self.outcome.failure and self.outcome.optimality > max(rtol, STIFF_LIMIT):
            raise Failed
        self._yardsticks.check(self._constraints.values)
        self._cost_reached = self._problem.keep()
        self.is_exact = not self.outcome.failure and (not rtol or self.outcome.optimality < 1e-10)

    def log(self, **figures: float) -> None:
        """Add a row for the solves since the last one."""
        values, yardsticks = self._constraints.values, self._yardsticks
        violation, worst = yardsticks.violation(values), yardsticks.worst(values)
        self._least = min(self._least, (violation, worst, yardsticks.violations(values)[worst]))
        error = yardsticks.error(values, self._constraints.charge.multipliers)
        self.cost, inner, self._inner = self._cost_reached(), self._inner, 0
        figures |= {"optimality": max(error, self.outcome.optimality), "violation": violation}
        self._record.step(cost=self.cost, **figures, inner_iterations=inner)

    def failure(self, reason: str) -> Outcome:
        violation, worst, amount = self._least
        if MET < violation < np.inf:
            reason += (
                f" The least violation found is {amount:.4g}, of "
                f"{self._constraints.items[worst].name}, which is {violation:.1e} of its scale. "
                "Relax that limit, the other limits or the bounds."
            )
        optimality = max(self.outcome.optimality, min(violation, 1.0))
        return replace(self.outcome, optimality=optimality, failure=reason.strip())

    def _forward(self, latest: Latest, row: dict[str, float]) -> None:
        """Newton's steps get their own rows, and so checkpoints. Other iterations are counted."""
        if "inner_iterations" not in row:
            self._inner += 1
            return
        figures = {key: value for key, value in row.items() if key not in ("iteration", "seconds")}
        violation = self._yardsticks.violation(self._constraints.values)
        self._record.step(latest, **figures, violation=violation)
        self._steps_left -= 1
        if self._steps_left < 0:
            raise Slow
