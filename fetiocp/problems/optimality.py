"""The relative residual of the first-order conditions, which no choice of units changes."""

from mpi4py import MPI

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks
from fetiocp.parallel import norm, total

_ROUND_OFF = 1e-5
_FLOOR = 1e-4


class Optimality:
    """Measures each condition against the size of its own terms, and reports the worst.

    Two floors keep round-off from counting as a residual. The terms of `A y` cancel, so a small
    part of `diag(A) y` is added. And a field may be zero at the optimum, so no condition's size
    counts as less than a small part of what the other fields imply.
    """

    def __init__(self, free: Masks) -> None:
        self._free = free
        self._peaks = dict.fromkeys(free, 0.0)
        self._curvatures: tuple[BlockMatrix, dict[int, float]] | None = None

    def __call__(
        self, x: Fields, residuals: Fields, matrix: BlockMatrix, violations: Fields | None = None
    ) -> float:
        """`violations` replaces the residuals of fields that have bounds. Collective."""
        comm, free = matrix.comm, self._free
        lengths = self.remember(comm, x)
        moved = {i: x[i] for i in free if lengths[i]}
        sizes = {}
        for i, mask in free.items():
            terms = [term * mask for term in matrix.terms(i, moved)]
            sizes[i] = sum(norm(comm, term) for term in [*terms, residuals[i] - sum(terms)])
        curvatures = self._typical_curvatures(matrix)
        energy = sum(lengths[i] * sizes[i] for i in free)
        energy += _FLOOR * curvatures[ADJOINT] * lengths[ADJOINT] ** 2  # for a control held at zero
        # If the optimum is zero altogether, only earlier iterates can tell what is small.
        shrunk = min((self._peaks[i] / lengths[i] for i in moved), default=1.0)
        stiffness = matrix.diagonal(ADJOINT, STATE) * free[STATE]
        for i, j in ((STATE, ADJOINT), (ADJOINT, STATE)):
            sizes[i] += _ROUND_OFF * norm(comm, stiffness * x[j])
        worst = 0.0
        for i, curvature in curvatures.items():
            size = sizes[i] + _FLOOR * shrunk * np.sqrt(curvature * energy)
            error = norm(comm, (residuals | (violations or {}))[i])
            worst = max(worst, error / max(size, error) if error else 0.0)
        return float(worst)

    def remember(self, comm: MPI.Comm, x: Fields) -> dict[int, float]:
        """Note how large an iterate is, and return the norms of its fields."""
        lengths = {i: norm(comm, x[i]) for i in self._peaks}
        self._peaks = {i: max(self._peaks[i], length) for i, length in lengths.items()}
        return lengths

    def _typical_curvatures(self, matrix: BlockMatrix) -> dict[int, float]:
        if self._curvatures is None or self._curvatures[0] is not matrix:
            means = {}
            for i, mask in self._free.items():
                diagonal = matrix.compliance(self._free) if i == ADJOINT else matrix.diagonal(i, i)
                count = max(total(matrix.comm, mask), 1)
                means[i] = total(matrix.comm, abs(diagonal) * mask) / count
            self._curvatures = (matrix, means)
        return self._curvatures[1]
