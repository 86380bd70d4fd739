"""Solves the state equation, and the linear systems of its derivative."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from fetiocp.errors import ConvergenceError, InputError, SingularError
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.krylov import KrylovError
from fetiocp.parallel import Array, Mask, anywhere, largest, norm
from fetiocp.problems.assembler import NotFinite, is_symmetric

_TOLERANCE, _STALL = 1e-13, 1e-9  # of Newton's correction, relative to the state
_MAX_STEPS = 100


class StateError(ConvergenceError):
    """Newton's method found no state for the given control."""


class SingularState(InputError):
    """The linear state equation has no unique solution for the given control."""


class OperatorSolver(Protocol):
    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None: ...
    def solve(self, rhs: Array, transpose: bool = False) -> Array: ...


class StateSolver:
    """Keeps the factors of the state operator that `assemble` gives, until that changes."""

    def __init__(
        self,
        assemble: Callable[[], sp.csr_array],
        scatter: Scatter,
        free: Mask,
        backend: OperatorSolver,
    ) -> None:
        self._assemble, self._scatter, self._free = assemble, scatter, free
        self.backend: Any = backend
        self._comm = scatter.comm
        self._operator: Any = None
        self.reduction = 0.0
        """Newton's method may also stop once its correction has fallen by this factor."""

    def update(self, linear: bool = True) -> None:
        """Linearize at the current point.

        A nonlinear equation's derivative may be singular there, as that of y^3 is at zero. It is
        then shifted a little, which gives a long step that the damping cuts to size.
        """
        operator = self._assemble()
        if operator is self._operator:
            return
        self._operator, symmetric = None, is_symmetric(self._comm, operator)
        try:
            try:
                self.backend.factorize(operator, self._free, symmetric)
            except SingularError:
                if linear:
                    raise
                size = abs(operator.diagonal())
                shift = 1e-7 * np.maximum(size, 1e-3 * largest(self._comm, size) or 1.0)
                self.backend.factorize(operator + sp.diags_array(shift), self._free, symmetric)
        except SingularError:
            raise SingularState(
                "The state equation has no unique solution: its operator is singular. Check that "
                "the boundary conditions fix the state (and a pressure), and that no coefficient "
                "or coefficient control is zero. If only the cost fixes the state, as in a pure "
                "Neumann problem, use Direct() or FETIDP()."
            ) from None
        self._operator = operator

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        try:
            return self.backend.solve(rhs * self._free, transpose)
        except KrylovError as error:
            raise StateError(
                f"A solve with the state operator failed. {error} Try Direct()."
            ) from None

    def product(self, state: Array) -> Array:
        return self._scatter.collect(self._operator @ self._scatter.spread(state))

    def newton(
        self, residual: Callable[[Array], Array], state: Array, boundary: Array, linear: bool
    ) -> Array:
        """Solve `residual(y) = 0`, where y is `boundary` on the fixed dofs, from `state`.

        `residual` also moves the point at which `update` linearizes. Steps are damped until the
        next correction is smaller, a test that needs no norm for the residual. The boundary
        values come in with the steps, since setting them at once can turn cells inside out.
        """

        def correction(y: Array, defect: Array) -> Array:
            gap = np.where(self._free, 0.0, boundary - y)
            if anywhere(self._comm, gap):
                defect = defect + self.product(gap)
            return gap - self.solve(defect)

        def advanced(y: Array, step: Array, length: float = 1.0) -> Array:
            return y + length * step if length < 1 else np.where(self._free, y + step, boundary)

        if linear:
            state = np.where(self._free, state, boundary)
        defect, step, first = residual(state), None, 0.0
        for _ in range(_MAX_STEPS):
            fresh = step is None
            if step is None:
                self.update(linear)
                step = correction(state, defect)
            size, scale = norm(self._comm, step), norm(self._comm, state)
            first = first or size
            if linear or size <= max(_TOLERANCE * scale, self.reduction * min(first, scale)):
                return advanced(state, step)
            for length in 0.5 ** np.arange(40 if fresh else 1):
                try:
                    trial = advanced(state, step, length)
                    trial_defect = residual(trial)
                    following = correction(trial, trial_defect)
                    ratio = norm(self._comm, following) / size
                except (NotFinite, StateError):
                    continue
                if ratio <= 1 - length / 4:
                    state, defect, step = trial, trial_defect, following if ratio < 0.1 else None
                    break
                if size <= _STALL * scale:
                    return trial
            else:
                if fresh:
                    break
                defect, step = residual(state), None
        raise StateError(
            "Newton's method finds no solution of the state equation for this control. Check that "
            "it has one, or start the state and the control nearer to a known solution."
        )
