"""The linearized optimality system."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from fetiocp.linalg.blocks import STATE, BlockMatrix, Fields, Masks, differ
from fetiocp.linalg.border import Border
from fetiocp.linalg.condensation import Condensation
from fetiocp.linalg.krylov import KrylovError, Monitor
from fetiocp.linalg.low_rank import ACCURATE, LowRank
from fetiocp.optimizers.outcome import Outcome
from fetiocp.parallel import anywhere, total
from fetiocp.results.record import Record

type Solve = Callable[[Fields, float, Monitor], Fields]
"""Solves with a backend's factors, for a right-hand side and to a relative tolerance."""


class Backend(Protocol):
    """What factorizes symmetric block systems, wholly or for a preconditioner."""

    exact_inertia: bool
    iterative: bool

    @property
    def negative(self) -> int: ...
    def factorize(self, matrix: BlockMatrix, free: Masks) -> None: ...


class KKTFactors:
    """A backend's factors of the Lagrangian's Hessian, kept while that stays the same.

    Attributes:
        condensed: The system without the `cellwise` controls, which the backend has.
        excess: The negative eigenvalues, beyond those of a strict minimum.
        low_rank: What was last solved for outer products.
    """

    def __init__(self, backend: Backend, cellwise: list[int], lean: bool = False) -> None:
        """`lean` is that of a `Condensation`, for a backend that seldom multiplies."""
        self._lean = lean
        self.backend, self._cellwise, self.excess = backend, cellwise, 0
        self.low_rank: LowRank | None = None
        self._factorized: tuple[BlockMatrix, Masks] | None = None

    def are_of(self, matrix: BlockMatrix, free: Masks) -> bool:
        if self._factorized is None or not matrix.same_as(self._factorized[0]):
            return False
        return not anywhere(matrix.comm, differ(free, self._factorized[1]))

    def renew(self, matrix: BlockMatrix, free: Masks) -> None:
        earlier = self.condensed if self._factorized else None
        self._factorized, self.excess = None, -1
        self.condensed: Condensation = Condensation(
            matrix, free, self._cellwise, earlier, self._lean
        )
        del earlier
        self.backend.factorize(self.condensed.matrix, self.condensed.free)
        self.excess = self.backend.negative - int(total(matrix.comm, free[STATE]))
        self._factorized = (matrix, dict(free))


class KKT:
    """The solves of one run, whose time is booked in `record`. `iterations` counts Krylov's.

    The solves are `inexact` if a looser tolerance makes them cheaper. The fields of `parameters`
    are kept from the factors, and found from their Schur complement.
    """

    def __init__(
        self,
        factors: KKTFactors,
        solve: Solve,
        record: Record,
        parameters: Sequence[int] = (),
        inexact: bool = False,
    ) -> None:
        self.inexact, self._parameters = inexact, parameters
        self.factors, self._solve, self.record, self.iterations = factors, solve, record, 0
        self._border: Border | None = None
        self._low_rank: LowRank | None = None

    @property
    def convex(self) -> bool:
        """Whether the factors have the inertia of a strict minimum."""
        excess = self.factors.excess + (self._border.negative if self._border else 0)
        if excess > 0 and self._low_rank:
            excess -= self._low_rank.negative(self._solve_sparse)
        return excess == 0 and self.factors.excess >= 0

    @property
    def surely_convex(self) -> bool:
        return self.convex and self.factors.backend.exact_inertia

    def advised(self, outcome: Outcome) -> Outcome:
        """With what the solver knows of a failure's remedy."""
        return outcome

    def factorize(self, matrix: BlockMatrix, free: Masks) -> None:
        inner, earlier = matrix.sparse.without(self._parameters), self._border
        unknowns = {i: mask for i, mask in free.items() if i not in self._parameters}
        if not self.factors.are_of(inner, unknowns):
            self._border = earlier = None
            with self.record.timed("factorization"):
                self.factors.renew(inner, unknowns)
        if self._parameters:
            self._border = None
            solve = functools.partial(self._solve_inner, rtol=ACCURATE, monitor=None)
            self._border = Border(matrix.sparse, free, self._parameters, solve, earlier)
        self._low_rank = LowRank(matrix, free, self.factors.low_rank) if matrix.outer else None
        self.factors.low_rank = self._low_rank

    def solve(self, rhs: Fields, rtol: float, monitor: Monitor | None = None) -> Fields:
        """The `monitor` may end a Krylov solve by raising."""
        solve = functools.partial(self._solve_sparse, monitor=monitor)
        return self._low_rank.solve(solve, rhs, rtol) if self._low_rank else solve(rhs, rtol)

    def _solve_sparse(self, rhs: Fields, rtol: float, monitor: Monitor | None = None) -> Fields:
        if self._border is None:
            return self._solve_inner(rhs, rtol, monitor)
        inner = {i: part for i, part in rhs.items() if i not in self._parameters}
        try:
            return self._border.completed(self._solve_inner(inner, rtol, monitor), rhs)
        except KrylovError as error:
            raise KrylovError(str(error), self._border.completed(error.result, rhs)) from None

    def _solve_inner(self, rhs: Fields, rtol: float, monitor: Monitor | None) -> Fields:
        def count(residual: float) -> None:
            self.iterations += 1
            if monitor:
                monitor(residual)

        if (self._parameters or self._low_rank) and not anywhere(
            self.factors.condensed.matrix.comm, [part.any() for part in rhs.values()]
        ):
            return {i: np.zeros(len(part)) for i, part in rhs.items()}
        with self.record.timed("solve"):
            condensed = self.factors.condensed
            reduced = condensed.reduce(rhs)
            try:
                return condensed.recover(self._solve(reduced, rtol, count), reduced)
            except KrylovError as error:
                raise KrylovError(str(error), condensed.recover(error.result, reduced)) from None
