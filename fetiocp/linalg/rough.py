"""Solves with a positive definite state operator to a digit or two, without any set-up."""

import scipy.sparse as sp

from fetiocp.linalg.blocks import reciprocal
from fetiocp.linalg.cg import NegativeCurvature, Until, conjugate_gradients
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.krylov import KrylovError
from fetiocp.parallel import Array, Mask, anywhere

_RTOL = 0.03


class RoughOperator:
    """CG with the diagonal, which on a small mesh is done long before any factors would be.

    A solve raises `KrylovError` if the operator is not positive definite, or needs over `limit`
    iterations.
    """

    def __init__(self, scatter: Scatter, limit: int) -> None:
        self._scatter, self._limit = scatter, limit

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        diagonal = self._scatter.collect(operator.diagonal())
        self._operator, self._weights = operator, reciprocal(diagonal) * free
        self._may_be_definite = symmetric and not anywhere(self._scatter.comm, diagonal[free] <= 0)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        if not self._may_be_definite:
            raise KrylovError("It is not positive definite.")
        until = Until(_RTOL, self._limit)
        try:
            solution, _ = conjugate_gradients(
                self._scatter.comm, self._product, self._weights.__mul__, rhs.copy(), until
            )
        except NegativeCurvature:
            raise KrylovError("It is not positive definite.") from None
        if until.iterations >= self._limit:
            raise KrylovError(f"CG needs over {self._limit} iterations.")
        return solution

    def _product(self, x: Array) -> Array:
        return self._scatter.summed(self._operator @ self._scatter.viewed(x))
