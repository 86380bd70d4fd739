"""Solvers for a state operator that stop after a set number of iterations, from zero."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import STATE, embedded
from fetiocp.linalg.direct import DirectOperator, OperatorSolver
from fetiocp.linalg.embedded import EmbeddedOperator
from fetiocp.linalg.exchange import Scatter, lasting
from fetiocp.linalg.mumps import petsc_matrix
from fetiocp.linalg.numbering import Numbering
from fetiocp.parallel import Array, Mask

_PREFIX = "fetiocp_"


class Truncated:
    """Runs `iterations` iterations in each solve, and counts them in `done`."""

    exact = False

    def __init__(self, scatter: Scatter) -> None:
        self.scatter, self.iterations, self.done = scatter, 1, 0

    def stop_after(self, iterations: int) -> None:
        self.iterations = 1 if self.exact else iterations

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        raise NotImplementedError

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        self.done += self.iterations
        return self._iterate(rhs, transpose)

    def _iterate(self, rhs: Array, transpose: bool) -> Array:
        raise NotImplementedError


class Exact(Truncated):
    """A direct solver, which counts as one iteration."""

    exact = True

    def __init__(self, scatter: Scatter, backend: OperatorSolver) -> None:
        super().__init__(scatter)
        self._backend = backend

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        self._backend.factorize(operator, free, symmetric)

    def _iterate(self, rhs: Array, transpose: bool) -> Array:
        return self._backend.solve(rhs, transpose)


class PetscIterations(Truncated):
    """PETSc's Gauss-Seidel sweeps, or its GMRES with algebraic multigrid.

    The transposed sweeps run backwards. Between ranks, Gauss-Seidel takes the values of the last
    sweep.
    """

    def __init__(self, scatter: Scatter, krylov: bool) -> None:
        super().__init__(scatter)
        self._krylov = krylov

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        self._free = free
        self._ksps: list[PETSc.KSP] = []
        for block, sweep in ((operator, "forward"), (operator.T, "backward")):
            if self._krylov and symmetric and self._ksps:
                break
            matrix, masks = embedded(block, self.scatter, free, symmetric=True)
            ones = {STATE: np.ones(len(free))}
            rows = Numbering(matrix.scatters, masks).rows(matrix, ones, ones)
            ksp = PETSc.KSP().create(lasting(self.scatter.comm))
            ksp.setOperators(petsc_matrix(ksp.comm.tompi4py(), rows))
            if self._krylov:
                _configure(ksp, ksp_type="fgmres", pc_type="gamg", ksp_rtol=1e-14, ksp_divtol=1e30)
            else:
                options = {"ksp_norm_type": "none", f"pc_sor_local_{sweep}": True}
                _configure(ksp, ksp_type="richardson", pc_type="sor", **options)
            self._ksps.append(ksp)

    def _iterate(self, rhs: Array, transpose: bool) -> Array:
        ksp, solution = self._ksps[-1 if transpose else 0], np.zeros(len(rhs))
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:], ksp.max_it = rhs[self._free], self.iterations
        ksp.solve(b, x)
        solution[self._free] = x.array_r
        x.destroy()
        b.destroy()
        return solution


class MultiplicativeSchwarz(Truncated):
    """Solves on each of the overlapping sets of dofs in turn, all ranks together.

    PETSc's own is multiplicative only within a rank. `sets(operator)` gives their masks.
    """

    def __init__(self, scatter: Scatter, sets: Callable[[sp.csr_array], list[Mask]]) -> None:
        super().__init__(scatter)
        self._sets = sets
        self._solvers: list[DirectOperator] = []

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        self._operator, masks = operator, self._sets(operator)
        self._solvers = self._solvers or [DirectOperator(self.scatter) for _ in masks]
        for solver, mask in zip(self._solvers, masks):
            solver.factorize(operator, mask & free, symmetric)

    def _iterate(self, rhs: Array, transpose: bool) -> Array:
        operator, x = self._operator.T if transpose else self._operator, np.zeros(len(rhs))
        for solver in self._solvers[:: -1 if transpose else 1] * self.iterations:
            x += solver.solve(
                rhs - self.scatter.collect(operator @ self.scatter.spread(x)), transpose
            )
        return x


class TruncatedFetiDp(Truncated):
    def __init__(self, scatter: Scatter, operator: EmbeddedOperator) -> None:
        super().__init__(scatter)
        self._operator = operator

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        self._operator.factorize(operator, free, symmetric)

    def _iterate(self, rhs: Array, transpose: bool) -> Array:
        return self._operator.solve(rhs, transpose, self.iterations)


def _configure(ksp: PETSc.KSP, **settings: object) -> None:
    """Set PETSc options on one solver and set it up, leaving none behind for others."""
    options = PETSc.Options(_PREFIX)
    for name, value in settings.items():
        options[name] = value
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setFromOptions()
    try:
        ksp.setUp()
    finally:
        for name in settings:
            del options[name]
