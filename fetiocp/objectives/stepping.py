"""Evaluates and linearizes single time steps.

A step is written on all of the state's dofs, with the identity on those that are fixed. Its
linearization is `A dy = C dy_old + G du`, and holds a Dirichlet control in G. A scheme that
reaches further back hands its earlier states on, one after the other in the same vector.
"""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fetiocp.assembly.finite import finite
from fetiocp.assembly.scheme import Scheme
from fetiocp.linalg.blocks import ADJOINT, STATE, Fields
from fetiocp.linalg.groups import GroupedFactors
from fetiocp.linalg.maps import Factors
from fetiocp.linalg.sparse import rows_scaled
from fetiocp.objectives.continuation import StateEquation
from fetiocp.objectives.state import StateSolver, groups_of
from fetiocp.objectives.step_maps import INPUT, NEW, OLD, Curvature, StepMaps
from fetiocp.parallel import Array, Mask, dot, total

type Point = tuple[Any, Any, Array]


@dataclass
class Jacobian:
    factors: "Factors | GroupedFactors | _Carrying"
    C: Any
    G: Any
    C_transposed: Any
    G_transposed: Any

    def forward(self, old: Array, control: Array) -> Array:
        return self.factors.solve(self.C @ old + self.G @ control)


@dataclass
class _Carrying:
    """Factors for the first `count` rows, and the identity on the earlier states after them."""

    factors: Factors | GroupedFactors
    count: int

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return np.concatenate([self.factors.solve(rhs[: self.count], transpose), rhs[self.count :]])


class Stepper:
    """Works by matrices where the scheme allows it, and else by the forms. All is collective."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self._system, self._assembler = scheme, scheme.system, scheme.assembler
        self.comm, self._scatter = scheme.system.comm, scheme.assembler.scatters[STATE]
        self._free, self._history = self._system.free[STATE], scheme.lags[1:]
        self._solver = StateSolver(self._assembler.operator, self._scatter, self._free, self, False)
        self._groups = groups_of(self._system.lagrangian, self._scatter)
        self._factors: Any = None
        self._fixed_rows: sp.csr_array | None = None

    def start(self, rest: Fields, memory: float) -> None:
        """Begin with the data that the system has taken in. `memory` bounds the caches."""
        scheme, system, self.rest = self.scheme, self._system, rest
        self._free = system.free[STATE]
        self._solver.hold(self._free)
        for k in reversed(range(scheme.steps) if system.levels and not scheme.autonomous else ()):
            scheme.clock.set(k)
            system.conditions.read()
            system.check_flow()
        self.packing, self._room = system.packing, memory
        self.maps, self._fixed_rows = StepMaps(scheme), None
        self._jacobians: dict[int, Jacobian] = {}
        self._curvatures: dict[tuple[int, bool], Curvature] = {}
        zero = (self.padded(np.zeros(len(self._free))),) * 2 + (np.zeros(self.packing.size),)
        self._load: Array | None = None
        self._at_zero: tuple[float, dict[int, Array]] | None = None
        if scheme.autonomous:
            boundary = system.conditions.applied(self.go(0, zero))
            self._load = np.where(self._free, -system.residual(ADJOINT), boundary * self._unit())
        if scheme.constant_cost:
            self._at_zero = (self.cost(0, zero), self.slopes(0, zero))
        system.assign(rest)

    def padded(self, state: Array) -> Array:
        """A step's vector with this as the newest state, and zero for the earlier ones."""
        count = len(self._free) * (len(self._history) - 1)
        return np.concatenate([state, np.zeros((count, *state.shape[1:]))]) if count else state

    def newest(self, states: Array) -> Array:
        return states[: len(self._free)]

    def moved(self, memory: float) -> None:
        """Forget the linearizations that belong to the last trajectory."""
        if not self.scheme.system.quadratic:
            self._curvatures.clear()
            self._room = memory
            if not (self.scheme.constant or self.scheme.repeats):
                self._jacobians.clear()

    def advance(self, k: int, old: Array, control: Array, persist: bool = True) -> Array:
        if self._load is not None:
            step = self.jacobian(k, (old, old, control))
            return step.factors.solve(step.C @ old + step.G @ control + self._load)
        system, x = self._system, self.go(k, (old, old, control))
        if self.scheme.moving_conditions:
            system.conditions.read()

        def residual(state: Array) -> Array:
            system.assign({STATE: state})
            return system.residual(ADJOINT)

        equation = StateEquation(self._solver, residual, system.conditions.applied(x))
        new = equation.solve(self.newest(old), system.linear_state, persist)
        return np.concatenate([new, old[: len(old) - len(new)]])

    def cost(self, k: int, point: Point) -> float:
        if not self._system.lagrangian.cost:
            return 0.0
        if self._at_zero is None:
            self.go(k, point)
            return self._system.cost()
        value, slopes = self._at_zero[0], self.slopes(k, point)
        halves = (
            dot(self.comm, slope + self._at_zero[1][a], point[a]) for a, slope in slopes.items()
        )
        return value + sum(halves) / 2

    def control_cost(self, controls: Array) -> float:
        """The sum of an unchanging running cost in the control alone, over rows of controls."""
        assert self._at_zero is not None
        value, slopes = self._at_zero
        block = self.curvature(0, (None, None, controls[0]), None).get((INPUT, INPUT))
        halfway = slopes.get(INPUT, 0.0) + (0.0 if block is None else (block @ controls.T).T / 2)
        return len(controls) * value + total(self.comm, halfway * controls)

    def slopes(self, k: int, point: Point) -> dict[int, Array]:
        """The derivatives of the step's cost, in the arguments that it holds."""
        if self._at_zero is not None:
            slopes = dict(self._at_zero[1])
            for (a, b), block in self.curvature(k, point, None).items():
                slopes[a] = slopes[a] + block @ point[b]
            return slopes
        if self._system.lagrangian.penalized is None:
            return {}
        self.go(k, point)
        raw, scheme = self._system.unconstrained, self.scheme
        slopes = {INPUT: self.packing.join({i: raw(i) for i in self.packing.free})}
        if scheme.tracks:
            slopes |= {OLD: self.padded(raw(scheme.lags[1])), NEW: self.padded(raw(STATE))}
        return {a: finite(self.comm, slope) for a, slope in slopes.items()}

    def jacobian(self, k: int, point: Point) -> Jacobian:
        scheme = self.scheme
        key = 0 if scheme.constant else scheme.clock.kinds[k] if scheme.repeats else k
        if key in self._jacobians:
            return self._jacobians[key]
        self.go(k, point)
        self._solver.update()
        (C, C_transposed), (G, G_transposed) = (
            self.maps.loads(a, self._scale) for a in (OLD, INPUT)
        )
        factors = self._factors
        if len(self._history) > 1:
            factors = _Carrying(factors, len(self._free))
        jacobian = Jacobian(factors, C, G, C_transposed, G_transposed)
        if (
            scheme.constant
            or scheme.repeats
            or self._fits(self._factors.size + 24 * (C.nnz + G.nnz))
        ):
            self._jacobians[key] = jacobian
        return jacobian

    def curvature(
        self, k: int, point: Point, multiplier: Array | None, exact: bool = True
    ) -> Curvature:
        """The second derivatives of the step's Lagrangian, or those of Gauss and Newton."""
        system, exact = self._system, exact or self._system.quadratic
        key = (0 if self.scheme.constant_curvature else k, exact)
        if key in self._curvatures:
            return self._curvatures[key]
        self.go(k, point, multiplier)
        arguments = OLD, NEW, INPUT
        kind = contextlib.nullcontext() if exact else system.without_misfits()
        with kind, system.constraints.bending():
            maps = {(a, b): self.maps.curvature(a, b) for a in arguments for b in arguments}
        curvature = {pair: each for pair, each in maps.items() if each is not None}
        if exact and multiplier is not None:
            self._add_bends(curvature, self._scale * self.newest(multiplier))
        entries = total(self.comm, [each.nnz for each in curvature.values()])
        if self.scheme.constant_curvature or self._fits(12 * entries / self.comm.size):
            self._curvatures[key] = curvature
        return curvature

    def _add_bends(self, curvature: Curvature, reactions: Array) -> None:
        """Add the second derivatives of the Dirichlet values."""
        for value in self._system.conditions.fitted:
            value.weigh(reactions)
            for pair, bend in self.maps.curvatures_of(value.curvature).items():
                curvature[pair] = curvature[pair] + bend if pair in curvature else bend

    def factorize(self, operator: sp.csr_array, free: Mask, symmetric: bool) -> None:
        """With `solve`, what a `StateSolver` needs."""
        if self._fixed_rows is None:  # once in a solve, so that G stays the same
            self._scale = (
                total(self.comm, abs(operator.diagonal())) / total(self.comm, len(free)) or 1.0
            )
            fixed = np.pad(self._scale * ~free, (0, self._scatter.copies - len(free)))
            self._fixed_rows, self._kept_rows = (
                sp.diags_array(fixed, format="csr"),
                self._scatter.spread(free),
            )
        matrix = rows_scaled(operator, self._kept_rows) + self._fixed_rows
        recycled = None if self.scheme.repeats else self._factors  # those are still in use
        if self._groups:
            self._factors = GroupedFactors(self._groups, matrix, recycled)
        else:
            self._factors = Factors(matrix, self._scatter, recycled)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        return self._factors.solve(rhs, transpose)

    def _unit(self) -> float:
        """The diagonal entry of the fixed dofs' rows."""
        self._solver.update()
        return self._scale

    def _fits(self, size: float) -> bool:
        fits = size <= self._room
        self._room -= size if fits else 0
        return fits

    def go(self, k: int, point: Point, multiplier: Array | None = None) -> Fields:
        """Put a step's arguments in the forms' Functions. A state that is None does not matter."""
        self.scheme.clock.set(k)
        x = self.packing.split(point[INPUT], self.rest)
        if point[OLD] is not None:
            x |= zip(self._history, point[OLD].reshape(len(self._history), -1))
        if point[NEW] is not None:
            x[STATE] = self.newest(point[NEW])
        x[ADJOINT] = -1.0 * self._free * (0.0 if multiplier is None else self.newest(multiplier))
        self._system.assign(x)
        return x
