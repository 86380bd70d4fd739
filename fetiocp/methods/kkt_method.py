"""What the methods have in common that solve for state, adjoint and control at once."""

from abc import abstractmethod
from typing import NamedTuple

from fetiocp.methods.method import Method
from fetiocp.objectives.reduction import Reduction
from fetiocp.optimizers.full_space import solve_with_kkt
from fetiocp.optimizers.kkt import KKT
from fetiocp.optimizers.outcome import Outcome
from fetiocp.optimizers.team import Team
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record


class Setup(NamedTuple):
    """What one run works with, and the `extras` of its outcome."""

    objective: Reduction
    kkt: KKT
    extras: dict[str, object]


class KKTMethod(Method[Stationary]):
    """They differ in how they solve the linearized optimality system."""

    max_iterations: int

    @abstractmethod
    def set_up(self, problem: Stationary, record: Record) -> Setup:
        """For `solve` to call, and not for users."""

    def run(self, problem: Stationary, record: Record, team: Team | None = None) -> Outcome:
        objective, kkt, extras = self.set_up(problem, record)
        limit = self.max_iterations
        outcome = solve_with_kkt(objective, kkt, record.step, self.rtol, limit, team=team)
        return kkt.advised(outcome).holding(**extras)
