"""The direct method."""

from fetiocp.linalg.direct import DirectSolver
from fetiocp.methods.method import Method
from fetiocp.objectives.reduction import Reduction, Solvers, undecomposed_solvers
from fetiocp.optimizers.full_space import solve_with_kkt
from fetiocp.optimizers.kkt import KKT, KKTFactors
from fetiocp.optimizers.outcome import Outcome
from fetiocp.options import count
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record


class Direct(Method[Stationary]):
    """One sparse factorization, by MUMPS, of the undecomposed optimality system.

    A nonlinear or bounded problem takes one for each of at most `max_iterations` steps.
    """

    def __init__(self, *, max_iterations: int = 200) -> None:
        self.max_iterations = count("max_iterations", max_iterations)

    def run(self, problem: Stationary, record: Record) -> Outcome:
        system = problem.system

        def build() -> tuple[Solvers, DirectSolver, KKTFactors]:
            mumps = DirectSolver(system.comm)
            return (
                undecomposed_solvers(system),
                mumps,
                KKTFactors(mumps, system.lagrangian.cellwise),
            )

        solvers, mumps, factors = problem.workspace(Direct, build)
        objective = Reduction(system, solvers)
        kkt = KKT(factors, mumps.solve, record, system.lagrangian.parameters)
        return solve_with_kkt(objective, kkt, record.step, self.rtol, self.max_iterations)
