"""Multigrid on the undecomposed optimality system."""

import functools

from fetiocp.assembly.system import System
from fetiocp.assembly.variables import has_nodal_variables, variables_of
from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.embedded import EmbeddedOperator
from fetiocp.linalg.multigrid.solver import MultigridSolver, Variables
from fetiocp.methods.kkt_method import KKTMethod, Setup
from fetiocp.methods.method import Unsuited
from fetiocp.methods.reduced import Reduced
from fetiocp.objectives.objective import Objective
from fetiocp.objectives.reduction import Reduction, Solvers, solvers_of
from fetiocp.optimizers.convexity import check_control_cost, lacks_cost
from fetiocp.optimizers.full_space import KrylovKKT
from fetiocp.optimizers.kkt import KKTFactors
from fetiocp.options import count, positive
from fetiocp.problems.formulation import Formulation
from fetiocp.problems.stationary import Stationary
from fetiocp.results.record import Record


def unsuited(system: System) -> str | None:
    """What in the forms keeps multigrid from a problem, if anything does."""
    reasons = (unfit_element(system, i) for i in (STATE, *system.lagrangian.controls))
    return next(filter(None, reasons), None)


def unfit_element(system: System, i: int) -> str | None:
    if has_nodal_variables(system.fields[i]):
        return None
    whose = "its state" if i == STATE else "a control"
    return f"{whose} has an element that is not made of scalar ones, such as RT or N1curl"


class Multigrid(KKTMethod):
    """GMRES with algebraic multigrid on state, adjoint and control together.

    Time and memory grow linearly. It finds a saddle point's pressure by itself.

    Args:
        rtol: The reduction of the residual.
        max_iterations: The limit on the outermost loop: GMRES iterations for a linear-quadratic
            problem, and else Newton or active-set steps.
    """

    _patient = True

    def __init__(self, *, rtol: float = 1e-10, max_iterations: int = 500) -> None:
        self.rtol = positive("rtol", rtol, below=1)
        self.max_iterations = count("max_iterations", max_iterations)

    def objective_of(self, problem: Formulation) -> Reduction:
        """The cost as a function of the control. For `solve` to call, and not for users."""
        if reason := unsuited(problem.system):
            raise Unsuited(self.name, reason, "Direct()")
        return Reduction(problem.system, self._workspace(problem)[0])

    def _workspace(self, problem: Formulation) -> tuple[Solvers, MultigridSolver, KKTFactors]:
        return problem.workspace(type(self), lambda: _build(problem.system, self._patient))

    def set_up(self, problem: Stationary, record: Record) -> Setup:
        objective, system = self.objective_of(problem), problem.system
        _, solver, factors = self._workspace(problem)
        solver.begin()
        parameters, limit = system.lagrangian.parameters, self.max_iterations
        if objective.quadratic and lacks_cost(objective, ignored=parameters):
            check_control_cost(objective.system, objective.assembler)
            raise Unsuited(self.name, "a control has no quadratic cost", "Direct()")
        kkt = KrylovKKT(objective, factors, solver.solve, record, limit, parameters)
        return Setup(objective, kkt, {})


class ImpatientMultigrid(Multigrid):
    """Gives way to the next method as soon as one of its solves is slow."""

    name, _patient = "Multigrid", False


class ReducedByMultigrid(Reduced):
    """Solves with the state operator by multigrid, where its factors would be too large."""

    name = "Reduced"

    def objective_of(self, problem: Formulation) -> Objective:
        system = problem.system
        return Reduction(system, problem.workspace(type(self), lambda: state_solvers(system)))


def state_solvers(
    system: System, variables: Variables | None = None, patient: bool = False
) -> Solvers:
    """What solves the state equation by multigrid."""
    assembler, variables = system.undecomposed(), variables or _variables(system)
    scatter, components = assembler.scatters[STATE], system.lagrangian.components
    operator = EmbeddedOperator(MultigridSolver(variables, patient), scatter, components)
    return solvers_of(system, assembler, operator)


def _variables(system: System) -> Variables:
    steering = {trace.control for trace in system.conditions.steered}
    return functools.cache(lambda i: variables_of(system.fields[i], i in steering))


def _build(system: System, patient: bool) -> tuple[Solvers, MultigridSolver, KKTFactors]:
    variables = _variables(system)
    solver, solvers = MultigridSolver(variables, patient), state_solvers(system, variables, patient)
    return solvers, solver, KKTFactors(solver, system.lagrangian.cellwise)
