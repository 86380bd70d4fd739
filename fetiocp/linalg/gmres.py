"""GMRES, with the preconditioner on either side.

PETSc's would copy each product into a vector of its own, and fill five to ten more than this does.
Our preconditioners leave about ten iterations, so that would double the memory.
"""

from mpi4py import MPI

import numpy as np

from fetiocp.linalg import kernels
from fetiocp.linalg.cg import Operator
from fetiocp.linalg.kernels import pointer
from fetiocp.linalg.krylov import Iteration
from fetiocp.parallel import Array, norm, total

_LOOSE = 1e-6  # above this reduction a solve is short, and one preconditioning more would count
_SHORT = 12  # iterations
_FAST = 7  # iterations for half the digits. A restart then costs none, and halves the memory
_LARGE = 10**6  # unknowns, from which on that memory is worth a further preconditioning


def left_gmres(
    iteration: Iteration, operator: Operator, preconditioner: Operator, rhs: Array
) -> Array:
    """It measures the preconditioned residual, and never restarts. Operators return new arrays."""
    comm, solution = iteration.comm, np.zeros(len(rhs))
    operator, preconditioner = map(iteration.guarded, (operator, preconditioner))
    with iteration:
        residual = preconditioner(rhs)
        iteration.begin(norm(comm, residual))
        if iteration.goes_on:
            space = _Arnoldi(iteration, residual, passes=2)  # with one it stalls near 1e-11
            while iteration.goes_on:
                space.extend(preconditioner(operator(space.newest)))
            solution = space.combined()
    return iteration.checked("GMRES", solution)


def right_gmres(
    iteration: Iteration,
    operator: Operator,
    preconditioner: Operator,
    residual: Array,
    restart: int,
    round_off: float = 0.0,
) -> Array:
    """It measures the true `residual`, and spoils it. Operators return new arrays.

    A residual of `round_off` times the solution's size is enough, as rounding leaves that much.
    """
    comm, rtol, solution = iteration.comm, iteration.rtol, np.zeros(len(residual))
    operator, preconditioner = map(iteration.guarded, (operator, preconditioner))
    iteration.begin(first := norm(comm, residual))
    kept = min(_SHORT, restart // 2) if rtol > _LOOSE else 0  # preconditioned vectors
    halfway = first * np.sqrt(rtol) if not kept and total(comm, len(residual)) > _LARGE else 0.0

    def best_step() -> Array:
        space, directions = _Arnoldi(iteration, residual), list[Array]()
        while iteration.goes_on and space.dimension < restart:
            direction = preconditioner(space.newest)
            if round_off and not iteration.count:
                noise = first * min(round_off * norm(comm, direction), 1e-3)
                iteration.goal = max(iteration.goal, noise)
            directions = [*directions, direction] if space.dimension < kept else []
            space.extend(operator(direction))
            del direction
            if iteration.size <= halfway and iteration.count == space.dimension <= _FAST:
                break
        return space.combined(directions) if directions else preconditioner(space.combined())

    with iteration:
        while iteration.goes_on:
            start, step = iteration.size, best_step()
            if iteration.goes_on:
                residual *= start
                residual -= operator(step)
                iteration.size = norm(comm, residual)
            solution = np.add(step, solution, out=step)
    return iteration.checked("GMRES", solution)


class _Arnoldi:
    """An orthonormal basis of a Krylov space, which tells the `iteration` the least residual.

    It normalizes the first `residual` in place, and orthogonalizes in so many `passes`.
    """

    def __init__(self, iteration: Iteration, residual: Array, passes: int = 1) -> None:
        self._iteration, self._passes = iteration, passes
        self.newest = np.divide(residual, iteration.size, out=residual)
        self._basis = [residual]
        self._columns: list[Array] = []  # of the triangle to which Hessenberg's matrix is rotated
        self._rotations: list[tuple[float, float]] = []
        self._load = [iteration.size]

    @property
    def dimension(self) -> int:
        return len(self._columns)

    def extend(self, image: Array) -> None:
        """By the operator's `image` of the `newest` vector, which it keeps."""
        iteration, column = self._iteration, np.zeros(len(self._basis))
        for _ in range(self._passes):
            parts = _dots(self._basis, image)
            iteration.comm.Allreduce(MPI.IN_PLACE, parts)
            _add_multiples(self._basis, -parts, image)
            column += parts
        rest = norm(iteration.comm, image)
        if not np.isfinite(rest + column.sum()):
            iteration.advance(np.nan)
            return
        for k, (c, s) in enumerate(self._rotations):
            column[k : k + 2] = c * column[k] + s * column[k + 1], c * column[k + 1] - s * column[k]
        if not (pivot := np.hypot(column[-1], rest)):
            iteration.has_broken_down = True
            return
        c, s = column[-1] / pivot, rest / pivot
        column[-1], self._load[-1:] = pivot, (c * self._load[-1], -s * self._load[-1])
        self._rotations.append((c, s))
        self._columns.append(column)
        self.newest = np.divide(image, rest or 1.0, out=image)
        self._basis.append(image)
        iteration.advance(float(abs(self._load[-1])))

    def combined(self, instead: list[Array] | None = None) -> Array:
        """The best sum of the basis, or that of other vectors `instead`. It frees the basis."""
        count, result = self.dimension, self.newest
        triangle = np.zeros((count, count))
        for k, column in enumerate(self._columns):
            triangle[: k + 1, k] = column
        result[:] = 0
        if count:
            weights = np.linalg.solve(triangle, self._load[:count])
            _add_multiples((instead or self._basis)[:count], weights, result)
        del self._basis, self.newest
        return result


def _dots(vectors: list[Array], x: Array) -> Array:
    """This rank's part of each vector's product with x."""
    held, sums = list(map(pointer, vectors)), np.zeros(len(vectors))
    kernels.load().lib.add_dots(len(held), held, len(x), pointer(x), pointer(sums))
    return sums


def _add_multiples(vectors: list[Array], weights: Array, x: Array) -> None:
    held = list(map(pointer, vectors))
    kernels.load().lib.add_multiples(len(held), held, len(x), pointer(weights), pointer(x))
