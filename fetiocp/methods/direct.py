"""The direct method."""

from fetiocp.linalg.direct import DirectSolver
from fetiocp.methods.kkt_method import KKTMethod, Setup
from fetiocp.objectives.reduction import Reduction, Solvers, undecomposed_solvers
from fetiocp.optimizers.kkt import KKT, KKTFactors
from fetiocp.options import count
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record


class Direct(KKTMethod):
    """One sparse factorization, by MUMPS, of the undecomposed optimality system.

    A nonlinear or bounded problem takes one for each of at most `max_iterations` steps.
    """

    def __init__(self, *, max_iterations: int = 200) -> None:
        self.max_iterations = count("max_iterations", max_iterations)

    def set_up(self, problem: Stationary, record: Record) -> Setup:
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
        return Setup(objective, kkt, {})
