"""FETI-DP for a symmetric block system, and for a state operator that need not be symmetric."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import (
    ADJOINT,
    STATE,
    BlockMatrix,
    Fields,
    Masks,
    embedded,
    embedded_fields,
    reciprocal,
)
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.krylov import KrylovError, krylov_solve
from fetiocp.linalg.partial import PartialSystem
from fetiocp.parallel import Array, Mask, norm


class FetiDpSolver:
    """Solves `K x = b` through the multipliers of the torn system. Collective.

        B inv(S) B' lambda = B inv(S) g

    Here S is the partially assembled Schur complement, g the condensed load and B the jump.
    """

    exact_inertia, iterative = False, True

    def __init__(self, system: PartialSystem) -> None:
        self._system = system
        self.krylov, self.max_iterations = "gmres", 500

    @property
    def negative(self) -> int:
        """The negative eigenvalues of the torn system, less those that its extra copies bring."""
        return self._system.negative - self._extra

    def factorize(self, matrix: BlockMatrix, free: Masks) -> None:
        system = self._system
        system.factorize(matrix, free)
        self._scatters = {i: matrix.scatters[i] for i in sorted(free)}
        live = {i: (s != 0).astype(float) for i, s in system.views(system.scale).items()}
        self._shares = {i: reciprocal(s.collect(live[i])) for i, s in self._scatters.items()}
        paired = np.repeat(system.interface.channels == 2, system.interface.sizes)
        extra = (1 - 1 / system.interface.multiplicity) @ paired[system.interface.slots]
        self._extra = round(system.comm.allreduce(extra) / 2)

    def solve(
        self, rhs: Fields, rtol: float, monitor: Callable[[float], None] | None = None
    ) -> Fields:
        system, interface = self._system, self._system.interface
        loads = {i: s.spread(rhs[i] * self._shares[i]) for i, s in self._scatters.items()}
        flat = system.condense(loads)
        dual, primal = system.distribute(flat[interface.dual]), flat[interface.primal]

        def jump(multiplier: Array) -> Array:
            return interface.jump(system.solve_interface(interface.jump(multiplier))[0])

        def solution(multiplier: Array) -> Fields:
            torn, corners = system.solve_interface(dual - interface.jump(multiplier), primal)
            fields = system.extend(flat, system.average(torn), corners)
            return {i: s.collect(fields[i]) * self._shares[i] for i, s in self._scatters.items()}

        gap = interface.jump(system.solve_interface(dual, primal)[0])
        if norm(system.comm, gap) == 0:
            return solution(gap)
        try:
            multiplier = krylov_solve(
                system.comm,
                jump,
                system.precondition,
                gap,
                method=self.krylov,
                rtol=rtol,
                atol=1e-15 * norm(system.comm, dual),
                max_iterations=self.max_iterations,
                monitor=monitor,
            )
        except KrylovError as error:
            error.result = solution(error.result)
            raise
        return solution(multiplier)


class FetiDpOperator:
    """Solves with a state operator and with its transpose, by FETI-DP."""

    def __init__(self, system: PartialSystem, scatter: Scatter, rtol: float = 1e-11) -> None:
        self._solver, self._scatter, self._rtol = FetiDpSolver(system), scatter, rtol

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        self._symmetric = symmetric
        self._solver.factorize(*embedded(operator, self._scatter, free, symmetric))

    def solve(self, rhs: Array, transpose: bool = False, iterations: int | None = None) -> Array:
        """With `iterations`, it is no error to stop after that many."""
        load, unknown = embedded_fields(self._symmetric, transpose)
        fields = dict.fromkeys((STATE, ADJOINT), np.zeros(len(rhs))) | {load: rhs}
        self._solver.max_iterations = iterations or 500
        try:
            return self._solver.solve(fields, self._rtol)[unknown]
        except KrylovError as error:
            if iterations is None:
                raise
            return error.result[unknown]
