"""GMRES with the preconditioner on the right, so that it measures the true residual.

PETSc's would copy each product into a vector of its own, and hold five more than this does. With a
multigrid cycle there are only about ten iterations, so those are a third of the memory.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.linalg import solve_triangular

from fetiocp.linalg.callbacks import Callbacks
from fetiocp.linalg.cg import Operator
from fetiocp.linalg.krylov import AT_LIMIT, BROKE_DOWN, NOT_FINITE, Monitor, stopped
from fetiocp.parallel import Array, norm, total

_LOOSE = 1e-6  # above this reduction a solve is short, and one preconditioning more would count
_SHORT = 12  # iterations
_FAST = 7  # iterations for half the digits. A restart then costs none, and halves the memory
_LARGE = 10**6  # unknowns, from which on that memory is worth a further preconditioning


def gmres(
    comm: MPI.Comm,
    operator: Operator,
    preconditioner: Operator,
    residual: Array,
    *,
    rtol: float,
    max_iterations: int,
    restart: int,
    round_off: float = 0.0,
    monitor: Monitor | None = None,
) -> Array:
    """Solve from zero, for a `residual` that it spoils. Collective.

    Both operators must return new arrays. What they or the monitor raise comes out on all ranks.
    A residual of `round_off` times the solution's size is enough, as rounding leaves that much.
    """
    callbacks, first = Callbacks(comm), norm(comm, residual)
    operator, preconditioner = (
        callbacks.guarded(each, instead=lambda x: np.full(len(x), np.nan))
        for each in (operator, preconditioner)
    )
    report = callbacks.guarded(monitor or (lambda _: None), instead=lambda _: None)
    kept = min(_SHORT, restart // 2) if rtol > _LOOSE else 0
    halfway = first * np.sqrt(rtol) if not kept and total(comm, len(residual)) > _LARGE else 0.0
    solution, size, goal, count = np.zeros(len(residual)), first, rtol * first, 0
    failure = None
    with callbacks:
        while goal < size < np.inf and count < max_iterations and not failure:
            space = _Arnoldi(comm, residual, size, kept)
            for _ in range(min(restart, max_iterations - count)):
                direction = preconditioner(space.newest)
                if round_off and not count:
                    goal = max(goal, first * min(round_off * norm(comm, direction), 1e-3))
                if failure := space.extend(direction, operator(direction)):
                    break
                del direction
                size, count = space.residual, count + 1
                report(size / first)
                if size <= goal or (size <= halfway and count == space.dimension <= _FAST):
                    break
            step = space.best_step(preconditioner)
            if size > goal and not failure:
                residual *= space.start
                residual -= operator(step)
                size = norm(comm, residual)
            solution = np.add(step, solution, out=step)
    if size <= goal < np.inf:
        return solution
    why = failure or (AT_LIMIT if np.isfinite(size) else NOT_FINITE)
    raise stopped("GMRES", why, count, size / first, rtol, solution)


class _Arnoldi:
    """An orthonormal basis of a Krylov space, and the least residual in it.

    It normalizes the `residual` of size `start` in place. Up to `kept` preconditioned vectors are
    held too, which spares the last preconditioning.
    """

    def __init__(self, comm: MPI.Comm, residual: Array, start: float, kept: int) -> None:
        self._comm, self.start, self._kept = comm, start, kept
        self.newest = np.divide(residual, start, out=residual)
        self._basis = [_viewed(residual)]
        self._directions: list[PETSc.Vec] = []
        self._columns: list[Array] = []  # of the triangle to which Hessenberg's matrix is rotated
        self._rotations: list[tuple[float, float]] = []
        self._load = [start]

    @property
    def dimension(self) -> int:
        return len(self._columns)

    @property
    def residual(self) -> float:
        return abs(self._load[-1])

    def extend(self, direction: Array, image: Array) -> str | None:
        """By the `newest` vector after preconditioning, and its product. Say why not, if not."""
        vector = _viewed(image)
        column = np.array(vector.mDot(self._basis))
        self._comm.Allreduce(MPI.IN_PLACE, column)
        vector.maxpy(-column, self._basis)
        rest = norm(self._comm, image)
        if not np.isfinite(rest + column.sum()):
            return NOT_FINITE
        for k, (c, s) in enumerate(self._rotations):
            column[k : k + 2] = c * column[k] + s * column[k + 1], c * column[k + 1] - s * column[k]
        if not (pivot := np.hypot(column[-1], rest)):
            return BROKE_DOWN
        c, s = column[-1] / pivot, rest / pivot
        column[-1], self._load[-1:] = pivot, (c * self._load[-1], -s * self._load[-1])
        self._rotations.append((c, s))
        self._columns.append(column)
        self.newest = np.divide(image, rest or 1.0, out=image)
        self._basis.append(vector)
        is_short = self.dimension <= self._kept
        self._directions = [*self._directions, _viewed(direction)] if is_short else []
        return None

    def best_step(self, preconditioner: Operator) -> Array:
        """The one with the least residual. It frees the space, which is of no use afterwards."""
        if not (count := self.dimension):
            return np.zeros(len(self.newest))
        triangle = np.zeros((count, count))
        for k, column in enumerate(self._columns):
            triangle[: k + 1, k] = column
        weights = solve_triangular(triangle, self._load[:count], check_finite=False)
        is_flexible, combined = bool(self._directions), self._basis.pop()
        combined.zeroEntries()
        combined.maxpy(weights, self._directions or self._basis)
        self._basis, self._directions = [], []
        step, self.newest = self.newest, np.zeros(0)
        return step if is_flexible else preconditioner(step)


def _viewed(array: Array) -> PETSc.Vec:
    """This rank's part alone, for PETSc's products with many vectors at once."""
    return PETSc.Vec().createWithArray(array, comm=MPI.COMM_SELF)
