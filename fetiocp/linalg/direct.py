"""The undecomposed solvers: one MUMPS factorization of a block system or of one operator."""

from collections.abc import Iterator
from itertools import chain
from typing import Protocol

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, embedded
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.mumps import Mumps, gather_rows
from fetiocp.linalg.packing import Packing
from fetiocp.linalg.scaling import equilibration
from fetiocp.parallel import Array, Indices, Mask, offsets


class OperatorSolver(Protocol):
    """What solves with a state operator and with its transpose."""

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None: ...
    def solve(self, rhs: Array, transpose: bool = False) -> Array: ...


class Numbering(Packing):
    """Numbers the free dofs of all fields globally, rank by rank."""

    def __init__(self, scatters: dict[int, Scatter], free: Masks) -> None:
        super().__init__(free)
        self._comm = scatters[STATE].comm
        self.bounds = offsets(self._comm, self.size)
        owned = self.split(np.arange(*self.bounds[self._comm.rank : self._comm.rank + 2]) + 1)
        kind = np.int32 if self.bounds[-1] < 2**31 else np.int64
        self._numbers = {i: (scatters[i].spread(owned[i]) - 1).astype(kind) for i in self.free}

    def rows(self, matrix: BlockMatrix, scales: Fields, left: Fields | None = None) -> sp.csr_array:
        """This rank's rows of the scaled matrix: the upper triangle, unless the rows are
        scaled by a `left` of their own.
        """
        local = {i: matrix.scatters[i].spread(scales[i]) for i in self.free}
        heights = local if left is None else {i: matrix.scatters[i].spread(left[i]) for i in left}
        none = self._numbers[STATE][:0]
        parts: list[tuple[Indices, Indices, Array]] = [(none, none, np.zeros(0))]
        blocks = {key: block for key, block in matrix.blocks.items() if set(key) <= set(local)}
        for (i, j), block in chain(blocks.items(), _twinning(blocks) if ADJOINT in local else ()):
            entries = block.tocoo()
            rows, columns = self._numbers[i][entries.row], self._numbers[j][entries.col]
            values = entries.data * heights[i][entries.row] * local[j][entries.col]
            if i != j:
                rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
            keep = (rows >= 0) & (columns >= (rows if left is None else 0))
            parts.append((rows[keep], columns[keep], values[keep]))
        joined = (np.concatenate(part) for part in zip(*parts, strict=True))
        return gather_rows(self._comm, self.bounds, *joined)


def _twinning(
    blocks: dict[tuple[int, int], sp.csr_array],
) -> Iterator[tuple[tuple[int, int], sp.csr_array]]:
    """Blocks of stored zeros, with which a dof's state and its adjoint have the same neighbours.

    MUMPS then orders the two together. Where nothing is observed or controlled, their diagonal
    entries are zero, so they can only be a pivot as a pair. Apart they would be delayed, which
    makes the factors several times as large.
    """
    neighbours: dict[int, sp.csr_array] = {}
    for (i, j), block in blocks.items():
        if j <= ADJOINT:
            field, pattern = max(i, ADJOINT), block.tocsr(copy=True)
            pattern.data[:] = 1
            neighbours[field] = neighbours.get(field, 0) + pattern
    if (pair := neighbours.get(ADJOINT)) is not None:
        neighbours[STATE] = neighbours[ADJOINT] = pair + pair.T
    for i, pattern in neighbours.items():
        for j in (STATE, ADJOINT):
            if j <= i and ((i, j) not in blocks or blocks[i, j].nnz < pattern.nnz):
                yield (i, j), 0 * pattern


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

    def __init__(self, scatter: Scatter, components: tuple[int, Indices] | None = None) -> None:
        self._mumps, self._scatter, self._components = Mumps(scatter.comm), scatter, components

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
