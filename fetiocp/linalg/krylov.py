"""What GMRES and QMR share: the test for the end, the error, and calls that all ranks survive."""

from collections.abc import Callable
from typing import Self

from mpi4py import MPI

import numpy as np

from fetiocp.errors import ConvergenceError
from fetiocp.linalg.cg import Operator
from fetiocp.linalg.interrupts import HeldInterrupts, shared_error
from fetiocp.parallel import Array, anywhere

type Monitor = Callable[[float], None]
"""Gets the relative residual of each iteration."""


class KrylovError(ConvergenceError):
    """A Krylov method stopped early. `result` is the last iterate of whoever raised it."""


class Iteration:
    """One solve from zero, as the block in which its method runs. Collective.

    The other ranks would wait for ever for one that an exception takes out of the method's loop.
    So what a `guarded` operator or the monitor raises is held while the method stops in good order,
    and the block then raises it on all ranks. An operator that communicates must still raise on
    all ranks, or after its last message.

    Attributes:
        first, size: The norm of the residual at the start, and now.
        goal: The norm that is enough.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        rtol: float,
        limit: int,
        monitor: Monitor | None = None,
        atol: float = 0.0,
    ) -> None:
        self.comm, self.rtol, self.limit, self.goal = comm, rtol, limit, atol
        self.count, self.has_broken_down, self._monitor = 0, False, monitor
        self._error: BaseException | None = None

    def __enter__(self) -> Self:
        self._interrupts = HeldInterrupts()
        return self

    def __exit__(self, *_: object) -> None:
        self._interrupts.release()
        error, self._error = self._error, None
        if error is not None:
            raise error
        self._interrupts.deliver()

    def guarded(self, operator: Operator) -> Operator:
        """For calls within the block. After an exception it gives NaN, which stops the method."""

        def call(x: Array) -> Array:
            image = self._attempt(operator, x)
            return np.full(len(x), np.nan) if image is None else image

        return call

    def _attempt[X, Y](self, function: Callable[[X], Y], argument: X) -> Y | None:
        """None from the first exception on any rank on."""
        if self._error is not None:
            return None
        try:
            value = function(argument)
            self._interrupts.deliver()
        except BaseException as error:
            self._error = error
        self._error = shared_error(self.comm, self._error)
        return value if self._error is None else None

    def begin(self, size: float) -> None:
        self.first = self.size = size
        self.goal = max(self.goal, self.rtol * size)

    def advance(self, size: float) -> None:
        """After an iteration that leaves this residual."""
        self.size = size
        if np.isfinite(size):
            self.count += 1
            if self._monitor:
                self._attempt(self._monitor, size / self.first)

    @property
    def goes_on(self) -> bool:
        is_open = self.goal < self.size < np.inf
        return is_open and self.count < self.limit and not self.has_broken_down

    def checked(self, method: str, solution: Array) -> Array:
        """The solution, after the block, unless the method stopped short of the goal."""
        if self.size <= self.goal < np.inf:
            return solution
        why = "broke down" if self.has_broken_down else "reached its limit of iterations"
        raise KrylovError(
            f"{method} {why if np.isfinite(self.size) else 'met a value that is not finite'} at "
            f"iteration {self.count}, with the residual at {self.size / self.first:.1e} of its "
            f"start where {self.rtol:.1e} was asked.",
            np.zeros(len(solution)) if anywhere(self.comm, ~np.isfinite(solution)) else solution,
        )
