"""How far limited values are from their conditions, in no units."""

import numpy as np

from fetiocp.assembly.constraints.survey import Range
from fetiocp.assembly.constraints.terms import Constraints
from fetiocp.assembly.finite import finite
from fetiocp.linalg.blocks import reciprocal
from fetiocp.parallel import Array, largest, total

MET = 1e-9
"""The violation and the complementarity that are aimed at."""

_ROUND_OFF = 1e-3  # of the values' magnitude, below which a limit is no scale for its violation
_REMEMBERED = 1e-2  # the part of the first magnitude that stays a scale for a limit of zero


class Yardsticks:
    """A scale for each constraint, from its limits and from its values' magnitude. Collective.

    A violation is measured against its limit, or where that is zero, against the magnitude.

    Attributes:
        sizes: For each value, a scale for the distances that it may have to move.
        weights: Those of a mean over each constraint's limited values.
    """

    def __init__(self, constraints: Constraints, limits: Range) -> None:
        self._comm, self._constraints, self._limits = constraints.comm, constraints, limits
        self._limited = np.isfinite(limits).any(axis=0)
        counts = [
            total(self._comm, part) for part in self._parts(constraints.shares * self._limited)
        ]
        self.count, self.weights = sum(counts), self._spread(1 / np.maximum(counts, 1))
        self._first = np.zeros(len(counts))

    def check(self, values: Array) -> None:
        """A value that is not finite meets no limit."""
        finite(self._comm, values[self._limited])

    def fit(self, values: Array, magnitudes: Array) -> None:
        """Take the scales from a point."""
        clipped = np.clip(values, *self._limits)
        magnitude = self._largest(np.fmax(magnitudes, abs(clipped)))
        self._first = np.where(self._first > 0, self._first, magnitude)
        nearest = reciprocal(self._largest(reciprocal(np.abs(self._limits)).max(axis=0)))
        sizes = np.maximum.reduce([magnitude, _REMEMBERED * self._first, nearest])
        sizes[sizes == 0] = 1.0
        sides = [self._largest(abs(side)) for side in self._limits]
        self._scales = [
            self._spread(np.where(side > 0, np.clip(side, _ROUND_OFF * magnitude, sizes), sizes))
            for side in sides
        ]
        self.sizes = self._spread(sizes)

    def violations(self, values: Array) -> Array:
        """The largest of each constraint, in its own units."""
        return self._largest(abs(self._limits.excess(values)))

    def violation(self, values: Array) -> float:
        return largest(self._comm, self._relative_excess(values))

    def worst(self, values: Array) -> int:
        """The number of the constraint that has that violation."""
        return int(self._largest(self._relative_excess(values)).argmax())

    def error(self, values: Array, multipliers: Array) -> float:
        """The violation, or if it is larger the slack's mean, weighted by the multipliers.

        A multiplier of the wrong sign belongs to the other limit, whose slack then counts.
        """
        forces = self._constraints.shares * abs(multipliers)
        slacks = abs(self.misses(values, multipliers)) / np.where(multipliers < 0, *self._scales)
        works = forces * np.minimum(slacks, 1.0)
        means = [
            total(self._comm, work) / (total(self._comm, force) or 1.0)
            for work, force in zip(self._parts(works), self._parts(forces))
        ]
        return min(max(self.violation(values), *means), 1.0)

    def misses(self, values: Array, multipliers: Array) -> Array:
        """From the limit that a multiplier belongs to, or without one, beyond the limits."""
        lower, upper = self._limits
        own = values - np.where(multipliers > 0, upper, lower)
        return np.where(multipliers != 0, own, self._limits.excess(values))

    def mean_square(self, values: Array) -> float:
        return total(self._comm, self._constraints.shares * self.weights * values**2)

    def _relative_excess(self, values: Array) -> Array:
        excess = self._limits.excess(values)
        return abs(excess) / np.where(excess < 0, *self._scales)

    def _largest(self, values: Array) -> Array:
        counted = np.where(self._limited & np.isfinite(values), values, 0.0)
        return np.array([largest(self._comm, part) for part in self._parts(counted)])

    def _parts(self, values: Array) -> list[Array]:
        return [values[part] for part in self._constraints.parts]

    def _spread(self, numbers: Array) -> Array:
        return np.repeat(numbers, [part.stop - part.start for part in self._constraints.parts])
