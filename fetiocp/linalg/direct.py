"""The undecomposed solvers: one MUMPS factorization of a block system or of one operator."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, equilibration
from fetiocp.linalg.exchange import Scatter, starts
from fetiocp.linalg.mumps import Mumps, gather_rows
from fetiocp.parallel import Array, Indices, Mask, offsets


class Numbering:
    """Numbers the free dofs of all fields globally, rank by rank."""

    def __init__(self, scatters: dict[int, Scatter], free: Masks) -> None:
        self._free, self._comm = dict(sorted(free.items())), scatters[STATE].comm
        self._splits = starts(np.array([mask.sum() for mask in self._free.values()]))
        self.bounds = offsets(self._comm, self._splits[-1])
        owned = self.split(np.arange(*self.bounds[self._comm.rank : self._comm.rank + 2]) + 1)
        kind = np.int32 if self.bounds[-1] < 2**31 else np.int64
        self._numbers = {i: (scatters[i].spread(owned[i]) - 1).astype(kind) for i in self._free}

    def join(self, fields: Fields) -> Array:
        return np.concatenate([fields[i][mask] for i, mask in self._free.items()])

    def split(self, values: np.ndarray) -> Fields:
        fields = {i: np.zeros(len(mask), values.dtype) for i, mask in self._free.items()}
        for i, part in zip(self._free, np.split(values, self._splits[1:-1]), strict=True):
            fields[i][self._free[i]] = part
        return fields

    def rows(self, matrix: BlockMatrix, scales: Fields, symmetric: bool) -> sp.csr_array:
        """This rank's rows of the scaled matrix: the upper triangle, if it is symmetric."""
        local = {i: matrix.scatters[i].spread(scales[i]) for i in self._free}
        none = self._numbers[STATE][:0]
        parts: list[tuple[Indices, Indices, Array]] = [(none, none, np.zeros(0))]
        for (i, j), block in matrix.blocks.items():
            if i not in local or j not in local:
                continue
            entries = block.tocoo()
            rows, columns = self._numbers[i][entries.row], self._numbers[j][entries.col]
            values = entries.data * local[i][entries.row] * local[j][entries.col]
            if i != j:
                rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
            keep = (rows >= 0) & (columns >= (rows if symmetric else 0))
            parts.append((rows[keep], columns[keep], values[keep]))
        joined = (np.concatenate(part) for part in zip(*parts, strict=True))
        return gather_rows(self._comm, self.bounds, *joined)


class DirectSolver:
    """Solves a block system on its free dofs by one factorization."""

    exact_inertia, iterative = True, False

    def __init__(self, comm: MPI.Comm) -> None:
        self._mumps = Mumps(comm)

    @property
    def negative(self) -> int:
        return self._mumps.negative

    def factorize(self, matrix: BlockMatrix, free: Masks, symmetric: bool = True) -> None:
        self._numbering = Numbering(matrix.scatters, free)
        scales = equilibration(matrix, free)
        _scale_constraint_rows(matrix, scales)
        self._scale = self._numbering.join(scales)
        self._mumps.factorize(self._numbering.rows(matrix, scales, symmetric), symmetric)

    def solve(
        self, rhs: Fields, rtol: float = 0.0, monitor: object = None, transpose: bool = False
    ) -> Fields:
        scaled = self._scale * self._numbering.join(rhs)
        return self._numbering.split(self._scale * self._mumps.solve(scaled, transpose))


def _scale_constraint_rows(matrix: BlockMatrix, scales: Fields) -> None:
    """Rescale dofs that have no diagonal entry, such as pressures, by the size of their rows."""

    def row_sizes(i: int, j: int, mask: Mask) -> Array:
        block = matrix.local(i, j)
        if block is None:
            return np.zeros(len(mask))
        weights = matrix.scatters[j].spread(scales[j] * mask)
        return matrix.scatters[i].collect(abs(block) @ weights) * scales[i]

    pair = [i for i in (STATE, ADJOINT) if i in scales]
    bare = matrix.diagonal(pair[-1], STATE) == 0
    if matrix.comm.allreduce(int(np.sum(bare & (scales[STATE] > 0)))):
        size = row_sizes(pair[-1], STATE, ~bare)
        for i in pair:
            scales[i] = scales[i] / np.where(bare & (size > 0), size, 1.0)
    for i in sorted(scales.keys() - set(pair)):
        size = row_sizes(i, ADJOINT, scales[ADJOINT] > 0)
        scales[i] = scales[i] / np.where((matrix.diagonal(i, i) == 0) & (size > 0), size, 1.0)


class DirectOperator:
    """Solves with a state operator and with its transpose, by one factorization."""

    def __init__(self, scatter: Scatter) -> None:
        self._solver, self._scatter = DirectSolver(scatter.comm), scatter

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        matrix = BlockMatrix({(STATE, STATE): operator}, {STATE: self._scatter})
        self._solver.factorize(matrix, {STATE: free}, symmetric)
        self._symmetric = symmetric

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self._solver.solve({STATE: rhs}, transpose=transpose and not self._symmetric)[STATE]
