"""Multigrid on the optimality system of all time steps at once."""

import numpy as np

from fetiocp.assembly.constraints.integral import Integral
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.variables import variables_of
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix
from fetiocp.linalg.multigrid.channels import Variable
from fetiocp.linalg.multigrid.lumping import is_like_a_mass
from fetiocp.linalg.multigrid.pressure import pressures_among
from fetiocp.linalg.spacetime.solver import SpaceTimeSolver
from fetiocp.methods.method import Method, Unsuited
from fetiocp.methods.multigrid import unfit_element
from fetiocp.optimizers.convexity import check_control_cost, is_strict_minimum
from fetiocp.optimizers.full_space import KrylovKKT, solve_quadratic
from fetiocp.optimizers.kkt import KKTFactors
from fetiocp.optimizers.outcome import Outcome
from fetiocp.optimizers.simultaneous import Simultaneous
from fetiocp.options import count, positive
from fetiocp.parallel import anywhere, largest
from fetiocp.problems.evolution import Evolution
from fetiocp.results.record import Record

_INNER_LIMIT = 200
_FEWEST, _MOST = 8, 40  # vectors of GMRES
_AMPLE = 2**28  # bytes for them, beyond which fresh memory costs more than restarts do


class TooLarge(Unsuited):
    """All steps do not fit in the problem's `memory`."""


class SpaceTime(Method[Evolution]):
    """GMRES on all time steps of a `TransientProblem` at once, with multigrid in space.

    It takes no step by itself and factorizes nothing large, but holds the whole trajectory.

    Args:
        rtol: The optimality to reach.
        max_iterations: The limit on the outermost loop: GMRES iterations for a linear-quadratic
            problem, and else Newton or active-set steps.
    """

    takes = Evolution

    def __init__(self, *, rtol: float = 1e-8, max_iterations: int = 100) -> None:
        self.rtol = positive("rtol", rtol, below=1)
        self.max_iterations = count("max_iterations", max_iterations)

    def run(self, problem: Evolution, record: Record) -> Outcome:
        if reason := unsuited(problem):
            raise Unsuited(self.name, reason, "Reduced()")
        start = problem.take_in_data()
        variables = variables_of(problem.system.fields[STATE])
        check_control_cost(problem.system, problem.scheme.assembler)
        step = problem.scheme.assembler.hessian()
        if reason := _unsuited_step(problem, step, variables):
            raise Unsuited(self.name, reason, "Reduced()")
        restart, objective = self._restart(problem, step), problem.trajectory(start)
        solver = SpaceTimeSolver(objective.halo, variables, problem.scheme.steps, restart)
        factors, limit = KKTFactors(solver, []), self.max_iterations
        kkt = KrylovKKT(objective, factors, solver.solve, record, limit, inner_limit=_INNER_LIMIT)
        if not objective.quadratic:
            newton = Simultaneous(objective, kkt, record.step)
            if newton.run(self.rtol, self.max_iterations):
                return Outcome(newton.error)
            return Outcome(
                min(newton.error, 1.0),
                f"After {newton.steps} Newton steps without a line search it is at no minimum. "
                "Raise max_iterations, or start from a better control.",
            )

        def check_convexity() -> None:
            everywhere = np.ones(len(objective.x), bool)
            if not (objective.plainly_convex() or is_strict_minimum(objective, everywhere, kkt)):
                raise Unsuited(self.name, "J may not be convex", "Reduced()")

        rtol = self.rtol / 10
        return kkt.advised(
            solve_quadratic(objective, kkt, record.step, rtol, limit, check_convexity, self.rtol)
        )

    def _restart(self, problem: Evolution, step: BlockMatrix) -> int:
        """The most vectors for GMRES that the problem's memory has room for."""
        fixed, vector = _bytes(problem, step)
        if (needed := fixed + _FEWEST * vector) > problem.memory:
            sizes = f"take {needed / 2**20:.3g} MiB, and memory is {problem.memory / 2**20:.3g} MiB"
            raise TooLarge(self.name, f"all steps {sizes}", "Reduced(), which recomputes them")
        room = min(problem.memory - fixed, _AMPLE)
        return int(np.clip(room / (vector or 1.0), _FEWEST, _MOST))


def unsuited(problem: Evolution) -> str | None:
    """What in the forms keeps the method from a problem, if anything does."""
    system, lagrangian = problem.system, problem.system.lagrangian
    if system.conditions.steered:
        return "it has a DirichletControl"
    if problem.traits.steady or system.observed:
        return "it has a Steady control" if problem.traits.steady else "it has sensors"
    for item in system.constraints.items:
        if item.when == ("always" if isinstance(item.quantity, Integral) else "total"):
            return f"{item.name} would add a dense row for each of its values"
    if reason := unfit_element(system, STATE):
        return reason
    if any(system.fields[i].fields[0].space.ufl_element().is_real for i in lagrangian.controls):
        return "a control is the same all over the mesh"
    if any(i not in lagrangian.regularization for i in lagrangian.controls):
        return "a control has no quadratic cost"
    if any(i != j and {i, j} <= {*lagrangian.controls} for i, j in lagrangian.hessian):
        return "it multiplies two controls"
    return None


def _unsuited_step(problem: Evolution, step: BlockMatrix, variables: list[Variable]) -> str | None:
    """The same for the matrices of the first step."""
    system, comm = problem.system, problem.comm
    bare = step.diagonal(ADJOINT, STATE)[system.free[STATE]] == 0
    if system.levels or anywhere(comm, bare) or pressures_among(variables, step, system.free):
        return "its state equation is a saddle point"
    for i in system.lagrangian.controls:
        if anywhere(comm, step.diagonal(i, i)[system.free[i]] <= 0):
            return "a control has no quadratic cost"
        if not is_like_a_mass(comm, step.blocks[i, i]):
            return "a control's cost holds its derivatives"
    return None


def _bytes(problem: Evolution, step: BlockMatrix) -> tuple[float, float]:
    """About what the fullest rank needs besides the vectors of GMRES, and for one of those."""
    lagrangian, scheme = problem.system.lagrangian, problem.scheme
    states = step.scatters[STATE].copies
    controls = problem.system.packing.size * (30 if problem.traits.limited else 10)
    varying = [
        step.blocks[key].nnz
        for key, block in lagrangian.hessian.items()
        if depends_on(block, lagrangian.unknowns) or scheme.clock.times_drive(block)
    ]
    fixed = largest(problem.comm, 34 * states + controls + 3 * sum(varying))
    return 8 * scheme.steps * fixed, 16 * scheme.steps * largest(problem.comm, states)
