"""The `Sensors` of one problem, checked against it and placed on its mesh."""

from collections.abc import Iterable, Sequence

from dolfinx import fem

from fetiocp.assembly.data import describe, terminals
from fetiocp.assembly.lifted_forms import Lifter
from fetiocp.assembly.observations import Placed
from fetiocp.errors import InputError
from fetiocp.parallel import Array
from fetiocp.problems import checks
from fetiocp.problems.arrays import first_entry
from fetiocp.problems.sensors import Readings, Sensors, placed


class Observations:
    """All methods are collective.

    Attributes:
        expressions: By the names that errors give them.
        inputs: The arrays that a solve reads.
    """

    def __init__(self, given: object, horizon: float | None = None) -> None:
        """`horizon` is that of a transient problem."""
        items = enumerate(checks.conditions(given))
        self.sensors = [_checked(f"observations[{k}]", each, horizon) for k, each in items]
        self.expressions = {f"observations[{k}]": s.expression for k, s in enumerate(self.sensors)}
        self.inputs = [array for s in self.sensors for array in (s.readings, s.sigma)]

    def placed(self, lifter: Lifter) -> list[Placed]:
        return [placed(name, s, lifter) for name, s in zip(self.expressions, self.sensors)]

    def readings(
        self, predicted: Iterable[Array], states: Sequence[fem.Function]
    ) -> list[Readings]:
        def of(sensors: Sensors, values: Array) -> Readings:
            held, measured = set(terminals(sensors.expression)), sensors.readings.copy()
            read = tuple(k for k, state in enumerate(states) if state in held)
            values, sigma = values.reshape(measured.shape), sensors.sigma.copy()
            return Readings(sensors.points, sensors.times, measured, values, sigma, read)

        return list(map(of, self.sensors, predicted))


def _checked(name: str, sensors: object, horizon: float | None) -> Sensors:
    if not isinstance(sensors, Sensors):
        raise InputError(
            f"{name} is {describe(sensors)}. Give oc.Sensors(expression, points, ...)."
        )
    if (times := sensors.times) is None and horizon is not None:
        raise InputError(
            f"{name} has no times, and the problem is transient. Say when the readings were taken, "
            f"as in Sensors(..., times=[{horizon:g}])."
        )
    if times is not None and horizon is None:
        raise InputError(
            f"{name} has times, and the problem is stationary. Leave them out, or use a "
            "TransientProblem."
        )
    if times is not None and horizon is not None and (late := times > horizon * (1 + 1e-9)).any():
        raise InputError(
            f"In {name}, {first_entry('times', times, late)}, which is beyond the horizon "
            f"{horizon:g}. Lengthen the horizon, or leave that row out."
        )
    return sensors
