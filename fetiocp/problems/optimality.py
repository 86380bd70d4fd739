"""The relative residual of the first-order conditions, which no choice of units changes."""

from mpi4py import MPI

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.scaling import equilibration
from fetiocp.parallel import dot, norm, total

_ROUND_OFF = 1e-5
_FLOOR = 1e-4


class Optimality:
    """Measures each condition against the size of its own terms, and reports the worst.

    Norms are taken after equilibration. Two floors keep round-off from counting as a residual.
    The terms of `A y` cancel, so a small part of `diag(A) y` is added. And a field may be zero at
    the optimum, so no condition's size counts as less than a small part of what the others imply.
    """

    def __init__(self, free: Masks) -> None:
        self._free = free
        self._peaks = dict.fromkeys(free, 0.0)

    def __call__(
        self, x: Fields, residuals: Fields, matrix: BlockMatrix, violations: Fields | None = None
    ) -> float:
        """`violations` replaces the residuals of fields that have bounds. Collective."""
        comm, lengths = matrix.comm, self.remember(matrix.comm, x)
        scales, curvatures = matrix.derived(_yardsticks, self._free)
        moved = {i: x[i] for i in scales if lengths[i]}
        sizes, energy = {}, 0.0
        for i, scale in scales.items():
            terms = [term * self._free[i] for term in matrix.terms(i, moved)]
            terms.append(residuals[i] - sum(terms))
            sizes[i] = sum(norm(comm, scale * term) for term in terms)
            energy += sum(dot(comm, abs(x[i]), abs(term)) for term in terms) if i in moved else 0
        if ADJOINT in moved:  # what the control could gain, even if it is held at zero
            adjoint = norm(comm, x[ADJOINT] * reciprocal(scales[ADJOINT]))
            energy += _FLOOR * curvatures[ADJOINT] * adjoint**2
        # If the optimum is zero altogether, only earlier iterates can tell what is small.
        shrunk = min((self._peaks[i] / lengths[i] for i in moved), default=1.0)
        for i, j in ((STATE, ADJOINT), (ADJOINT, STATE)):
            sizes[i] += _ROUND_OFF * norm(comm, scales[i] * matrix.diagonal(ADJOINT, STATE) * x[j])
        worst = 0.0
        for i, scale in scales.items():
            size = sizes[i] + _FLOOR * shrunk * np.sqrt(curvatures[i] * energy)
            error = norm(comm, scale * (residuals | (violations or {}))[i])
            worst = max(worst, error / max(size, error) if error else 0.0)
        return float(worst)

    def remember(self, comm: MPI.Comm, x: Fields) -> dict[int, float]:
        """Note how large an iterate is, and return the norms of its fields."""
        lengths = {i: norm(comm, x[i]) for i in self._peaks}
        self._peaks = {i: max(self._peaks[i], length) for i, length in lengths.items()}
        return lengths


def _yardsticks(matrix: BlockMatrix, free: Masks) -> tuple[Fields, dict[int, float]]:
    """The equilibration, and after it the cost's mean curvature in each field."""
    scales, means = equilibration(matrix, free), {}
    for i, mask in free.items():
        diagonal = matrix.compliance(free) if i == ADJOINT else matrix.diagonal(i, i)
        count = max(total(matrix.comm, mask), 1)
        means[i] = total(matrix.comm, abs(diagonal) * scales[i] ** 2) / count
    return scales, means | dict.fromkeys((STATE, ADJOINT), max(means[STATE], means[ADJOINT]))
