"""LAPACK's factors of a small symmetric matrix, for which a call to MUMPS would cost far more."""

import numpy as np
from scipy.linalg import lapack

from fetiocp.parallel import Array


class DenseFactors:
    """By Bunch and Kaufman's method, from the `upper` triangle. Not collective.

    Attributes:
        negative: The negative eigenvalues.
        inverse_norm: An estimate in the 1-norm, which is infinite for a singular matrix.
    """

    def __init__(self, upper: Array) -> None:
        self._factors, self._pivots, _ = lapack.dsytrf(upper, lwork=64 * len(upper))
        reciprocal, _ = lapack.dsycon(self._factors, self._pivots, 1.0)
        self.inverse_norm = 1 / reciprocal if reciprocal > 0 else np.inf
        is_single = self._pivots > 0  # each 2 x 2 pivot has one eigenvalue of either sign
        singles = self._factors.diagonal()[is_single]
        self.negative = int(np.sum(singles < 0) + np.sum(~is_single) // 2)

    def solve(self, rhs: Array) -> Array:
        return lapack.dsytrs(self._factors, self._pivots, rhs)[0]
