"""The direct method."""

from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.direct import DirectSolver
from fetiocp.methods.kkt import KKT, solve_quadratic
from fetiocp.methods.method import Method, Outcome, workspace
from fetiocp.problems.assembler import Assembler
from fetiocp.problems.layout import Layout
from fetiocp.problems.problem import Problem
from fetiocp.results.record import Record


class Direct(Method):
    """One sparse factorization, by MUMPS, of the undecomposed optimality system."""

    def _run(self, problem: Problem, record: Record) -> Outcome:
        system = problem._system

        def build() -> KKT:
            assembler = Assembler(system.lagrangian, Layout())
            return KKT(system, assembler, DirectSolver(assembler.scatters[STATE]))

        kkt = workspace(problem, (Direct,), build)
        return solve_quadratic(system, kkt, record, 1e-13, lambda e: record.step(optimality=e))
