"""Descent on a quadratic with one step length for each part of the unknowns.

This is Algorithm 2 of Riahi's paper, which `methods/time_windows.py` cites. The gradient is cut
into pieces, and their step lengths solve the small system `H theta = -D`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from mpi4py import MPI

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from fetiocp.linalg.cg import NegativeCurvature, Operator
from fetiocp.parallel import Array, Indices, dot, induced_norm

_WORST_CONDITION = 1e12


class Quadratic:
    """The Hessian of a quadratic whose unknowns are cut at `bounds`, given as an operator.

    A basis vector stands for its pieces, each taken by itself. Subclasses may find the products
    between pieces more cheaply. `comm` spreads the entries of a vector.
    """

    def __init__(self, operator: Operator, bounds: Indices, comm: MPI.Comm = MPI.COMM_SELF) -> None:
        self.operator, self.bounds, self.comm = operator, bounds, comm
        self.parts = [slice(*pair) for pair in pairwise(bounds)]

    def products(self, a: Array, b: Array) -> Array:
        """The Euclidean product of two vectors, part by part."""
        return self.comm.allreduce(np.array([a[part] @ b[part] for part in self.parts]))

    def scaled(self, vector: Array, factors: Array) -> Array:
        """A vector with each piece multiplied by its own factor."""
        return vector * np.repeat(factors, np.diff(self.bounds))

    def couplings(self, basis: list[Array]) -> Array:
        """The Hessian between all pieces of the basis (rows) and those of its last vector."""
        unit = np.eye(len(self.parts))
        images = (self.operator(self.scaled(basis[-1], one)) for one in unit)
        return np.array([np.concatenate([self.products(b, i) for b in basis]) for i in images]).T

    def image(self, step: Array, coefficients: Array) -> Array:
        """The Hessian's product with the step that these coefficients make of the basis."""
        return self.operator(step)

    def agreed[T](self, value: T) -> T:
        """One value for all ranks that take part."""
        return value

    def bytes_for_each_vector(self) -> float:
        return 8.0 * self.comm.allreduce(int(self.bounds[-1]), MPI.MAX)

    def metric(self, vector: Array) -> Array:
        return vector

    def riesz(self, gradient: Array) -> Array:
        return gradient


def merged(H: Array, D: Array) -> tuple[Array, Array]:
    """Join neighbouring parts in pairs (Algorithm 4). An odd last part stays alone."""
    firsts = np.arange(0, len(D), 2)
    return np.add.reduceat(np.add.reduceat(H, firsts), firsts, axis=1), np.add.reduceat(D, firsts)


def step_lengths(H: Array, D: Array) -> Iterator[tuple[Array, int]]:
    """Solve `H theta = -D`, then the same for ever fewer parts. Skip ill-conditioned systems.

    Yields one length for each original part, and the number of parts that they come from.
    """
    count, width = len(D), 1
    while True:
        live = np.flatnonzero(np.diag(H) > 0)
        scale = 1 / np.sqrt(np.diag(H)[live])
        values, vectors = np.linalg.eigh(H[np.ix_(live, live)] * np.outer(scale, scale))
        if len(live) and values[0] > values[-1] / _WORST_CONDITION:
            theta = np.zeros(len(D))
            theta[live] = -scale * (vectors @ (vectors.T @ (scale * D[live]) / values))
            yield np.repeat(theta, width)[:count], len(D)
        if len(D) == 1:
            return
        (H, D), width = merged(H, D), 2 * width


@dataclass
class Step:
    """What one iteration did. `size` is the norm of the new gradient, relative to the first."""

    x: Array
    decrease: float
    size: float
    parts: int


def descend(quadratic: Quadratic, gradient: Array, memory: float = 0.0) -> Iterator[Step]:
    """Minimize from zero, for as long as the cost falls.

    Without `memory` this is Algorithm 2. With it, each step minimizes over the pieces of as many
    earlier gradients as fit in that many bytes.
    """
    x, direction = np.zeros(len(gradient)), quadratic.riesz(gradient)
    first, space = np.sqrt(dot(quadratic.comm, gradient, direction)), _Subspace(quadratic, memory)
    while first:
        for coefficients, parts in space.candidates(gradient, direction):  # noqa: B007
            step = sum(map(quadratic.scaled, space.basis, coefficients), np.zeros(len(x)))
            change = quadratic.image(step, coefficients)
            slope = dot(quadratic.comm, gradient, step)
            decrease = quadratic.agreed(-slope - dot(quadratic.comm, change, step) / 2)
            if quadratic.agreed(decrease > -slope / 4 > 0):  # half of what is predicted
                break
        else:
            return
        x, gradient = x + step, gradient + change
        direction = quadratic.riesz(gradient)
        size = induced_norm(quadratic.comm, gradient, direction) / first
        yield Step(x, decrease, quadratic.agreed(size), parts)


class _Subspace:
    """The pieces of the gradients so far, orthonormal within each part, and H's factor on them."""

    def __init__(self, quadratic: Quadratic, memory: float) -> None:
        self._quadratic, self._memory = quadratic, memory
        self.basis: list[Array] = []
        self._factor = np.zeros((0, 0))

    def candidates(self, gradient: Array, direction: Array) -> Iterator[tuple[Array, int]]:
        """Coefficients for the basis, from the boldest step to steepest descent."""
        quadratic, count = self._quadratic, len(self._quadratic.parts)
        kept = len(self.basis) + 1
        needed = kept * quadratic.bytes_for_each_vector() + 16 * (kept * count) ** 2
        if len(self._factor) and needed <= self._memory:
            self.basis.append(self._orthonormal(direction)[0])
            if self._extend(quadratic.couplings(self.basis)):
                D = np.concatenate([quadratic.products(b, gradient) for b in self.basis])
                half = solve_triangular(self._factor, D, lower=True, check_finite=False)
                theta = solve_triangular(self._factor.T, -half, check_finite=False)
                yield quadratic.agreed(theta).reshape(-1, count), count
        self.basis, self._factor = [], np.zeros((0, 0))
        pieces, lengths = self._orthonormal(direction)
        self.basis.append(pieces)
        H, D = quadratic.couplings(self.basis), quadratic.products(pieces, gradient)
        if quadratic.agreed(np.any(np.diag(H) < 0) or np.linalg.eigvalsh(H)[0] < -1e-8 * H.max()):
            raise NegativeCurvature
        self._extend(H)
        for theta, parts in quadratic.agreed(
            list(step_lengths(H * np.outer(lengths, lengths), D * lengths))
        ):
            yield (theta * lengths)[None], parts

    def _orthonormal(self, vector: Array) -> tuple[Array, Array]:
        """The new pieces, scaled to length one or dropped, and the lengths that they had."""
        quadratic = self._quadratic
        weighted = quadratic.metric(vector)
        before = quadratic.products(vector, weighted)
        for _ in range(2 if self.basis else 0):
            for known in self.basis:
                vector = vector - quadratic.scaled(known, quadratic.products(known, weighted))
            weighted = quadratic.metric(vector)
        squares = quadratic.products(vector, weighted)
        alive = quadratic.agreed(squares > 1e-20 * before + 1e-280)
        lengths = np.sqrt(np.where(alive, squares, 1.0))
        return quadratic.scaled(vector, alive / lengths), lengths * alive

    def _extend(self, columns: Array) -> bool:
        """Add the newest pieces to the Cholesky factor, unless H is not clearly definite."""
        old = len(self._factor)
        corner = columns[old:] + np.diag(np.diag(columns[old:]) == 0)  # a dropped piece
        side = np.zeros((len(corner), 0))
        if old:
            side = solve_triangular(self._factor, columns[:old], lower=True, check_finite=False).T
        try:
            root = cholesky(corner - side @ side.T, lower=True)
            good = bool(np.all(np.diag(root) ** 2 > np.diag(corner) / _WORST_CONDITION))
        except LinAlgError:
            good = False
        if good := self._quadratic.agreed(good):
            self._factor = np.block([[self._factor, np.zeros(side.T.shape)], [side, root]])
        return good
