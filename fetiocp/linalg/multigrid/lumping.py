"""Eliminates, roughly, the continuous controls whose cost is like a mass matrix."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.cg import chebyshev
from fetiocp.linalg.multigrid.channels import Variable
from fetiocp.linalg.sparse import magnitudes_times, rows_scaled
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
        self._weights: Fields = {}
        self._compliances: dict[int, _Compliance] = {}
        for i in self.fields:
            R, B, scatter = matrix.blocks[i, i], matrix.blocks[i, ADJOINT], matrix.scatters[i]
            sums = magnitudes_times(R, scatter.spread(1.0 * free[i]))
            self._weights[i] = reciprocal(scatter.collect(sums)) * free[i]
            mask, known = scatter.spread(free[i]), earlier and earlier._compliances.get(i)
            if not (known and (factor := known.factor_for(matrix.comm, B, mask, R))):
                acting, pattern = rows_scaled(B, mask), matrix.blocks[ADJOINT, STATE]
                block = lumped_compliance(matrix.comm, acting, R, pattern)
                known, factor = _Compliance(block, B, mask, R.diagonal()), 1.0
            self._compliances[i] = known
            self.matrix = self.matrix.plus({(ADJOINT, ADJOINT): -factor * known.block})

    def reduce(self, r: Fields) -> Fields:
        if not self.fields:
            return r
        load = self._whole.row(ADJOINT, {i: self._solve(i, r[i]) for i in self.fields})
        return r | {ADJOINT: r[ADJOINT] - load * self._free[ADJOINT]}

    def recover(self, r: Fields, z: Fields) -> None:
        """Write the controls that go with z's adjoint into z."""
        for i in self.fields:
            z[i][:] = self._solve(i, r[i] - self._whole.row(i, {ADJOINT: z[ADJOINT]}))

    def _solve(self, i: int, rhs: Array) -> Array:
        return chebyshev(lambda u: self._whole.row(i, {i: u}), self._weights[i], rhs, 0.15, 4)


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
    whole = B.T.tocsr() @ rows_scaled(B, reciprocal(lumped))
    kept = whole.multiply((pattern != 0) + (pattern.T != 0)).tocsr()
    return kept + sp.diags_array(abs(whole).sum(axis=1) - abs(kept).sum(axis=1))
