"""One global sparse matrix from the blocks of several fields."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg import kernels
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.indices import index_type
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.mumps import gather_rows
from fetiocp.linalg.packing import Packing, end_to_end
from fetiocp.linalg.sparse import Sparse, united
from fetiocp.parallel import offsets

type _Pair = tuple[int, int]


class Numbering(Packing):
    """Numbers the free dofs of all fields globally, rank by rank. Collective."""

    def __init__(self, scatters: dict[int, Scatter], free: Masks) -> None:
        super().__init__(free)
        self._comm, self._scatters = scatters[STATE].comm, {i: scatters[i] for i in self.free}
        self.bounds = offsets(self._comm, self.size)
        owned = self.split(np.arange(*self.bounds[self._comm.rank : self._comm.rank + 2]) + 1)
        self._copies = end_to_end({i: each.copies for i, each in self._scatters.items()})
        self._numbers = self._on_copies(owned) - 1

    def rows(self, matrix: BlockMatrix, scales: Fields, left: Fields | None = None) -> sp.csr_array:
        """This rank's rows of the scaled matrix: the upper triangle, unless the rows are
        scaled by a `left` of their own.
        """
        lib, widths = kernels.load().lib, self._on_copies(scales)
        heights = widths if left is None else self._on_copies(left)
        pairs = [pair for pair in matrix.blocks if set(pair) <= set(self.free)]
        blocks = {pair: Sparse(matrix.blocks[pair].tocsr()) for pair in pairs}
        parts = [*blocks.items(), *(_twinning(blocks) if ADJOINT in self.free else ())]
        room, count = sum(block.matrix.nnz for _, block in parts), 0
        rows, columns, values = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
        given = [pointer(each) for each in (self._numbers, heights, widths)]
        for (i, j), block in parts:
            below = lib.MIRRORED if i != j else lib.LEFT_OUT if left is None else lib.KEPT
            corner = self._copies[i].start, self._copies[j].start
            rest = (pointer(each[count:]) for each in (rows, columns, values))
            count += lib.list_entries(block.struct, *corner, *given, below, *rest)
        del parts
        numbers = self._numbers.astype(index_type(self.bounds[-1]))
        rows, columns = numbers[rows[:count]], numbers[columns[:count]]
        return gather_rows(self._comm, self.bounds, rows, columns, values[:count])

    def _on_copies(self, fields: Fields) -> np.ndarray:
        """Those of one field after another."""
        return np.concatenate([each.viewed(fields[i]) for i, each in self._scatters.items()])


def _twinning(blocks: dict[_Pair, Sparse]) -> Iterator[tuple[_Pair, Sparse]]:
    """Blocks of stored zeros, with which a dof's state and its adjoint have the same neighbours.

    MUMPS then orders the two together. Where nothing is observed or controlled, their diagonal
    entries are zero, so they can only be a pivot as a pair. Apart they would be delayed, which
    makes the factors several times as large.
    """
    groups: dict[int, list[Sparse]] = {}
    for (i, j), block in blocks.items():
        if j <= ADJOINT:
            groups.setdefault(max(i, ADJOINT), []).append(block)
    neighbours = {i: united(group) for i, group in groups.items()}
    if pair := neighbours.get(ADJOINT):
        neighbours[STATE] = neighbours[ADJOINT] = united([pair, Sparse(pair.matrix.T.tocsr())])
    for i, zeros in neighbours.items():
        for j in (STATE, ADJOINT):
            if j <= i and ((i, j) not in blocks or blocks[i, j].matrix.nnz < zeros.matrix.nnz):
                yield (i, j), zeros
