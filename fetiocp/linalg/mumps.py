"""Parallel sparse factorization by MUMPS, with a test for singularity."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from fetiocp.errors import FetiocpError, SingularError
from fetiocp.linalg.exchange import Post, lasting, owners_of
from fetiocp.linalg.indices import narrowed
from fetiocp.parallel import Array, Indices, anywhere, dot, norm

_PREFIX = "fetiocp_direct_"
HARMLESS = 1e11  # a norm of the inverse that needs no closer look
_WORST_CONDITION = 1e14  # Skeel's, at which the last two digits of the entries decide the solution
MODEST = 20_000  # unknowns in the plane, up to which a dissection saves little fill
_MINIMUM_FILL = 2  # the ordering that MUMPS itself takes up to 10,000 unknowns
_WORKSPACE_CODES = (-8, -9, -14, -15, -17, -20)
_SINGULAR_CODES = (-6, -10)


def gather_rows(
    comm: MPI.Comm, bounds: Indices, rows: Indices, columns: Indices, values: Array
) -> sp.csr_array:
    """Sum entries, in global numbers, into the rows `bounds[rank]` up to `bounds[rank + 1]`.

    Every diagonal entry is in the pattern.
    """
    first, end = (int(bound) for bound in bounds[comm.rank : comm.rank + 2])
    own = np.arange(first, end, dtype=rows.dtype)
    parts = [(rows, columns, values), (own, own, np.zeros(len(own)))]
    if comm.size > 1:
        away = (rows < first) | (rows >= end)
        post = Post(comm, owners_of(bounds, rows[away]))
        parts[0] = (rows[~away], columns[~away], values[~away])
        parts.append((post.send(rows[away]), post.send(columns[away]), post.send(values[away])))
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sp.csr_array((values, (rows - first, columns)), shape=(end - first, int(bounds[-1])))


def petsc_csr(comm: MPI.Comm, rows: sp.csr_array) -> tuple[Indices, Indices, Array]:
    return (
        narrowed(rows.indptr, PETSc.IntType, comm),
        narrowed(rows.indices, PETSc.IntType, comm),
        rows.data,
    )


def petsc_matrix(comm: MPI.Comm, rows: sp.csr_array, block_size: int = 1) -> PETSc.Mat:
    """The square PETSc matrix of which this rank has `rows`."""
    size = (rows.shape[0], rows.shape[1])
    return PETSc.Mat().createAIJ((size, size), block_size, csr=petsc_csr(comm, rows), comm=comm)


class Mumps:
    """Solves with a distributed matrix whose entries are scaled to about one. Collective.

    The analysis is kept for as long as the pattern stays. The options that a user gives PETSc for
    their own solvers do not reach this one.
    """

    def __init__(self, comm: MPI.Comm, limit: float = np.inf, planar: bool = False) -> None:
        """For entries with errors beyond round-off, an inverse over `limit` counts as singular.

        A `planar` matrix comes from a mesh in one or two dimensions.
        """
        self._comm, self._limit, self._planar = lasting(comm), limit, planar
        self._pattern: tuple[Any, ...] = ()
        self._pc: PETSc.PC = None
        self._matrix: PETSc.Mat = None
        self._solution: PETSc.Vec = None
        self._rhs: PETSc.Vec = None
        self.negative = 0
        """The number of negative eigenvalues of a symmetric matrix."""

    def factorize(self, rows: sp.csr_array, symmetric: bool) -> None:
        """Of a symmetric matrix, `rows` holds the upper triangle. Raises `SingularError`."""
        self._empty = rows.shape[1] == 0
        if self._empty:
            self.negative = 0
            return
        pattern, known = (symmetric, rows.indptr, rows.indices), self._pattern
        self._pattern = ()
        if anywhere(self._comm, not known or not all(map(np.array_equal, pattern, known))):
            self._create(rows, symmetric)
        else:
            self._matrix.setValuesCSR(*petsc_csr(self._comm, rows))
            self._matrix.assemble()
        self._factorize_numerically(rows, symmetric)
        if symmetric:
            self.negative = self._pc.getFactorMatrix().getMumpsInfog(12)
        if self._is_singular(rows, symmetric):
            raise SingularError("the matrix is singular to working precision")
        self._pattern = pattern

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Also takes several right-hand sides, as columns."""
        if self._empty:
            return rhs.copy()
        if rhs.ndim == 2:
            return self._solve_columns(rhs, transpose)
        self._rhs.array[:] = rhs
        (self._pc.applyTranspose if transpose else self._pc.apply)(self._rhs, self._solution)
        return self._solution.array_r.copy()

    def _solve_columns(self, rhs: Array, transpose: bool) -> Array:
        size = (self._rhs.getSizes(), (None, rhs.shape[1]))
        loads, solutions = (PETSc.Mat().createDense(size, comm=self._comm) for _ in range(2))
        loads.getDenseArray()[:] = rhs
        loads.assemble()
        solutions.assemble()
        (self._pc.matApplyTranspose if transpose else self._pc.matApply)(loads, solutions)
        solution = np.array(solutions.getDenseArray(readonly=True))
        loads.destroy()
        solutions.destroy()
        return solution

    def _is_singular(self, rows: sp.csr_array, symmetric: bool) -> bool:
        """Whether round-off decides the solution, along the direction where that is largest.

        A large inverse alone does not tell, since a contrast in the coefficients gives one too.
        So this asks what no diagonal scaling changes: whether rounding the entries could make the
        matrix singular, and whether iterative refinement contracts.
        """
        comm = self._comm
        right = self.solve(np.random.default_rng(comm.rank).standard_normal(rows.shape[0]))
        right /= norm(comm, right)
        left = self.solve(right, transpose=not symmetric)
        inverse = norm(comm, left)
        if not inverse < self._limit:
            return True
        if inverse < HARMLESS:
            return False
        condition = dot(comm, abs(right), self._product(abs(rows), symmetric, abs(left)))
        defect = right - self._product(rows, symmetric, left)
        correction = norm(comm, self.solve(defect, transpose=not symmetric))
        return not (condition < _WORST_CONDITION and correction < 0.1 * inverse)

    def _product(self, rows: sp.csr_array, symmetric: bool, x: Array) -> Array:
        """The product with the transpose of the matrix that `rows` stands for."""
        matrix = petsc_matrix(self._comm, rows)
        self._rhs.array[:] = x
        matrix.multTranspose(self._rhs, self._solution)
        product = self._solution.array_r.copy()
        if symmetric:
            matrix.multAdd(self._rhs, self._solution, self._solution)
            product = self._solution.array_r - rows.diagonal(self._rhs.owner_range[0]) * x
        matrix.destroy()
        return product

    def _create(self, rows: sp.csr_array, symmetric: bool, margin: int = 30) -> None:
        if self._pc is not None:
            for thing in (self._pc, self._matrix, self._solution, self._rhs):
                thing.destroy()
        PETSc.garbage_cleanup(self._comm)  # in parallel, factors that were dropped wait for this
        self._matrix = petsc_matrix(self._comm, rows)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, symmetric)
        self._solution, self._rhs = self._matrix.createVecs()
        self._pc = PETSc.PC().create(self._comm)
        self._pc.setOptionsPrefix(_PREFIX)
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky" if symmetric else "lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        factor = self._pc.getFactorMatrix()
        factor.setMumpsIcntl(13, 1)  # without ScaLAPACK at the root, the inertia is exact
        factor.setMumpsIcntl(14, margin)
        if self._planar and rows.shape[1] <= MODEST:
            factor.setMumpsIcntl(7, _MINIMUM_FILL)

    def _set_up(self, rows: sp.csr_array) -> None:
        """Factorize. Right-hand sides are centralized if a rank has no rows, as MUMPS needs.

        PETSc takes that choice from its options alone, and not from `setMumpsIcntl`.
        """
        options = PETSc.Options(_PREFIX)
        if anywhere(self._comm, rows.shape[0] == 0):
            options["mat_mumps_icntl_20"] = 0
        try:
            self._pc.setUp()
        finally:
            del options["mat_mumps_icntl_20"]

    def _factorize_numerically(self, rows: sp.csr_array, symmetric: bool) -> None:
        for margin in (200, 1000, 10000, 0):
            self._set_up(rows)
            code = self._pc.getFactorMatrix().getMumpsInfog(1)
            if code not in _WORKSPACE_CODES or not margin:
                break
            self._create(rows, symmetric, margin)
        if code in _SINGULAR_CODES:
            raise SingularError("the matrix is singular")
        if code < 0:
            raise FetiocpError(
                f"MUMPS failed with INFOG(1) = {code}, which most often means too little memory. "
                "Use more ranks, or an iterative method."
            )
