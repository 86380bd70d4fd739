"""The problem on one mesh, with a solver that stops after N iterations."""

import contextlib
import functools
from collections.abc import Callable
from typing import cast

import numpy as np

from fetiocp.assembly.finite import NotFinite
from fetiocp.errors import ConvergenceError, InputError
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.linalg.truncated import Exact, TruncatedFetiDp
from fetiocp.meshes import Domain, transfer
from fetiocp.methods.adaptive.solvers import Inexact, inexact_solver
from fetiocp.objectives.reduction import Reduction, solvers_of
from fetiocp.objectives.state import SingularState, StateError
from fetiocp.optimizers.convexity import check_control_cost
from fetiocp.parallel import Array, dot, largest, norm
from fetiocp.problems.formulation import formulation_of
from fetiocp.problems.problem import Problem
from fetiocp.problems.stationary import Stationary

_SUFFICIENT = 0.3  # the contraction of N*(h) iterations
_MOST_ITERATIONS = 2**24


def built(
    build: Callable[[Domain], Problem], domain: Domain, start: Stationary | None = None
) -> Stationary:
    """The user's problem on a mesh, with the fields of `start` from the next coarser one."""
    written = build(domain)
    if not isinstance(written, Problem):
        raise InputError(f"build returned a {type(written).__name__}. It must return a Problem.")
    problem = cast(Stationary, formulation_of(written, "solve_adaptive"))
    if problem.constraints:
        raise InputError("solve_adaptive does not take constraints. Use solve, on a fixed mesh.")
    if problem.system.mesh is not domain.mesh:
        raise InputError(
            "build returned a problem on some other mesh than the one it was given. "
            "Make its spaces on `domain.mesh`, where `domain` is its argument."
        )
    if not problem.system.lagrangian.is_plain:
        raise InputError(
            "solve_adaptive takes one state, and no fields on submeshes. Use solve on meshes from "
            "domain.refine(), and compare their costs."
        )
    if problem.system.limited:
        raise InputError(
            "solve_adaptive does not take bounds or sparsity. Use solve on meshes from "
            "domain.refine(), and compare their costs."
        )
    if start is not None:
        system = problem.system
        given = system.start()
        for i, stack in start.system.fields.items():
            if stack.is_parameter:
                system.fields[i].fields[0].set_parameter(stack.function)
            else:
                transfer(stack.function, system.fields[i].function)
        moved = system.values()
        system.assign(system.packing.split(system.packing.join(moved), given))
    return problem


def unknowns(problem: Stationary) -> int:
    """The dofs of the state and of the controls."""
    spaces = [f.function.function_space for i, f in problem.system.fields.items() if i != ADJOINT]
    return sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in spaces)


class Level:
    """f_{h,N} and its gradient. Each solve starts from the last state or adjoint.

    Attributes:
        cost, gradient: Their values at the current control.
    """

    def __init__(self, problem: Stationary, domain: Domain, solver: Inexact) -> None:
        self.problem, self.domain, system = problem, domain, problem.system
        assembler, self.solver = inexact_solver(solver, domain, system)
        self.objective = Reduction(system, solvers_of(system, assembler, self.solver))
        self._states, free = self.objective.solver, system.free[STATE]
        check_control_cost(self.objective.system, self.objective.assembler)
        self._size = system.comm.allreduce(len(free))
        self.cost, self.gradient = np.nan, np.zeros(0)

    @property
    def work(self) -> float:
        """The solver's iterations so far, each times the state's dofs."""
        return float(self.solver.done * self._size)

    @functools.cached_property
    def h(self) -> float:
        mesh = self.domain.mesh
        return largest(mesh.comm, mesh.h(mesh.topology.dim, self.domain.cells()))

    def calibrate(self, guess: int = 1) -> int:
        """Measure the solver's contraction on its slowest error, and return N*(h)."""
        comm, system = self.objective.comm, self.problem.system
        self._rate = 0.0
        if self.solver.exact:
            return 1
        self._states.update(system.linear_state)
        error, count = system.free[STATE].astype(float), max(guess, 1)
        for attempt in range(30):
            self.solver.stop_after(count)
            before = norm(comm, error)
            error = error - self._states.solve(self._states.product(error))
            ratio = norm(comm, error) / before if before else 0.0
            if ratio < 1e-10 or (attempt and ratio < 0.7):
                self._rate = max(ratio, 1e-16) ** (1 / count)
                return self.iterations_for(_SUFFICIENT)
            count *= 2 if ratio >= 0.7 else 1
            if count > _MOST_ITERATIONS or not ratio < 1e6:
                break
        raise ConvergenceError(
            "The inexact solver does not converge on this state operator. Use solver='direct'."
        )

    def contraction(self, iterations: int) -> float:
        """phi(h, N)"""
        return float(self._rate**iterations)

    def iterations_for(self, contraction: float) -> int:
        return max(int(np.ceil(np.log(contraction) / np.log(self._rate))), 1) if self._rate else 1

    def use(self, iterations: int) -> None:
        """Set N, and evaluate at the current control."""
        self.solver.stop_after(iterations)
        self._states.loosen(min(self.contraction(iterations), 1e-2))
        for _ in range(20):  # from a poor start, one solve leaves no usable cost
            self.accept(self.evaluate(self.objective.x))
            if abs(self.cost - self._plain) <= 0.1 * abs(self._plain):
                break

    def search(self, step: Array, slope: float, tries: int) -> float:
        """Go as far along a step as Armijo's rule allows, and return that part of it."""
        x, fields = self.objective.x, self.objective.fields
        for length in 0.5 ** np.arange(tries):
            with contextlib.suppress(StateError, SingularState, NotFinite):
                cost = self.evaluate(x + length * step)
                if cost < self.cost + 0.1 * length * slope:
                    self.accept(cost)
                    return float(length)
            self.objective.restore(fields)
        return 0.0

    def exact(self) -> Reduction:
        """The same objective with a solver that does not stop early."""
        if isinstance(self.solver, TruncatedFetiDp | Exact):
            self.solver.stop_after(500)
            self._states.loosen(0.0)
            return self.objective
        return Level(self.problem, self.domain, None).exact()

    def evaluate(self, x: Array) -> float:
        """Move to x. The adjoint corrects the cost for what is left of the state's residual."""
        self._plain = self.objective.move(x)
        return self._plain + self._correction()

    def accept(self, cost: float) -> None:
        """Solve for the adjoint at the point last evaluated."""
        defect, before = self._defect, self.objective.fields[ADJOINT]
        self.gradient = self.objective.gradient()
        self.cost = cost + dot(self.objective.comm, self.objective.fields[ADJOINT] - before, defect)

    def _correction(self) -> float:
        self._defect = self.problem.system.residual(ADJOINT)
        return dot(self.objective.comm, self.objective.fields[ADJOINT], self._defect)
