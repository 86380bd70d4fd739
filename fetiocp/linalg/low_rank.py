"""Solves with a sparse symmetric matrix K plus a few outer products, by Woodbury's formula.

inv(K + A W A') = inv(K) - Z inv(inv(W) + A' Z) Z',      Z = inv(K) A.
"""

from collections.abc import Callable

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.linalg.blocks import BlockMatrix, Fields, Masks, differ, inner, reciprocal
from fetiocp.linalg.scaling import equilibration
from fetiocp.parallel import Array, anywhere

type Solve = Callable[[Fields, float], Fields]
"""With K, for a right-hand side and to a relative tolerance."""

_ROUGH = 1e-4  # the accuracy of Z that serves for the inertia
ACCURATE = 1e-10  # the reduction for the columns of a Schur complement


class LowRank:
    """For the `outer` terms of a matrix. It starts Z from that of an `earlier` one. Collective."""

    def __init__(self, matrix: BlockMatrix, free: Masks, earlier: "LowRank | None") -> None:
        self._matrix, self._free, self._comm = matrix, dict(free), matrix.comm
        self._weights = np.array([weight for weight, _ in matrix.outer])
        self._A: list[Fields] = [
            {i: np.where(free[i], a.get(i, 0.0), 0.0) for i in free} for _, a in matrix.outer
        ]
        self._Z: list[Fields] = [{}] * len(self._A)
        self._accuracy = np.inf
        if earlier and len(earlier._Z) == len(self._Z):
            self._Z = earlier._Z
            if not anywhere(self._comm, not self._has_columns_of(earlier)):
                self._accuracy = earlier._accuracy

    def negative(self, solve: Solve) -> int:
        """How many of K's negative eigenvalues the products turn positive."""
        return int(np.sum(np.linalg.eigvalsh(self._capacitance(solve, _ROUGH)) < 0))

    def solve(self, solve: Solve, rhs: Fields, rtol: float) -> Fields:
        """Stiff terms load the system along A far more than it moves. Z serves for that part."""
        capacitance, Z = self._capacitance(solve, rtol), self._Z
        scales = self._matrix.derived(equilibration, self._free)
        duals = [{i: scales[i] ** 2 * a[i] for i in a} for a in self._A]
        gram = self._products(duals, self._A)
        sizes = np.sqrt(gram.diagonal()) + np.finfo(float).tiny
        parts = self._products(duals, [rhs])[:, 0] / sizes
        along = np.linalg.lstsq(gram / sizes / sizes[:, None], parts, 1e-10)[0] / sizes
        rest = _combined(rhs, -along, self._A)
        try:
            moved = np.linalg.solve(capacitance, along / self._weights)
        except np.linalg.LinAlgError:
            raise SingularError("the system with the limited integrals is singular") from None
        size = self._size(rest)
        if (allowed := rtol * max(size, float(abs(moved @ gram @ moved)) ** 0.5)) >= size / 2:
            return _combined({i: 0 * part for i, part in rhs.items()}, moved, Z)
        x = solve(rest, allowed / size)
        pushed = np.linalg.solve(capacitance, self._products(self._A, [x])[:, 0])
        return _combined(x, moved - pushed, Z)

    def _capacitance(self, solve: Solve, rtol: float) -> Array:
        """Columns that are nearly parallel cancel, so they need that much more accuracy."""
        needed = rtol
        while True:
            if needed < self._accuracy / 10:
                self._Z = [self._improved(solve, *pair, needed) for pair in zip(self._A, self._Z)]
                self._accuracy = needed
            capacitance = np.diag(1 / self._weights) + self._products(self._A, self._Z)
            needed = max(rtol * _independence(capacitance), ACCURATE)
            if not needed < self._accuracy / 10:
                return capacitance

    def _improved(self, solve: Solve, a: Fields, guess: Fields, rtol: float) -> Fields:
        if guess.keys() == a.keys():
            z, K = {i: guess[i] * self._free[i] for i in a}, self._matrix.sparse
            rest = {i: (a[i] - K.row(i, z)) * self._free[i] for i in a}
            if (missed := self._size(rest)) <= rtol * (size := self._size(a)):
                return z
            if 2 * missed < size:
                return _combined(z, np.ones(1), [solve(rest, min(rtol * size / missed, 0.1))])
        return solve(a, rtol)

    def _size(self, load: Fields) -> float:
        scales = self._matrix.derived(equilibration, self._free)
        return np.sqrt(inner(self._comm, load, {i: scales[i] ** 2 * load[i] for i in load}))

    def _products(self, left: list[Fields], right: list[Fields]) -> Array:
        return np.array([[inner(self._comm, a, b) for b in right] for a in left])

    def _has_columns_of(self, other: "LowRank") -> bool:
        alike = self._matrix.same_as(other._matrix) and not differ(self._free, other._free)
        return alike and not any(map(differ, self._A, other._A))


def _independence(gram: Array) -> float:
    """The least singular value, once the diagonal is scaled to one."""
    scale = np.sqrt(reciprocal(abs(gram.diagonal())))
    return float(np.linalg.svdvals(np.nan_to_num(gram * scale * scale[:, None]))[-1])


def _combined(x: Fields, factors: Array, columns: list[Fields]) -> Fields:
    return {i: x[i] + sum(f * column[i] for f, column in zip(factors, columns)) for i in x}
