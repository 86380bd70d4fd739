"""The undecomposed solvers: one MUMPS factorization of a block system or of one operator."""

from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, embedded
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.mumps import Mumps
from fetiocp.linalg.numbering import Numbering
from fetiocp.linalg.scaling import equilibration
from fetiocp.parallel import Array, Indices, Mask


class OperatorSolver(Protocol):
    """What solves with a state operator and with its transpose."""

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None: ...
    def solve(self, rhs: Array, transpose: bool = False) -> Array: ...


class DirectSolver:
    """Solves a block system on its free dofs by one factorization."""

    exact_inertia, iterative = True, False

    def __init__(self, comm: MPI.Comm) -> None:
        self._mumps = Mumps(comm)

    @property
    def negative(self) -> int:
        return self._mumps.negative

    def factorize(self, matrix: BlockMatrix, free: Masks) -> None:
        self._numbering, scales = Numbering(matrix.scatters, free), equilibration(matrix, free)
        self._scale = self._numbering.join(scales)
        self._mumps.factorize(self._numbering.rows(matrix, scales), symmetric=True)

    def solve(self, rhs: Fields, rtol: float = 0.0, monitor: object = None) -> Fields:
        scaled = self._scale * self._numbering.join(rhs)
        return self._numbering.split(self._scale * self._mumps.solve(scaled))


class DirectOperator:
    """Solves with a state operator and with its transpose, by one factorization."""

    def __init__(
        self, scatter: Scatter, components: tuple[int, Indices] | None = None, planar: bool = False
    ) -> None:
        self._mumps = Mumps(scatter.comm, planar=planar)
        self._scatter, self._components = scatter, components

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        scales = equilibration(
            *embedded(operator, self._scatter, free, symmetric, self._components)
        )
        matrix, masks = embedded(operator, self._scatter, free, symmetric=True)
        left = None if symmetric else {STATE: scales[ADJOINT]}
        self._free, self._symmetric = free, symmetric
        self._scales = ((left or scales)[STATE][free], scales[STATE][free])
        rows = Numbering(matrix.scatters, masks).rows(matrix, scales, left)
        self._mumps.factorize(rows, symmetric)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Also takes several right-hand sides, as columns."""
        transpose, solution = transpose and not self._symmetric, np.zeros(rhs.shape)
        before, after = self._scales[:: -1 if transpose else 1]
        scaled = self._mumps.solve((before * rhs[self._free].T).T, transpose)
        solution[self._free] = (after * scaled.T).T
        return solution
