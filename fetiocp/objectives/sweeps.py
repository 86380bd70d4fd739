"""A transient problem as an `Objective`, by forward and backward sweeps of the discrete scheme."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from fetiocp.assembly.controls import Nonsmooth
from fetiocp.assembly.finite import NotFinite, finite
from fetiocp.assembly.optimality import FLOOR, ratio
from fetiocp.assembly.support import scattered_values
from fetiocp.linalg.blocks import ADJOINT, STATE, BlockMatrix, plainly_convex
from fetiocp.objectives.metric import STAND_IN
from fetiocp.objectives.objective import Objective
from fetiocp.objectives.origin import Origin
from fetiocp.objectives.reversal import backwards
from fetiocp.objectives.series import Course, Spool, Start
from fetiocp.objectives.step_maps import INPUT, NEW, OLD, Curvature
from fetiocp.objectives.stepping import Point, Stepper
from fetiocp.objectives.sweep_metric import SweepMetric
from fetiocp.objectives.sweep_stiffness import SweepStiffness
from fetiocp.objectives.timetable import Rows, Timetable
from fetiocp.parallel import Array, Indices, Mask, anywhere, dot, induced_norm, norm

_MOST_LEVERAGE = 1e3  # of the gradient at zero over the regularization's, that counts as a size
_COLUMNS = 16  # directions that are swept together


class Sweeps(Objective):
    """The unknowns are the controls of all steps, in the order of a `Timetable`.

    The trajectory is stored only if the derivatives need it and it fits in `memory` bytes.
    """

    def __init__(self, stepper: Stepper, start: Start, memory: float) -> None:
        self.stepper, self.scheme = stepper, stepper.scheme
        self._origin = Origin(stepper, start.state, start.parts)
        initial = self._initial = stepper.padded(start.state)
        self.system, self.assembler = self.scheme.system, self.scheme.assembler
        self.comm, self.steps = stepper.comm, self.scheme.steps
        self.quadratic = self.scheme.quadratic and self._origin.affine
        self._needs_states = self.scheme.tracks or not self.scheme.linear
        self._needs_states |= bool(self.scheme.steady or self.system.constraints)
        self._slots = memory / (8 * max(self.comm.allreduce(len(initial), MPI.MAX), 1))
        self._keeps = self._needs_states and self._slots > 3 * self.steps
        self._spare = memory * (1 - 3 * self.steps / self._slots) if self._keeps else 0.0
        self._slots -= 2 * self.steps * self._keeps
        stepper.start(start.fields, self._spare if self._needs_states else memory)
        self.x, self.packing = np.array(start.controls.vector()), stepper.packing
        timetable = self._timetable = Timetable(self.packing, self.scheme.steady, self.steps)
        limits, self._metric = self.system.nonsmooth, SweepMetric(self.scheme, timetable)
        lower, upper = map(timetable.tiled, (limits.lower, limits.upper))
        price = timetable.tiled(limits.price, self.scheme.clock.weights)
        self.nonsmooth = Nonsmooth(self.comm, lower, upper, price)
        self._states: list[Array] = []
        self._multipliers: dict[int, Array] = {}
        self._at_zero: float | None = None
        self._stiffness: SweepStiffness | None = None
        self._recording = False
        self._recorded: list[Spool] = []  # after `expect_end`, the last states and adjoints
        self.cost, self.solved = np.nan, False

    def rows(self, x: np.ndarray) -> Rows:
        """A view of a vector, with one row for each step."""
        return self._timetable.rows(x)

    def places(self, i: int) -> Indices:
        return self._timetable.places(i)

    def expect_end(self) -> None:
        self._recording = True

    def course(self) -> Course | None:
        """At the last point, unless not even the first sweep succeeded."""
        if not self.solved:
            return None
        if len(self._recorded) < 2:
            self.expect_end()
            self.move(self.x)
            self.gradient()
        states, adjoints = self._recorded
        return Course(self._whole_cost(), self._start(), states.row, lambda k: adjoints.row(-1 - k))

    def simulated(self) -> Course:
        """At the first point, without the adjoint."""
        self.expect_end()
        self._keeps = False
        self.move(self.x)
        return Course(self._whole_cost(), self._start(), self._recorded[0].row, None)

    def _whole_cost(self) -> float:
        return self.cost + self.nonsmooth.cost(self.x)

    def _start(self) -> Array:
        return self.stepper.newest(self._initial)

    def move(self, x: Array, persist: bool = True) -> float:
        stepper, controls, cost = self.stepper, self.rows(x), 0.0
        state = self._origin.state(controls[0])
        states, spool = [state], Spool()
        at_once = self.scheme.constant_cost and not self._needs_states
        constraints, self._recorded = self.system.constraints, []
        values = np.zeros(constraints.size)
        for k, control in enumerate(controls):
            old, state = state, stepper.advance(k, state, control, persist)
            if not at_once:
                cost += stepper.cost(k, (old, state, control))
            if constraints.penalty and any(constraints.at(k)):
                stepper.go(k, (old, state, control))
                constraints.read(k, values)
            if self._keeps:
                states.append(state)
            if self._recording:
                spool.append(self.system.centred(stepper.newest(state)))
        if at_once:
            cost += stepper.control_cost(controls.each)
        stepper.go(self.steps - 1, (old, finite(self.comm, state), control))
        cost += self.scheme.final.cost.scalar()
        if not np.isfinite(cost):
            raise NotFinite
        if constraints.penalty:
            constraints.settle(finite(self.comm, values))
            self._stiffness = SweepStiffness(stepper, self._keeps)
        self.x, self._initial, self.last, self.cost = x, states[0], state, cost
        self._states, self._recorded = states, [spool] * self._recording
        stepper.moved(self._spare)
        return cost + constraints.cost

    def gradient(self) -> Array:
        stepper, controls, spool = self.stepper, self.rows(self.x), Spool()
        gradient, (load, direct) = self.rows(np.zeros(len(self.x))), self._final_slopes()
        for k, old, new in self._backwards():
            point = (old, new, controls[k])
            slopes, step = stepper.slopes(k, point), stepper.jacobian(k, point)
            multiplier = step.factors.solve(load + slopes[NEW] if NEW in slopes else load, True)
            gradient.add(k, step.G_transposed @ multiplier + slopes.get(INPUT, 0.0))
            load = step.C_transposed @ multiplier + slopes.get(OLD, 0.0)
            if self._keeps and not self.scheme.linear:
                self._multipliers[k] = multiplier
            if self._recording:
                adjoint = np.where(self.system.free[STATE], -stepper.newest(multiplier), 0.0)
                spool.append(self.system.centred(adjoint))
        gradient.add(0, direct + self._origin.transposed(controls[0], load))
        self._recorded[1:], self._first_load = [spool] * self._recording, load
        self._go_to_end()
        self._final, self.solved = stepper.maps.curvatures_of(self.scheme.final.hessian), True
        self._gradient = finite(self.comm, gradient.vector())
        if not self.quadratic:
            self._metric.expire()
        return self._gradient

    def slide(self, x: Array, step: Array) -> Array | None:
        reach = 1e-2 if self.quadratic else 1e-7  # beyond, round-off or curvature spoils the sum
        if norm(self.comm, step) > reach * norm(self.comm, x):
            return None
        gradient = self._gradient + self.hessian(step)
        self.move(x)
        self.gradient()
        self._gradient = gradient
        return gradient

    def hessian(self, direction: Array) -> Array:
        return self._product(direction, self._stiffness)

    def _product(self, direction: Array, stiffness: SweepStiffness | None = None) -> Array:
        """With the Hessian. Without a `stiffness` it also takes several directions, as columns."""
        stepper, controls, changes = self.stepper, self.rows(self.x), self.rows(direction)
        frozen = self.system.quadratic
        if stiffness:
            stiffness.begin()

        def advance(k: int, pair: tuple[Any, Array]) -> tuple[Any, Array]:
            new = None if frozen else self._following(k, pair[0])
            d_new = stepper.jacobian(k, (pair[0], new, controls[k])).forward(pair[1], changes[k])
            if stiffness:
                stiffness.note(k, (pair[0], new, controls[k]), (pair[1], d_new, changes[k]))
            return new, d_new

        start = (None if frozen else self._initial, self._origin.tangent(controls[0], changes[0]))
        if not self._needs_states:
            end = functools.reduce(lambda pair, k: advance(k, pair), range(self.steps), start)
            product = self.control_curvature(direction)
            product += self.pulled_back(end[1])
            return product
        slots = self._slots / (int(np.prod(direction.shape[1:])) + (not frozen and not self._keeps))
        rows, first = self.rows(np.zeros(direction.shape)), None
        for k, (old, d_old), (new, d_new) in backwards(start, advance, self.steps, slots):
            change, terms = (d_old, d_new, changes[k]), {OLD: 0.0, NEW: 0.0, INPUT: 0.0}
            if k == self.steps - 1:
                load, first = 0 * d_new, self._final_slopes()[0] if not self._keeps else None
                _add_products(terms, self._final, change)
            point, multiplier = (old, new, controls[k]), self._multipliers.get(k)
            step = stepper.jacobian(k, point)
            if first is not None and not self.scheme.linear:  # the adjoint is not stored either
                slopes = stepper.slopes(k, point)
                multiplier = step.factors.solve(first + slopes.get(NEW, 0.0), True)
                first = step.C_transposed @ multiplier + slopes.get(OLD, 0.0)
            _add_products(terms, stepper.curvature(k, point, multiplier, self.exact), change)
            if stiffness:
                stiffness.add_loads(k, point, terms)
            response = step.factors.solve(load + terms[NEW], True)
            rows.add(k, step.G_transposed @ response + terms[INPUT])
            load = step.C_transposed @ response + terms[OLD]
        if self.scheme.steady:
            bend = self.exact and self._origin.bent(controls[0], self._first_load, changes[0])
            rows.add(
                0, np.zeros(changes[0].shape) + bend + self._origin.transposed(controls[0], load)
            )
        return rows.vector()

    def curvatures(self, directions: Array) -> Array:
        firsts = range(0, directions.shape[1], _COLUMNS)
        images = (self._product(directions[:, k : k + _COLUMNS].copy()) for k in firsts)
        small = self.comm.allreduce(np.hstack([directions.T @ image for image in images]))
        return (small + small.T) / 2

    def pulled_back(self, change: Array) -> Array:
        """The change of the gradient that the final cost gives for a change of the last state."""
        load, controls = self.bent(change), self.rows(self.x)
        product = np.empty((*controls.each.shape, *change.shape[1:]))
        for k in reversed(range(self.steps)):
            step = self.stepper.jacobian(k, (None, None, controls[k]))
            response = step.factors.solve(load, True)
            product[k], load = step.G_transposed @ response, step.C_transposed @ response
        return product.reshape(len(self.x), *change.shape[1:])

    def control_curvature(self, direction: Array) -> Array:
        """The product with the second derivative of the running cost in the control alone."""
        controls, changes = self.rows(self.x), self.rows(direction).each

        def times(k: int, change: Array) -> Array:
            block = self.stepper.curvature(k, (None, None, controls[k]), None).get((INPUT, INPUT))
            return 0 * change if block is None else block @ change

        if self.scheme.constant_curvature:
            return times(0, changes.T).T.ravel()
        return np.concatenate([times(k, change) for k, change in enumerate(changes)])

    def _current_metric(self) -> SweepMetric:
        def curvatures(directions: Array, exact: bool) -> Array:
            with self.using(exact):
                small = self.curvatures(directions)
            self._go_to_end()
            return small

        def energy() -> float:
            with self.using(exact=False):
                size = self.energy() or abs(self.cost)
            self._go_to_end()
            return size

        if self._metric.is_incomplete:
            self.stepper.go(self.steps - 1, (None, None, self.rows(self.x)[-1]))
            self._metric.complete(self.x, self.probe, curvatures, energy)
        return self._metric

    def metric(self, direction: Array) -> Array:
        return self._current_metric().times(direction)

    def metric_diagonal(self) -> tuple[Array, bool]:
        return self._current_metric().diagonal()

    def precondition(self, gradient: Array, free: Mask) -> Array:
        return self._current_metric().precondition(gradient, free)

    def riesz(self, gradient: Array) -> Array:
        if not self.solved:  # the metric may need the Hessian
            self.move(self.x)
            self.gradient()
        return self._current_metric().riesz(gradient)

    def distortion(self, x: Array) -> float:
        self._go_to_end()
        return self._metric.distortion(x)

    def idle_parameters(self) -> Mask:
        return self._current_metric().idle()

    def optimality(self, gradient: Array) -> float:
        """The gradient against its two terms, or against its linear extension to the zero control.

        The latter grows without limit as the control gets cheaper, so it is capped.
        """
        own = self.metric(self.x)
        regularization = self._length(own)
        at_zero = min(self._length_at_zero(gradient), _MOST_LEVERAGE * regularization)
        size = max(at_zero, regularization + self._length(gradient - own))
        if self.nonsmooth.present():
            gradient = self.nonsmooth.violation(self.x, gradient)
        floor = FLOOR * np.sqrt(self.energy() * (1 if self._metric.regularizes else 1 / STAND_IN))
        return ratio(self._length(gradient), size + floor)

    def _length_at_zero(self, gradient: Array) -> float:
        if self._at_zero is not None:
            return self._at_zero
        if anywhere(self.comm, self.x):
            return self._length(gradient - self._product(self.x))
        self._at_zero = self._length(gradient) if self.quadratic else None
        return self._length(gradient)

    def energy(self) -> float:
        energy = abs(dot(self.comm, self.last, self.bent(self.last)))
        state = self._initial
        for k, control in enumerate(self.rows(self.x) if self.scheme.tracks else ()):
            old, state = state, self._following(k, state)
            point, multiplier = (old, state, control), self._multipliers.get(k)
            blocks = self.stepper.curvature(k, point, multiplier, self.exact)
            for a in (a for a in (OLD, NEW) if (a, a) in blocks):
                energy += abs(dot(self.comm, point[a], blocks[a, a] @ point[a]))
        return energy

    def regularized(self) -> bool:
        return self._current_metric().definite

    def plainly_convex(self) -> bool:
        kernels, block = self.system.lagrangian.hessian, self.assembler.block
        parts = [{key: block(kernel) for key, kernel in kernels.items() if ADJOINT not in key}]
        parts.append({key: block(kernel) for key, kernel in self.scheme.final.hessian.items()})
        return all(plainly_convex(BlockMatrix(part, self.assembler.scatters)) for part in parts)

    def probe(self) -> Array:
        spaces = {i: self.system.fields[i].function.function_space for i in self.packing.free}
        shape = self.packing.join({i: scattered_values(U) for i, U in spaces.items()})
        return self._spread(shape, self.scheme.clock.ripple())

    def weights(self) -> Array:
        lumped = self.packing.join({i: s.weights() for i, s in self.system.supports.items()})
        return self._spread(lumped, self.scheme.clock.weights)

    def _spread(self, row: Array, factors: Array) -> Array:
        """The vector with the steady part of a row, and the rest times each step's factor."""
        rows = self._timetable.repeated(row)
        return Rows(rows.steady, rows.once, factors[:, None] * rows.each).vector()

    def _length(self, gradient: Array) -> float:
        return induced_norm(self.comm, gradient, self._current_metric().solve(gradient))

    def _following(self, k: int, state: Array) -> Array:
        return (
            self._states[k + 1]
            if self._keeps
            else self.stepper.advance(k, state, self.rows(self.x)[k])
        )

    def _backwards(self) -> Iterator[tuple[int, Any, Any]]:
        if not self._needs_states:
            return zip(reversed(range(self.steps)), itertools.repeat(None), itertools.repeat(None))
        slots = np.inf if self._keeps else self._slots
        return backwards(self._initial, self._following, self.steps, slots)

    def _go_to_end(self) -> None:
        self.stepper.go(self.steps - 1, (None, self.last, self.rows(self.x)[-1]))

    def _final_slopes(self) -> tuple[Array, Array]:
        """The final cost's derivatives in the last state, and in the packed controls."""
        self._go_to_end()
        slopes = {i: finite(self.comm, d.vector()) for i, d in self.scheme.final.gradient.items()}
        controls = self.packing.join(self.packing.split(np.zeros(self.packing.size)) | slopes)
        return self.stepper.padded(slopes[STATE]), controls

    def bent(self, change: Array) -> Array:
        """The product with the final cost's Hessian in the state."""
        return self._final[NEW, NEW] @ change if (NEW, NEW) in self._final else 0 * change


def _add_products(terms: dict[int, Any], curvature: Curvature, change: Point) -> None:
    for (a, b), block in curvature.items():
        terms[a] = terms[a] + block @ change[b]
