"""Mehrotra's interior-point method for a model's bounds and L1 term.

It finds the active set where Newton's method on that set creeps, as for a very cheap control, or
meets singular systems, as when only the control can balance the state equation.

The L1 term is `price * t` with `t >= x` and `t >= -x`. With the bounds that makes four families
of constraints `s = sigma x + tau t - c >= 0`, each with a multiplier z. The central path is

    gradient(x) = sum(sigma z),    price = sum(tau z),    s z = mu.

Eliminating s, z and t from its Newton system leaves the model with a diagonal term.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fetiocp.linalg.blocks import reciprocal
from fetiocp.optimizers.models import Barrier, Model, Task
from fetiocp.parallel import Array, Mask, largest, norm, total

_SIGMA = np.array([1.0, -1.0, -1.0, 1.0])[:, None]  # lower, upper, t >= x, t >= -x
_TAU = np.array([0.0, 0.0, 1.0, 1.0])[:, None]
_TO_THE_BOUNDARY = 0.99
_AMPLE = 10.0  # first multipliers that are too large cost a step, and ones too small cost dozens


@dataclass(frozen=True)
class Guess:
    """A point that is exactly at a bound or at zero where the optimum seems to be.

    `gap` is the mean of `s z` relative to its start, and `length` that of the last step.
    `weights` is the barrier's curvature.
    """

    point: Array
    gap: float
    length: float
    weights: Array


def central_path(model: Model, shift: float) -> Iterator[Guess]:
    """Follow the path for ever, with a guess after each step. Collective."""
    path = _Path(model, shift)
    first = path.mean(path.s * path.z)
    while True:
        mu = path.mean(path.s * path.z)
        barrier = path.barrier()
        _, ds, dz = path.direction(barrier, 0.0)
        length = path.longest(ds, dz)
        centring = (path.mean((path.s + length * ds) * (path.z + length * dz)) / mu) ** 3
        dx, ds, dz = path.direction(barrier, max(centring, 1e-3) * mu - length * ds * dz)
        length = _TO_THE_BOUNDARY * path.longest(ds, dz)
        closing = path.present & (ds * path.z < dz * path.s)  # s falls faster than z, after Tapia
        path.advance(length * dx, length * ds, length * dz)
        gap = path.mean(path.s * path.z) / first
        yield Guess(path.held(closing), gap, length, barrier.weights)


class _Path:
    """An iterate. `s` and `z` have a row for each family, with z = 0 where it is absent."""

    def __init__(self, model: Model, shift: float) -> None:
        self._model, self._shift, self._comm = model, shift, model.comm
        terms = self._terms = model.objective.nonsmooth
        self._free = terms.lower < terms.upper
        priced = terms.price > 0
        self.present = self._free & [
            np.isfinite(terms.lower),
            np.isfinite(terms.upper),
            priced,
            priced,
        ]
        self._count = max(total(self._comm, self.present), 1)

        # Scaled by the metric, all unknowns have the unit of the square root of the cost.
        start, root = model.objective.x, np.sqrt(model.objective.metric_diagonal()[0])
        rms = lambda values: norm(self._comm, values * terms.applies) / np.sqrt(self._count)
        pull = rms((abs(model.slope) + terms.price) / root)
        reach = rms(model.step * root) or rms(start * root) or pull or 1.0
        margin = np.minimum(reach / root, (terms.upper - terms.lower) / 2)
        self.x = np.clip(start, terms.lower + margin, np.maximum(terms.upper - margin, terms.lower))
        t = abs(self.x) + reach / root
        slacks = [self.x - terms.lower, terms.upper - self.x, t - self.x, t + self.x]
        self.s = np.where(self.present, np.maximum(slacks, margin), 1.0)
        self.z = _AMPLE * self.present * reach * (reach + pull) / self.s

    def mean(self, products: Array) -> float:
        return total(self._comm, products) / self._count

    def barrier(self) -> Barrier:
        w = self.z / self.s
        weights = w[0] + w[1] + 4 * w[2] * w[3] * reciprocal(w[2] + w[3])
        return Barrier(weights, self.x - self._model.objective.x)

    def direction(self, barrier: Barrier, products: Array | float) -> tuple[Array, Array, Array]:
        """Newton's step in x, s and z towards `s z = products`."""
        model, w, q = self._model, self.z / self.s, self.present * products / self.s
        both = reciprocal(w[2] + w[3])
        rise, tilt = (q[2] + q[3] - self._terms.price) * both, w[3] - w[2]
        price = tilt * rise - (_SIGMA * q).sum(axis=0)
        accuracy = 0.3 * np.sqrt(self.mean(self.s * self.z))
        model.minimize(Task(self._free, barrier.centre, price, self._shift, accuracy, barrier))
        dx = model.step - barrier.centre
        ds = self.present * (_SIGMA * dx + _TAU * (rise - tilt * both * dx))
        return dx, ds, q - w * ds - self.z

    def longest(self, ds: Array, dz: Array) -> float:
        """The longest step, up to 1, that keeps slacks and multipliers from turning negative."""
        return 1 / largest(self._comm, [-ds / self.s, -dz * reciprocal(self.z)], 1.0)

    def advance(self, dx: Array, ds: Array, dz: Array) -> None:
        self.x, self.s, self.z = self.x + dx, self.s + ds, self.z + dz

    def held(self, closing: Mask) -> Array:
        """The point with these constraints made equalities."""
        terms = self._terms
        x = np.where(closing[2] & closing[3], 0.0, self.x)
        at_lower = closing[0] & (~closing[1] | (self.s[0] < self.s[1]))
        return terms.clip(np.where(at_lower, terms.lower, np.where(closing[1], terms.upper, x)))
