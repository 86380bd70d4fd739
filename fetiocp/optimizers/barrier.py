"""Mehrotra's interior-point method on the limited values g, which estimates their multipliers.

Each side of a limit has a slack s and a multiplier z. With `sigma` = -1 for lower limits and 1 for
upper ones, Newton's step towards `s z = p` and `sigma (g - limit) + s = dz / cap` is

    dz = W (sigma (g - limit) + p / z),      W = 1 / (s / z + 1 / cap).

So the new multipliers are affine in g, and the step is the minimum of the cost with springs. That
does not depend on where the last step ended, and only s and z need to be damped. The `cap` on the
springs is the proximal term of Pougkakiotis and Gondzio, "An interior point-proximal method of
multipliers for convex quadratic programming". It keeps the round-off of g out of z.
"""

from collections.abc import Callable

import numpy as np

from fetiocp.assembly.constraints.penalty import Springs
from fetiocp.assembly.constraints.survey import Range
from fetiocp.assembly.constraints.terms import Constraints
from fetiocp.linalg.blocks import reciprocal
from fetiocp.parallel import Array, largest, total

_SIGMA = np.array([[-1.0], [1.0]])
_TO_THE_BOUNDARY = 0.995


class CentralPath:
    """An iterate. All methods are collective.

    Args:
        multipliers, values: Those to start from.
        stiffness: The cost's resistance to a smooth change of the values, for each of them.
        reach: How far each may have to move.

    Attributes:
        stiffest: The cap on the springs, relative to that stiffness.
    """

    def __init__(
        self,
        constraints: Constraints,
        limits: Range,
        multipliers: Array,
        values: Array,
        stiffness: Array,
        reach: Array,
    ) -> None:
        self._comm, self._values, self._stiffness = constraints.comm, values, stiffness
        self._equal = limits.lower == limits.upper
        self._present = np.isfinite(limits) & ~self._equal
        self._limits = np.where(np.isfinite(limits), limits, 0.0)
        self._shares, self._products = constraints.shares * self._present, stiffness * reach**2
        slacks = np.maximum(_SIGMA * (self._limits - values), 0.0) + reach
        self._s = np.where(self._present, slacks, 1.0)
        self._z = self._present * (np.maximum(_SIGMA * multipliers, 0.0) + self._products / self._s)
        self._free, self.stiffest = self._equal * multipliers, np.inf
        self._unit = total(self._comm, self._shares * self._products) or 1.0

    @property
    def multipliers(self) -> Array:
        return (_SIGMA * self._z).sum(axis=0) + self._free

    @property
    def gap(self) -> float:
        """The mean of `s z`, which starts at about one."""
        return self._mean(self._s * self._z)

    def step(self, minimize: Callable[[Springs], Array]) -> float:
        """`minimize` gives the values at the minimum with some springs. Return the length."""
        s, z, gap = self._s, self._z, self.gap
        cap = self._stiffness * min(self.stiffest, 1e3 / (gap or 1e-30))
        ds, dz, _ = self._direction(minimize, cap, 0.0)
        length = self._longest(ds, dz)
        centring = (self._mean((s + length * ds) * (z + length * dz)) / (gap or 1.0)) ** 3
        products = np.clip(centring, 1e-4, 1.0) * gap * self._products - length * ds * dz
        ds, dz, change = self._direction(minimize, cap, products)
        length = min(_TO_THE_BOUNDARY * self._longest(ds, dz), 1.0)
        self._s, self._z, self._free = (
            s + length * ds,
            z + length * dz,
            self._free + length * change,
        )
        return length

    def soften(self, springs: Springs, factor: float) -> None:
        """Keep later springs so many times softer than the stiffest of these."""
        stiffest = largest(self._comm, springs.weights / self._stiffness) / factor
        self.stiffest = max(min(self.stiffest, stiffest), 1e2)

    def _direction(
        self, minimize: Callable[[Springs], Array], cap: Array, products: Array | float
    ) -> tuple[Array, Array, Array]:
        """The changes of s and z, and of the equalities' multipliers."""
        s, z, inverse = self._s, self._z, reciprocal(self._z)
        weights = z / (s + z / cap)

        def changes(values: Array) -> tuple[Array, Array]:
            excess = _SIGMA * (np.where(np.isnan(values), 0.0, values) - self._limits)
            return weights * (excess + products * inverse), self._equal * cap * excess[1]

        dz, change = changes(self._values)
        forces = self.multipliers + (_SIGMA * dz).sum(axis=0) + change
        self._values = minimize(
            Springs(self._values, forces, weights.sum(axis=0) + self._equal * cap)
        )
        dz, change = changes(self._values)
        return (products - s * (z + dz)) * inverse, dz, change

    def _longest(self, ds: Array, dz: Array) -> float:
        return 1 / largest(self._comm, [-ds / self._s, -dz * reciprocal(self._z)], 1.0)

    def _mean(self, products: Array) -> float:
        return total(self._comm, self._shares * products) / self._unit
