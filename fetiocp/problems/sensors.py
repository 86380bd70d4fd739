"""Readings at points."""

import contextlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fetiocp.assembly.lifted_forms import Lifter
from fetiocp.assembly.observations import Measured, Placed
from fetiocp.assembly.points.evaluation import Program, flattened
from fetiocp.compat import native
from fetiocp.errors import InputError
from fetiocp.parallel import Array
from fetiocp.problems.arrays import check_shared, first_entry, point_rows, shared_numbers
from fetiocp.problems.sampling import checked_expression, located


@dataclass(frozen=True, eq=False)
class Readings:
    """What one set of `Sensors` read, and what a result predicts for them.

    `measured`, `predicted` and `sigma` have the shape in which the readings were given.
    `states` are the indices of those that the sensors read.
    """

    points: Array
    times: Array | None
    measured: Array
    predicted: Array
    sigma: Array
    states: tuple[int, ...]

    @property
    def misfit(self) -> Array:
        """Predicted less measured. It is NaN where a reading is missing."""
        return self.predicted - self.measured

    def tabled(self, values: Array) -> Array:
        """One of those arrays as times x points x components."""
        return values.reshape(1 if self.times is None else len(self.times), len(self.points), -1)


class Sensors:
    """In `observations`, adds half the sum of `((expression - reading) / sigma)**2` to the cost.

    Collective, with the same numbers on all ranks. They may be lists, arrays or pandas objects.

    Args:
        expression: What is read: a state, or any UFL expression in the states and the controls.
        points: A row of coordinates for each sensor. They are located once, here.
        readings: Times x points x components, less the axes that do not apply. NaN is missing.
        sigma: The standard deviation of the noise: one number, or one for each component, point,
            time or reading.
        times: Of the readings, for a `TransientProblem`. Between its steps the expression is
            interpolated linearly.

    A solve takes `readings` and `sigma` as they then stand, so both may be set anew.
    """

    def __init__(
        self,
        expression: Expr,
        points: ArrayLike,
        readings: ArrayLike,
        *,
        sigma: ArrayLike = 1.0,
        times: ArrayLike | None = None,
    ) -> None:
        self._mesh, self.expression = checked_expression(expression)
        comm, self._points = self._mesh.comm, point_rows(self._mesh, points)
        if not len(self._points):
            raise InputError("points is empty. Give a row of coordinates for each sensor.")
        self._times = None if times is None else _times(shared_numbers(comm, "times", times))
        self._readings = self._shaped(shared_numbers(comm, "readings", readings))
        self._sigma = np.ones(self._readings.shape)
        self.sigma = sigma  # type: ignore[assignment]
        lifted, region = Lifter(self._mesh).expression("The expression", self.expression)
        Program(lifted)  # which refuses what cannot be evaluated
        self._rows, self._spots = located(region, self._points)

    @property
    def points(self) -> Array:
        """A row for each sensor."""
        return self._points[:, : self._mesh.geometry.dim].copy()

    @property
    def times(self) -> Array | None:
        """Those of the readings, in a transient problem."""
        return None if self._times is None else self._times.copy()

    @property
    def readings(self) -> Array:
        """What was measured. It may be set anew between solves."""
        return self._readings

    @readings.setter
    def readings(self, given: ArrayLike) -> None:
        values = self._shaped(shared_numbers(self._mesh.comm, "readings", given))
        self._readings[...] = values.reshape(self._readings.shape)

    @property
    def sigma(self) -> Array:
        """For each reading."""
        return self._sigma

    @sigma.setter
    def sigma(self, given: ArrayLike) -> None:
        values, shape = shared_numbers(self._mesh.comm, "sigma", given), self._shape()
        if values.size < self._readings.size:  # so that the error has the user's index
            _check_sigma(values, values <= 0)
        if values.shape != self._readings.shape:
            values = _broadcast(values, shape)
        _check_values(self._readings, values.reshape(self._readings.shape))
        self._sigma[...] = values.reshape(self._readings.shape)

    def _shape(self) -> tuple[int, ...]:
        times = () if self._times is None else self._times.shape
        return (*times, len(self._points), *self.expression.ufl_shape)

    def _shaped(self, readings: Array) -> Array:
        """Axes of length one may be left out or added, and a tensor may be flat."""
        shape, rank = self._shape(), len(self.expression.ufl_shape)
        flat = (*shape[: len(shape) - rank], int(np.prod(self.expression.ufl_shape)))
        if np.squeeze(readings).shape not in (tuple(n for n in s if n != 1) for s in (shape, flat)):
            axes = ["times"] * (self._times is not None) + ["points"] + ["components"] * (rank > 0)
            raise InputError(
                f"readings has the shape {readings.shape}, but needs {shape}, which is "
                f"{' x '.join(axes)}. Give NaN for a reading that is missing"
                f"{', and times= for a series' if self._times is None else ''}."
            )
        return readings


def _times(times: Array) -> Array:
    if np.squeeze(times).ndim > 1 or not times.size:
        raise InputError(
            f"times has the shape {times.shape}. Give one time for each row of readings."
        )
    times = times.ravel()
    if (wrong := ~(times >= 0) | np.isinf(times)).any():
        raise InputError(
            f"times[{wrong.argmax()}] is {times[wrong.argmax()]}. Give times from zero up to the "
            "horizon."
        )
    return times


def _broadcast(sigma: Array, shape: tuple[int, ...]) -> Array:
    """By NumPy's rule, or else along earlier axes."""
    for extra in range(len(shape) + 1):
        with contextlib.suppress(ValueError):
            return np.broadcast_to(sigma.reshape(sigma.shape + (1,) * extra), shape)
    raise InputError(
        f"sigma has the shape {sigma.shape}, and the readings have {shape}. Give one number, or "
        "one for each component, point, time or reading."
    )


def _check_sigma(sigma: Array, wrong: np.ndarray) -> None:
    if wrong.any():
        raise InputError(
            f"{first_entry('sigma', sigma, wrong)}, which is not a positive number. Give the "
            "standard deviation of the noise. To leave a reading out, make the reading NaN."
        )


def _check_values(readings: Array, sigma: Array) -> None:
    if np.isinf(readings).any():
        raise InputError(
            f"{first_entry('readings', readings, np.isinf(readings))}. Give a finite number, or "
            "NaN for a reading that is missing."
        )
    _check_sigma(sigma, ~np.isnan(readings) & ~((sigma > 0) & (sigma < np.inf)))


def placed(name: str, sensors: Sensors, lifter: Lifter) -> Placed:
    """The sensors on a problem's mesh. Collective."""
    expression, region = lifter.expression(name, sensors.expression)
    rows, spots, count = sensors._rows, sensors._spots, len(sensors._points)
    if native(lifter.mesh) is not native(sensors._mesh):
        rows, spots = located(region, sensors._points)
    times = np.zeros(1) if sensors._times is None else sensors._times

    def measured() -> Measured:
        readings, sigma = sensors.readings, sensors.sigma
        check_shared(lifter.mesh.comm, "readings", np.stack([readings, sigma]))
        _check_values(readings, sigma)
        present = ~np.isnan(readings)
        weights = np.where(present, sigma, np.inf) ** -2.0
        tables = np.where(present, readings, 0.0), weights
        return Measured(*(table.reshape(len(times), count, -1) for table in tables))

    return Placed(flattened(expression), count, rows, spots, measured, times)
