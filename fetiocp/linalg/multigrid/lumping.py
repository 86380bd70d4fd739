"""Eliminates, roughly, the continuous controls whose cost is like a mass matrix."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.cg import chebyshev
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.multigrid.channels import Variable
from fetiocp.linalg.sparse import magnitudes_times, rows_scaled, weighted_product
from fetiocp.parallel import Array, Mask, anywhere, total

_MASS_LIKE = 0.25  # the least sum of the entries, over that of their magnitudes
_ALIKE = 0.05  # how far a cost may be from a multiple of an earlier one, and count as that


@dataclass(frozen=True, eq=False)
class _Compliance:
    """The `block` that came of B on the `free` copies, and of an R with this `diagonal`."""

    block: sp.csr_array
    B: sp.csr_array
    free: Mask
    diagonal: Array

    def factor_for(self, comm: MPI.Comm, B: sp.csr_array, free: Mask, R: sp.csr_array) -> float:
        """The multiple of the block that serves for these, or zero if none does."""
        diagonal = R.diagonal()
        factor = total(comm, self.diagonal) / total(comm, diagonal)
        is_alike = np.allclose(factor * diagonal, self.diagonal, rtol=_ALIKE, atol=0)
        serves = B is self.B and np.array_equal(free, self.free) and is_alike
        return 0.0 if anywhere(comm, not serves) else factor


class _RoughInverse:
    """A polynomial in a control's cost R. It works on the free dofs alone, which may be few."""

    def __init__(self, R: sp.csr_array, scatter: Scatter, free: Mask) -> None:
        self._dofs = np.flatnonzero(free)
        self._halo, self._R = Halo.of_scatter(scatter).restricted(R, self._dofs)
        sums = magnitudes_times(self._R, np.ones(self._halo.copies))
        self._weights = reciprocal(self._halo.add(sums))

    def __call__(self, rhs: Array) -> Array:
        x = np.zeros(len(rhs))
        x[self._dofs] = chebyshev(self._product, self._weights, rhs[self._dofs], 0.15, 4)
        return x

    def _product(self, x: Array) -> Array:
        return self._halo.add(self._R @ self._halo.spread(x))


class LumpedControls:
    """For each such control, `matrix` has about `B inv(R) B'` taken off its adjoint block.

    A sweep over the control and then over the state would diverge where the control is cheap.
    What an `earlier` one has worked out is taken over where it serves.
    """

    def __init__(
        self,
        matrix: BlockMatrix,
        free: Masks,
        variables: Callable[[int], list[Variable]],
        earlier: "LumpedControls | None" = None,
    ) -> None:
        controls = sorted(free.keys() - {STATE, ADJOINT})
        self.fields = [
            i
            for i in controls
            if not variables(i)[0].is_constant and _is_lumpable(matrix, i, free[i])
        ]
        self._whole, self._free, self.matrix = matrix, free, matrix
        self._inverses: dict[int, _RoughInverse] = {}
        self._compliances: dict[int, _Compliance] = {}
        for i in self.fields:
            scatter = matrix.scatters[i]
            self._inverses[i] = _RoughInverse(matrix.blocks[i, i], scatter, free[i])
            known = earlier._compliances.get(i) if earlier else None
            block = self._compliance(i, scatter.spread(free[i]), known)
            self.matrix = self.matrix.plus({(ADJOINT, ADJOINT): block})

    def _compliance(self, i: int, free: Mask, known: _Compliance | None) -> sp.csr_array:
        """What control i adds to the adjoint block. It notes what that came of."""
        comm, blocks = self._whole.comm, self._whole.blocks
        R, B = blocks[i, i], blocks[i, ADJOINT]
        factor = known.factor_for(comm, B, free, R) if known else 0.0
        if not (known and factor):
            block = lumped_compliance(comm, rows_scaled(B, free), R, blocks[ADJOINT, STATE])
            known, factor = _Compliance(block, B, free, R.diagonal()), 1.0
        self._compliances[i] = known
        return -factor * known.block

    def reduce(self, r: Fields) -> Fields:
        if not self.fields:
            return r
        load = self._whole.row(ADJOINT, {i: self._inverses[i](r[i]) for i in self.fields})
        return r | {ADJOINT: r[ADJOINT] - load * self._free[ADJOINT]}

    def recover(self, r: Fields, z: Fields) -> None:
        """Write the controls that go with z's adjoint into z."""
        for i in self.fields:
            z[i][:] = self._inverses[i](r[i] - self._whole.row(i, {ADJOINT: z[ADJOINT]}))


def _is_lumpable(matrix: BlockMatrix, i: int, free: Mask) -> bool:
    alone = {key for key in matrix.blocks if i in key} == {(i, i), (i, ADJOINT)}
    if not alone or anywhere(matrix.comm, matrix.diagonal(i, i)[free] <= 0):
        return False
    return is_like_a_mass(matrix.comm, matrix.blocks[i, i])


def is_like_a_mass(comm: MPI.Comm, block: sp.csr_array) -> bool:
    return total(comm, block.data) > _MASS_LIKE * total(comm, abs(block.data))


def lumped_compliance(
    comm: MPI.Comm, B: sp.csr_array, R: sp.csr_array, pattern: sp.csr_array
) -> sp.csr_array:
    """`B' inv(R) B` with R lumped, and with the entries outside a pattern moved to the diagonal."""
    diagonal = R.diagonal()
    lumped = diagonal * total(comm, R.data) / total(comm, diagonal)
    whole = weighted_product(B, reciprocal(lumped), B)
    is_reached = np.diff(whole.indptr) > 0
    if is_reached.sum() < len(is_reached) / 2:  # as by a control on a boundary
        pattern = sp.diags_array(1.0 * is_reached).tocsr() @ pattern
    kept = whole.multiply((pattern != 0) + (pattern.T != 0)).tocsr()
    return kept + sp.diags_array(abs(whole).sum(axis=1) - abs(kept).sum(axis=1))
