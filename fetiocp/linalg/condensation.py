"""Eliminates controls whose dofs are coupled only within a cell."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.exchange import starts
from fetiocp.linalg.sparse import magnitudes_times, weighted_product
from fetiocp.parallel import Array, Mask, anywhere


def block_inverse(matrix: sp.csr_array, keep: Mask) -> sp.csr_array | None:
    """Invert a matrix of small blocks on the dofs `keep`. None unless it is positive definite."""
    diagonal = matrix.diagonal()
    if np.any(diagonal[keep] <= 0):
        return None
    if matrix.nnz == np.count_nonzero(diagonal):
        values = reciprocal((diagonal * keep)[matrix.indices])
        return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    from scipy.sparse.csgraph import connected_components

    dofs = np.flatnonzero(keep)
    entries = matrix[dofs][:, dofs].tocoo()
    _, label = connected_components(entries, directed=False)
    sizes, order = np.bincount(label), np.argsort(label, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - starts(sizes)[label[order]]
    width = sizes.max(initial=1)
    dense = np.tile(np.eye(width), (len(sizes), 1, 1))
    dense[label[entries.row], place[entries.row], place[entries.col]] = entries.data
    try:
        root = np.linalg.cholesky(dense)
    except np.linalg.LinAlgError:
        return None
    if np.any(np.einsum("bii->bi", root) ** 2 < 1e-12 * np.einsum("bii->bi", dense)):
        return None
    members = np.full((len(sizes), width), -1)
    members[label, place] = dofs
    rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
    real = (rows >= 0) & (columns >= 0)
    return sp.csr_array((np.linalg.inv(dense)[real], (rows[real], columns[real])), matrix.shape)


@dataclass(frozen=True, eq=False)
class Update:
    """The block `-B' inverse B`, which takes no memory until `tocsr` forms it."""

    B: sp.sparray
    inverse: sp.csr_array

    def __matmul__(self, x: Array) -> Array:
        return -(self.B.T @ (self.inverse @ (self.B @ x)))

    def diagonal(self) -> Array:
        if (weights := _weights_of(self.inverse)) is None:
            return self.tocsr().diagonal()
        return -magnitudes_times(self.B.T, weights, 2)

    def tocsr(self) -> sp.csr_array:
        return _product(self.B, self.inverse, self.B)


def _weights_of(inverse: sp.csr_array) -> Array | None:
    """Its diagonal, if that is all that it has."""
    diagonal = inverse.diagonal()
    return diagonal if np.count_nonzero(inverse.data) == np.count_nonzero(diagonal) else None


def _product(left: sp.sparray, inverse: sp.csr_array, right: sp.sparray) -> sp.csr_array:
    """`-left' inverse right`."""
    if (weights := _weights_of(inverse)) is None:
        return weighted_product(left, -np.ones(inverse.shape[0]), inverse @ right)
    return weighted_product(left, -weights, right)


@dataclass(frozen=True, eq=False)
class _Elimination:
    """Of a field with the unknowns `free`: `own` has its blocks, with the diagonal one inverted."""

    source: BlockMatrix
    free: Mask
    own: BlockMatrix
    updates: dict[tuple[int, int], sp.csr_array]

    def revised(self, k: int, i: int, j: int, inverse: sp.csr_array) -> sp.csr_array:
        """Update (i, j) for another inverse of field k's block, from the rows that stay."""
        left, right, update = self.source.local(k, i), self.source.local(k, j), self.updates[i, j]
        new, old = _weights_of(inverse), _weights_of(self.own.blocks[k, k])
        if new is None or old is None:
            return _product(left, inverse, right)
        return weighted_product(left, -new, right, (update, -old))


class Condensation:
    """The Schur complement `matrix` that is left when the `cellwise` fields are eliminated.

    A field whose diagonal block is not positive definite stays in the system. What an `earlier`
    one has worked out for the same blocks is taken over. If it is `lean`, the adjoint's own block
    may be an `Update`.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        free: Masks,
        cellwise: list[int],
        earlier: "Condensation | None" = None,
        lean: bool = False,
    ) -> None:
        self._steps: dict[int, _Elimination] = {}
        self.free = dict(free)
        for k in cellwise:
            blocks = {key: block for key, block in matrix.blocks.items() if k in key}
            source = BlockMatrix(blocks, matrix.scatters)
            step = earlier._steps.get(k) if earlier else None
            if step and not source.same_as(step.source):
                step = None
            if anywhere(matrix.comm, not (step and np.array_equal(free[k], step.free))):
                step = self._eliminated(k, source, free[k], lean and k == cellwise[-1], step)
            if step:
                del self.free[k]
                self._steps[k] = step
                matrix = matrix.without([k]).plus(step.updates)
        self.matrix = matrix

    def _eliminated(
        self, k: int, source: BlockMatrix, free: Mask, lean: bool, earlier: _Elimination | None
    ) -> _Elimination | None:
        """An `earlier` one is of the same `source`."""
        scatter, block = source.scatters[k], source.local(k, k)
        if block is None:
            return None
        diagonal = block.diagonal()
        keep = scatter.spread(free) & (diagonal != 0)
        if anywhere(source.comm, free & (scatter.summed(diagonal) <= 0)):
            return None
        inverse = block_inverse(block, keep)
        if anywhere(source.comm, inverse is None) or inverse is None:
            return None
        coupled = {i: b for i in self.free if i != k and (b := source.local(k, i)) is not None}
        updates: dict[tuple[int, int], sp.csr_array] = {}
        for i, j in ((i, j) for i in coupled for j in coupled if i >= j):
            if lean and i == j == ADJOINT:
                updates[i, j] = Update(coupled[i], inverse)
            elif earlier and sp.issparse(earlier.updates.get((i, j))):
                updates[i, j] = earlier.revised(k, i, j, inverse)
            else:
                updates[i, j] = _product(coupled[i], inverse, coupled[j])
        own = BlockMatrix(source.blocks | {(k, k): inverse}, source.scatters)
        return _Elimination(source, free, own, updates)

    def reduce(self, rhs: Fields) -> Fields:
        """The right-hand side of the Schur complement, with what `recover` needs of the rest."""
        rhs, done = dict(rhs), set()
        for k, elimination in self._steps.items():
            step = elimination.own
            done.add(k)
            if anywhere(step.comm, rhs[k]):
                solved = {k: step.row(k, {k: rhs[k]})}
                for i in sorted(rhs.keys() - done):
                    rhs[i] = rhs[i] - step.row(i, solved)
        return rhs

    def recover(self, x: Fields, reduced: Fields) -> Fields:
        """Complete a solution of the Schur complement, given what `reduce` returned."""
        x = dict(x)
        for k, step in reversed(self._steps.items()):
            load = step.own.row(k, x)
            x[k] = step.own.row(k, {k: np.subtract(reduced[k], load, out=load)})
        return x
