"""The inner problem of the augmented Lagrangian: subdomains that are joined only at corners.

    minimize  J(y, u) + (multiplier, [y]) + penalty / 2 |[y]|^2   over u and the flux g,
    where     F_i(y_i, u; v) = (g, [v])   in each subdomain i.

State, adjoint and control stay on the ranks of their subdomains. The flux and the multiplier are
kept as loads on the torn interface dofs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from fetiocp.decomposition.jumps import Jumps
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, Fields, embedded, embedded_fields
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.partial import PartialSystem
from fetiocp.methods.tearing import Tearing
from fetiocp.parallel import Array, Mask, anywhere, dot, offsets
from fetiocp.problems.assembler import Assembler, finite, is_symmetric
from fetiocp.problems.controls import Nonsmooth, Packing
from fetiocp.problems.kernels import assemble_vector, assign
from fetiocp.problems.state import StateSolver
from fetiocp.problems.system import System


class SubdomainSolves:
    """Each subdomain's state and adjoint solve, with the corners held together."""

    def __init__(self, system: PartialSystem, scatter: Scatter, free: Mask) -> None:
        self._system, self._scatter, self._free = system, scatter, free

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        self._system.factorize(*embedded(operator, self._scatter, self._free, symmetric))
        self._symmetric = symmetric
        dual = np.ones(len(self._system.interface.dual))
        self.dual = self._system.load(np.cos(np.cumsum(dual)))[STATE] != 0
        """The torn dofs that may jump."""

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        load, unknown = embedded_fields(self._symmetric, transpose)
        return self._system.solve({load: rhs})[unknown].copy()

    def flux(self, torn: Array, transpose: bool = False) -> Array:
        """Roughly the interface load under which `solve` gives the jump of a torn field."""
        load, unknown = embedded_fields(self._symmetric, transpose)
        return self._system.load(self._system.precondition(self._system.trace({unknown: torn})))[
            load
        ]

    def closed(self, torn: Array, transpose: bool = False) -> Array:
        """The continuous field next to a torn one, with the same residual in the interiors."""
        _, unknown = embedded_fields(self._symmetric, transpose)
        return torn + self._system.closing({unknown: torn})[unknown]


@dataclass(eq=False)
class Penalized(BlockMatrix):
    """The Hessian of the torn Lagrangian, with the terms of the flux and of the penalty."""

    system: Any = None

    def terms(self, i: int, x: Fields) -> Iterator[Array]:
        system = self.system
        yield from super().terms(i, x)
        if i == STATE and STATE in x:
            yield system.penalty * system.jumps.penalty(x[STATE])
        if i in (STATE, ADJOINT) and (other := STATE + ADJOINT - i) in x:
            yield system.robin * x[other]
        if i == ADJOINT and system.flux in x:
            yield -x[system.flux]
        if i == system.flux and ADJOINT in x:
            yield -system.jumps.balanced(x[ADJOINT])


class TornSystem:
    """Stands in for a `System`, with the flux as one more control, numbered `flux`."""

    def __init__(self, whole: System, tearing: Tearing, averages: bool) -> None:
        self.whole, self.lagrangian, self.comm = whole, whole.lagrangian, whole.comm
        self.linear_state, self.quadratic = whole.linear_state, whole.quadratic
        layout, V = tearing.layout, whole.fields[STATE].function_space
        self._torn = {i: fem.Function(layout.space(V)) for i in (STATE, ADJOINT)}
        substitutes = {whole.fields[i]: function for i, function in self._torn.items()}
        self.assembler = Assembler(self.lagrangian, layout, substitutes)
        self._to_copies = dict(self.assembler.scatters)
        self._home: dict[int, Scatter] = {}  # from the user's dofs to those of this system
        self.flux, size = max(whole.fields) + 1, self._to_copies[STATE].copies
        same = Scatter(self.comm, size, np.full(size, self.comm.rank), np.arange(size))
        for i in (STATE, ADJOINT, self.flux):
            self._home[i], self.assembler.scatters[i] = self._to_copies[STATE], same
        for i in self.lagrangian.controls:
            self._home[i], self.assembler.scatters[i] = _one_copy_each(self._to_copies[i])
        self._cost = self.lagrangian.cost.attach([], substitutes)
        self._forms = {
            i: kernel.attach([layout.space(V)] if i in self._torn else kernel.spaces, substitutes)
            for i, kernel in self.lagrangian.gradient.items()
        }
        free = self._home[STATE].spread(whole.free[STATE])
        self.jumps = Jumps(layout, tearing.decomposition._labels, V, free)
        partial = tearing.partial_system(averages=averages, deluxe=True, stiff=False)
        self.solves = SubdomainSolves(partial, self._to_copies[STATE], whole.free[STATE])
        self.solver = StateSolver(self._operator, same, free, self.solves)
        self.penalty, self.multiplier, self.robin = 0.0, np.zeros(size), np.zeros(size)
        self._floating = layout.pieces.bounds[-1] > 2
        self._operators: tuple[Any, Any] = (None, None)

    def start(self) -> Fields:
        """Tear the user's fields. The flux and the multiplier start as those that they imply."""
        whole, x = self.whole, self.whole.start()
        self._rest = dict(x)
        self._boundary = self._home[STATE].spread(whole.with_conditions(x))
        self.free = self.moved_in(whole.free) | {self.flux: self.jumps.dofs}
        self.packing, nothing = Packing(self.free), np.zeros(len(self.multiplier))
        self.nonsmooth = Nonsmooth(
            self.comm,
            *(
                self.packing.join(self.moved_in(limit) | {self.flux: nothing + default})
                for limit, default in zip(whole.limit_fields(), (-np.inf, np.inf, 0.0), strict=True)
            ),
        )
        self._x: Fields = {}
        self._expansion: tuple[Fields, Fields, BlockMatrix] | None = None
        self.assign(self.moved_in(x) | {self.flux: nothing})
        if self.quadratic:  # from here on, only the interface and the corners communicate
            residuals = {i: self.bare_residual(i) for i in x}
            self._expansion = (dict(self._x), residuals, self.assembler.hessian())
        self._choose_robin()
        self.multiplier = -self.jumps.balanced(
            self.bare_residual(STATE) + self.robin * self._x[ADJOINT]
        )
        self._x[self.flux] = self.jumps.balanced(self.residual(ADJOINT))
        return dict(self._x)

    def _choose_robin(self) -> None:
        """Move half of the advective flux into the local operators, which makes them definite.

        The term `robin * y` has opposite signs on the two sides, so it changes no optimum. Two
        subdomains converge faster without it.
        """
        operator, width = self.assembler.operator(), self._torn[STATE].x.block_size
        robin = np.zeros(len(self.robin))
        if self._floating and not is_symmetric(self.comm, operator):
            for ones in np.eye(width):
                ones = np.resize(ones, len(robin))
                robin -= ones * (operator @ ones + operator.T @ ones) / 2
        robin = self.jumps.balanced(robin)
        if anywhere(self.comm, robin != self.robin):
            self.robin, self._operators = robin, (None, None)

    def _operator(self) -> sp.csr_array:
        bare = self.assembler.operator()
        if bare is not self._operators[0]:
            self._operators = (bare, bare + sp.diags_array(self.robin))
        return self._operators[1]

    def moved_in(self, fields: dict[int, Any]) -> dict[int, Any]:
        return {i: self._home[i].spread(values) for i, values in fields.items()}

    def glued(self, x: Fields) -> Fields:
        """The continuous fields, in the user's numbering, that are next to x."""
        x = x | {i: self.solves.closed(x[i], i == ADJOINT) for i in self._torn}
        copies = {i: self._home[i].collect(np.ones(len(x[i]))) for i in self.whole.fields}
        glued = {i: self._home[i].collect(x[i]) / count for i, count in copies.items()}
        return glued | {STATE: self.whole.with_conditions(glued)}

    def with_conditions(self, x: Fields) -> Array:
        return np.where(self.free[STATE], x[STATE], self._boundary)

    def assign(self, x: Fields) -> None:
        self._x |= x
        for i in sorted(x.keys() - {self.flux}) if not self._expansion else ():
            if i in self._torn:
                assign(self._torn[i], x[i])
            else:
                assign(self.whole.fields[i], self._home[i].collect(x[i]))

    def cost(self) -> float:
        """The augmented cost. For a quadratic problem, up to a constant."""
        state = self._x[STATE]
        cost = (
            dot(self.comm, self.multiplier, state) + self.penalty / 2 * self.jumps.norm(state) ** 2
        )
        if not self._expansion:
            return float(cost + self.comm.allreduce(fem.assemble_scalar(self._cost)))
        origin, residuals, matrix = self._expansion
        change = {i: self._x[i] - origin[i] for i in residuals if i != ADJOINT}
        halfway = {i: step / 2 for i, step in change.items()} | {ADJOINT: -origin[ADJOINT]}
        slopes = {i: residuals[i] + matrix.row(i, halfway) for i in change}
        return cost + sum(dot(self.comm, slopes[i], step) for i, step in change.items())

    def bare_residual(self, i: int) -> Array:
        """The derivative of the subdomains' Lagrangians, without any term on the interface."""
        if self._expansion:
            origin, residuals, matrix = self._expansion
            return residuals[i] + matrix.row(i, {j: self._x[j] - origin[j] for j in residuals})
        residual = finite(self.comm, assemble_vector(self._forms[i]))
        return residual if i in self._torn else self._home[i].spread(residual)

    def residual(self, i: int) -> Array:
        if i == self.flux:
            return -self.jumps.balanced(self._x[ADJOINT])
        residual = self.bare_residual(i)
        if i == ADJOINT:
            residual = residual + self.robin * self._x[STATE] - self._x[self.flux]
        if i == STATE:
            residual = residual + self.robin * self._x[ADJOINT]
            residual = (
                residual + self.multiplier + self.penalty * self.jumps.penalty(self._x[STATE])
            )
        return residual * self.free[i]

    def hessian(self) -> Penalized:
        return Penalized(self.assembler.hessian().blocks, self.assembler.scatters, system=self)

    def whole_hessian(self) -> BlockMatrix:
        return BlockMatrix(
            self.assembler.hessian().blocks, self._to_copies, self.lagrangian.components
        )


def _one_copy_each(to_copies: Scatter) -> tuple[Scatter, Scatter]:
    """Choose a copy of each dof. Scatter from the dofs to the chosen, and from those to all."""
    comm = to_copies.comm
    numbers = offsets(comm, to_copies.copies)[comm.rank] + np.arange(to_copies.copies)
    chosen = to_copies.share(numbers, MPI.MIN, np.iinfo(np.int64).max) == numbers
    bounds, homes = offsets(comm, chosen.sum()), offsets(comm, to_copies.owned)
    home = to_copies.spread(np.arange(homes[comm.rank], homes[comm.rank + 1]))[chosen]
    places = to_copies.share((bounds[comm.rank] + np.cumsum(chosen) - 1) * chosen)
    return Scatter.to_numbers(comm, homes, home), Scatter.to_numbers(comm, bounds, places)
