"""Readings at points as terms of the cost."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from fetiocp.assembly.integrals import added
from fetiocp.assembly.points.evaluation import PointData, Probe, Program
from fetiocp.linalg.blocks import reciprocal
from fetiocp.meshes.locating import Spots
from fetiocp.parallel import Array, Indices


class Measured(NamedTuple):
    """Times x points x components. A reading that is missing is zero, and so is its weight."""

    readings: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Placed:
    """A set of sensors on a problem's mesh.

    Attributes:
        expression: What they read, as a vector in the fields' twins.
        rows, spots: The numbers of this rank's sensors among the `count`, and where those are.
        measured: Gives the readings of all, as they now stand.
        times: Of the readings, in a transient problem.
    """

    expression: Expr
    count: int
    rows: Indices
    spots: Spots
    measured: Callable[[], Measured]
    times: Array


def everywhere_from(comm: MPI.Comm, count: int, rows: Indices, values: Array) -> Array:
    """The `count` rows on all ranks, of which this one has the `values` of some."""
    whole = np.zeros((count, *values.shape[1:]))
    whole[rows] = values
    comm.Allreduce(MPI.IN_PLACE, whole)
    return whole


class _Square:
    """Half the sum of `weight * (expression - target)**2`, over points and components."""

    def __init__(self, probe: Probe, expression: Expr) -> None:
        self.weight, self.target = (PointData(probe.spots, expression.ufl_shape) for _ in range(2))
        self.program, terms = Program(expression), []
        for value, weight, target in zip(expression, self.weight, self.target):
            # Where nothing was read, the expression need not be finite.
            terms.append(ufl.conditional(weight > 0, weight / 2 * (value - target) ** 2, 0))
        self.form = probe.sum_of(sum(terms[1:], terms[0]))

    def set(self, weight: Array, target: Array) -> None:
        self.weight.value[:], self.target.value[:] = weight, target


class Observed:
    """Sensors in a stationary problem. All methods are collective.

    Attributes:
        form: Their part of the cost.
    """

    def __init__(self, sensors: Placed) -> None:
        self._sensors, self._probe = sensors, Probe(sensors.spots)
        self._program = Program(sensors.expression)
        self._squares = [_Square(self._probe, each) for each in self._compared()]
        self.form = added(*(square.form for square in self._squares))

    def read(self) -> None:
        """Take in the readings."""
        readings, weights = (each[0, self._sensors.rows] for each in self._sensors.measured())
        self._squares[0].set(weights, readings)

    @contextlib.contextmanager
    def matched(self) -> Iterator[None]:
        """For the while, they read what the fields predict. That leaves Gauss-Newton's Hessian."""
        saved = [square.target.value.copy() for square in self._squares]
        for square in self._squares:
            square.target.value[:] = np.nan_to_num(square.program.values(self._probe.batches))
        try:
            yield
        finally:
            for square, values in zip(self._squares, saved):
                square.target.value[:] = values

    def predicted(self) -> Array:
        """Times x points x components, on all ranks, for the fields as they stand."""
        return self._everywhere(self._program.values(self._probe.batches)[None])

    def _compared(self) -> list[Expr]:
        return [self._sensors.expression]

    def _everywhere(self, own: Array) -> Array:
        sensors, comm = self._sensors, self._sensors.spots.mesh.comm
        return everywhere_from(comm, sensors.count, sensors.rows, own.swapaxes(0, 1)).swapaxes(0, 1)


class ObservedInTime(Observed):
    """Sensors in a transient problem, whose `form` is a term of each step's cost.

    A reading at the part theta of a step is compared with `a + theta (b - a)`, where a and b are
    the expression at the step's ends. So all readings of one sensor in one step are compared with
    a line. That takes two squares however many they are: one for their mean, and one for the slope
    of their regression line. What that line leaves is a constant.

    Attributes:
        terminals: What changes in `form` from step to step.
        steps: Those that have readings.
    """

    def __init__(self, sensors: Placed, ends: Array, earlier: Mapping[Expr, Expr]) -> None:
        """`ends` are those of the steps, and `earlier` turns b into a."""
        lengths, times = np.diff(ends, prepend=0.0), sensors.times
        steps = np.minimum(np.searchsorted(ends + 1e-9 * lengths, times), len(ends) - 1)
        thetas = 1 - (ends[steps] - times) / lengths[steps]
        self._thetas = np.where(thetas > 1 - 1e-9, 1.0, thetas)[:, None, None]
        self._order = np.argsort(steps, kind="stable")
        self._firsts = np.searchsorted(steps[self._order], np.arange(len(ends) + 1))
        self.steps, self._k = np.unique(steps).tolist(), 0
        self._start = ufl.replace(sensors.expression, earlier)
        self._theta, self._rest = (PointData(sensors.spots, s) for s in (self._start.ufl_shape, ()))
        super().__init__(sensors)
        self._start_program = Program(self._start)
        self.form += self._probe.sum_of(self._rest)
        self.terminals = [each for each in self.form.constants() if isinstance(each, PointData)]
        self._own = Measured(*np.zeros((2, len(times), *self._theta.value.shape)))
        self._predicted = np.full(self._own.readings.shape, np.nan)

    def read(self) -> None:
        self._own = Measured(*(each[:, self._sensors.rows] for each in self._sensors.measured()))
        self.set(self._k)

    def set(self, k: int) -> None:
        """Go to the step with index k."""
        self._k, rows = k, self._rows_of(max(k, 0))
        (readings, weights), thetas = (each[rows] for each in self._own), self._thetas[rows]
        weight = weights.sum(axis=0)
        shares = weights * reciprocal(weight)
        mean, self._theta.value[:] = (shares * readings).sum(axis=0), (shares * thetas).sum(axis=0)
        self._squares[0].set(weight, mean)
        readings, thetas = readings - mean, thetas - self._theta.value
        if len(self._squares) > 1:
            spread = (weights * thetas**2).sum(axis=0)
            spread *= spread > 1e-24 * weight
            slope = (weights * thetas * readings).sum(axis=0) * reciprocal(spread)
            self._squares[1].set(spread, slope)
            readings -= slope * thetas
        self._rest.value[:] = (weights * readings**2).sum(axis=(0, 2)) / 2

    def predict(self, k: int) -> None:
        """Note what the sensors read in step k, at which the fields stand."""
        rows, batches = self._rows_of(k), self._probe.batches
        a, b = self._start_program.values(batches), self._program.values(batches)
        self._predicted[rows] = np.where(
            self._thetas[rows] == 1, b, a + self._thetas[rows] * (b - a)
        )

    def predicted(self) -> Array:
        """What `predict` has noted."""
        return self._everywhere(self._predicted)

    def _rows_of(self, k: int) -> Indices:
        return self._order[self._firsts[k] : self._firsts[k + 1]]

    def _compared(self) -> list[Expr]:
        a, b = self._start, self._sensors.expression
        if np.all(self._thetas == 1):
            return [b]
        mean = a + ufl.elem_mult(self._theta, b - a)
        return [mean, b - a] if np.diff(self._firsts).max() > 1 else [mean]
