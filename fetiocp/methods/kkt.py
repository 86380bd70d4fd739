"""The linearized optimality system, and the solve of a linear-quadratic problem with it."""

from typing import Any, Protocol

import numpy as np

from fetiocp.errors import InputError, SingularError
from fetiocp.linalg.blocks import STATE, BlockMatrix, Fields, Masks
from fetiocp.linalg.condensation import Condensation
from fetiocp.linalg.krylov import KrylovError
from fetiocp.methods.method import Outcome
from fetiocp.parallel import anywhere, total
from fetiocp.problems.assembler import Assembler
from fetiocp.problems.optimality import Optimality
from fetiocp.problems.system import System
from fetiocp.results.record import Record

_ROUND_OFF_LIMIT = 1e-6  # of the optimality at which refinement may stall


class Backend(Protocol):
    """A solver of symmetric block systems."""

    exact_inertia: bool

    @property
    def negative(self) -> int: ...
    def factorize(self, matrix: BlockMatrix, free: Masks) -> None: ...
    def solve(self, rhs: Fields, rtol: float) -> Fields: ...


class KKT:
    """Solves with the Hessian of the Lagrangian, and keeps its factors while it stays the same."""

    def __init__(self, system: System, assembler: Assembler, backend: Backend) -> None:
        self.assembler, self.backend = assembler, backend
        lagrangian = system.lagrangian
        self._cellwise = [i for i in lagrangian.controls if lagrangian.is_cellwise(i)]
        self._factorized: tuple[BlockMatrix, Masks] | None = None
        self.convex = True
        """Whether the factors have the inertia of a strict minimum."""

    def factorize(self, matrix: BlockMatrix, free: Masks) -> None:
        if self._factorized and matrix.same_as(self._factorized[0]):
            differs = [not np.array_equal(free[i], self._factorized[1][i]) for i in free]
            if not anywhere(matrix.comm, differs):
                return
        self._factorized = None
        self._condensed = Condensation(matrix, free, self._cellwise)
        self.backend.factorize(self._condensed.matrix, self._condensed.free)
        self.convex = self.backend.negative == total(matrix.comm, free[STATE])
        self._factorized = (matrix, dict(free))

    def solve(self, rhs: Fields, rtol: float) -> Fields:
        reduced = self._condensed.reduce(rhs)
        try:
            return self._condensed.recover(self.backend.solve(reduced, rtol), reduced)
        except KrylovError as error:
            error.result = self._condensed.recover(error.result, reduced)
            raise


def singular(error: SingularError) -> InputError:
    return InputError(
        f"The problem is singular, so it has no unique optimum ({error}). Check that the boundary "
        "conditions hold the state in place, and that J has a cost on every control."
    )


def check_control_cost(system: System, matrix: BlockMatrix) -> None:
    for i in system.lagrangian.controls:
        if anywhere(system.comm, matrix.diagonal(i, i)[system.free[i]] < 0):
            raise InputError(
                "The control cost has the wrong sign: J falls as the control grows, so there is "
                "no minimum. Give the term in the control a positive weight alpha."
            )


def solve_quadratic(system: System, kkt: KKT, record: Record, rtol: float, log: Any) -> Outcome:
    """Newton's step from the starting point, and again while the true residual is too large."""
    x, optimality = system.start(), Optimality(system.free)
    with record.timed("assembly"):
        residuals, matrix = system.residuals(), kkt.assembler.hessian()
    check_control_cost(system, matrix)
    with record.timed("factorization"):
        kkt.factorize(matrix, system.free)
    if not kkt.convex:
        raise InputError(
            "J is not convex in the control, so its stationary point is no minimum. "
            "Check the signs of its terms, or give the control cost a larger weight."
        )
    wanted, before = 100 * rtol, np.inf
    with record.timed("optimality"):
        error = optimality(x, residuals, matrix)
    while error > (rtol if before == np.inf else wanted) and error < before / 2:
        failure = None
        with record.timed("solve"):
            try:
                step = kkt.solve(residuals, min(rtol / error, 1e-2) if error < 0.1 else rtol)
            except KrylovError as stopped:
                step, failure = stopped.result, str(stopped)
        x = {i: x[i] - step[i] for i in x}
        with record.timed("optimality"):
            system.assign(x)
            residuals, before = system.residuals(), error if before < np.inf else 4.0
            error = optimality(x, residuals, matrix)
        log(error)
        if failure:
            return Outcome(error, failure)
    if error > max(wanted, _ROUND_OFF_LIMIT):
        return Outcome(
            error, f"The optimality stalls at {error:.1e}: the system is nearly singular."
        )
    return Outcome(error)
