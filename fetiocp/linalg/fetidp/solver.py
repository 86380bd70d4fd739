"""FETI-DP for a symmetric block system."""

import numpy as np

from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, Masks, reciprocal
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.fetidp.partial import PartialSystem
from fetiocp.linalg.fetidp.subdomains import Members
from fetiocp.linalg.gmres import left_gmres
from fetiocp.linalg.krylov import Iteration, KrylovError, Monitor
from fetiocp.linalg.qmr import qmr
from fetiocp.parallel import Array, norm, total

_METHODS = {"gmres": left_gmres, "qmr": qmr}
_SINGLE = 1e-6  # the reduction of one pass with factors in single precision
_PATIENCE = {1: 20, 2: 20, 3: 30}  # iterations, by the dimension, that need no richer coarse space
_SPARE = {1: 0, 2: 100, 3: 120}  # iterations, which cost a little less than that coarse space
_PROBES = 4  # iterations, from which their number is foreseen


class DualSystem:
    """What is left of `K x = b` on the interface, once the subdomains are solved. Collective.

        B inv(S) B' lambda = B inv(S) g

    Here S is the partially assembled Schur complement, g the condensed load and B the jump.

    Attributes:
        gap: The right-hand side, which is the jump without any multiplier.
        shifted: The load that weighting has moved, which is a part of the whole multiplier.
        noise: The round-off in a preconditioned jump.
    """

    def __init__(
        self,
        system: PartialSystem,
        scatters: dict[int, Scatter],
        shares: Fields,
        rhs: Fields,
        weighted: bool = True,
    ) -> None:
        """`shares` is one over the number of each dof's copies.

        If `weighted`, the subdomains share the load and the solution as the preconditioner does.
        """
        self.system, self._scatters, self._shares = system, scatters, shares
        interface = system.interface
        self._flat = system.condense({i: s.spread(rhs[i] * shares[i]) for i, s in scatters.items()})
        own = self._flat[interface.dual]
        self._dual = system.distribute(own) if weighted else own
        self.shifted = own - self._dual
        self._average = system.average if weighted else interface.mean
        self._primal = self._flat[interface.primal]
        self.gap = interface.jump(system.solve_interface(self._dual, self._primal)[0])
        self.noise = 1e-15 * norm(system.comm, self._dual)

    def response(self, multiplier: Array) -> Array:
        """The left-hand side."""
        jump = self.system.interface.jump
        return jump(self.system.solve_interface(jump(multiplier))[0])

    def solution(self, multiplier: Array, is_last: bool = False) -> Fields:
        """The continuous x next to a multiplier's torn one. The last call may spoil the load."""
        system, load = self.system, self._dual - self.system.interface.jump(multiplier)
        torn, corners = system.solve_interface(load, self._primal)
        flat = self._flat if is_last else self._flat.copy()
        fields = system.extend(flat, self._average(torn), corners)
        return {i: s.collect(fields[i]) * self._shares[i] for i, s in self._scatters.items()}


class _Slow(Exception):
    """The iterations call for a richer coarse space."""


class _Progress:
    """Watches the passes of one solve, whose residuals count from the first one's start."""

    def __init__(self, rtol: float, limit: int, patience: float, monitor: Monitor | None) -> None:
        self.rtol, self.left, self.patience, self._monitor = rtol, limit, patience, monitor
        self.reached, self._start, self.count = 1.0, 1.0, 0

    def begin(self, reached: float) -> None:
        self.reached = self._start = reached

    def __call__(self, residual: float) -> None:
        self.reached, self.left, self.count = self._start * residual, self.left - 1, self.count + 1
        if self._monitor:
            self._monitor(self.reached)
        on_course = self.reached <= self.rtol ** (self.count / self.patience)
        if self.count >= _PROBES and self.reached > np.sqrt(self.rtol) and not on_course:
            raise _Slow


class FetiDpSolver:
    """Solves `K x = b` through the multipliers of the torn system. Collective.

    Args:
        adaptive: When the coarse space is enriched: "never", "always", or if the iterations call
            for it, "auto". "late" waits until those to be saved would have cost as much.
        single: Whether large factors may be in single precision, under a correction in double.
    """

    exact_inertia, iterative = False, True

    def __init__(
        self, system: PartialSystem, adaptive: str = "never", single: bool = False
    ) -> None:
        self.system, self._adaptive, self._single = system, adaptive, single
        self._patience = _PATIENCE[system.dimension] if adaptive != "never" else np.inf
        self._spare = _SPARE[system.dimension] if adaptive == "late" else 0.0
        self._has_adapted = self._is_adapted = False  # to any matrix, and to the present one

    @property
    def negative(self) -> int:
        """The negative eigenvalues of the torn system, less those that its extra copies bring."""
        interface = self.system.interface
        paired = np.repeat(interface.channels == 2, interface.sizes)
        extra = total(self.system.comm, (1 - 1 / interface.multiplicity) @ paired[interface.slots])
        return self.system.negative - round(extra / 2)

    def factorize(self, matrix: BlockMatrix, free: Masks, elements: Members | None = None) -> None:
        """A matrix that is given by its `elements` has no product, so only `solve_once` serves."""
        system, self._matrix, self._is_adapted = self.system, matrix, False
        system.take(matrix, free, elements)
        self._scatters = {i: matrix.scatters[i] for i in sorted(free)}
        live = {i: (s != 0).astype(float) for i, s in system.views(system.scale).items()}
        self._shares = {i: reciprocal(s.collect(live.pop(i))) for i, s in self._scatters.items()}
        if ADJOINT in free:
            self._shares[ADJOINT] = self._shares[STATE]
        if self._adaptive == "always" and not self._has_adapted:
            self._adapt()
        else:
            system.factorize(self._single)

    def dual_system(self, rhs: Fields, weighted: bool = True) -> DualSystem:
        return DualSystem(self.system, self._scatters, self._shares, rhs, weighted)

    def solve(
        self,
        rhs: Fields,
        rtol: float,
        monitor: Monitor | None = None,
        *,
        krylov: str = "gmres",
        max_iterations: int = 500,
    ) -> Fields:
        progress = self._progress(rtol, max_iterations, monitor)
        x = self._solve(rhs, krylov, progress)
        self._spare = max(self._spare - max(progress.count - self._patience, 0), 0)
        return x

    def _solve(self, rhs: Fields, krylov: str, progress: _Progress) -> Fields:
        rtol = progress.rtol
        if self.system.is_single and rtol < _SINGLE:
            if (x := self._refined(rhs, krylov, progress)) is not None:
                return x
            self._single = False
            self.system.factorize()
            progress.begin(1.0)
        return self._pass(rhs, rtol, krylov, progress)

    def solve_once(self, rhs: Fields, rtol: float, max_iterations: int) -> Fields:
        """As exactly as the factors are stored."""
        return self._pass(rhs, rtol, "gmres", self._progress(rtol, max_iterations, None))

    def _progress(self, rtol: float, limit: int, monitor: Monitor | None) -> _Progress:
        patience = np.inf if self._is_adapted else self._patience + self._spare
        return _Progress(rtol, limit, patience, monitor)

    def _adapt(self) -> None:
        """That costs as much as 200 iterations, so a later matrix must be far worse."""
        self._has_adapted = self._is_adapted = True
        self._patience *= 3
        self.system.adapt()
        self.system.factorize(self._single)

    def _refined(self, rhs: Fields, krylov: str, progress: _Progress) -> Fields | None:
        """Iterative refinement, or None if it contracts too slowly."""
        rtol, x = progress.rtol, self._pass(rhs, _SINGLE, krylov, progress)
        size = previous = self._size(x)
        while size:
            progress.begin(max(progress.reached, _SINGLE * previous / size / 10))
            reduction = float(np.clip(rtol / progress.reached, _SINGLE, 0.1))
            residual = {i: rhs[i] - self._matrix.row(i, x) for i in x}
            try:
                change = self._pass(residual, reduction, krylov, progress)
            except KrylovError as error:
                raise KrylovError(str(error), {i: x[i] + error.result[i] for i in x}) from None
            x, moved = {i: np.add(x[i], change[i], out=x[i]) for i in x}, self._size(change)
            if progress.reached <= rtol and moved**2 / previous <= 10 * rtol * size:
                break
            if not moved < previous / 100:
                return None
            previous = moved
        return x

    def _size(self, x: Fields) -> float:
        """The norm of the scaled torn unknowns."""
        scales, comm = self.system.views(self.system.scale), self.system.comm
        parts = (s.spread(x[i]) * reciprocal(scales[i]) for i, s in self._scatters.items())
        return float(np.hypot.reduce([norm(comm, part) for part in parts]))

    def _pass(self, rhs: Fields, rtol: float, krylov: str, progress: _Progress) -> Fields:
        dual, comm, start = self.dual_system(rhs), self.system.comm, progress.reached
        multiplier = dual.gap
        try:
            if norm(comm, dual.gap):
                iteration = Iteration(comm, rtol, progress.left, progress, dual.noise)
                operators = dual.response, self.system.precondition
                multiplier = _METHODS[krylov](iteration, *operators, dual.gap)
        except KrylovError as error:
            raise KrylovError(str(error), dual.solution(error.result)) from None
        except _Slow:
            self._adapt()
            progress.patience = np.inf
            progress.begin(start)
            return self._pass(rhs, rtol, krylov, progress)
        progress.reached = min(progress.reached, start * rtol)
        return dual.solution(multiplier, is_last=True)
