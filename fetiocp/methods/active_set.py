"""Semismooth Newton, as a primal-dual active-set method, for bounds and an L1 term."""

from collections.abc import Callable

import numpy as np

from fetiocp.errors import ConvergenceError
from fetiocp.methods.models import Model
from fetiocp.parallel import Array, anywhere, dot, largest, total
from fetiocp.problems.controls import Nonsmooth

_NOISE = 1e-11


class Unsettled(ConvergenceError):
    """The active set kept changing."""


class ActiveSet:
    """Which unknowns are held at a bound or at zero, and on which side of zero the others are.

    An unknown moves one state at a time, from held to free or from free to held. Jumps from one
    bound to the other are what makes the plain method cycle.
    """

    def __init__(self, nonsmooth: Nonsmooth, x: Array) -> None:
        self._terms, self.values = nonsmooth, x
        kink = (x == 0) & (nonsmooth.price > 0)
        self.free = (nonsmooth.lower < x) & (x < nonsmooth.upper) & ~kink
        self.sign = np.where(x < 0, -1.0, 1.0)

    @property
    def price(self) -> Array:
        return self._terms.price * self.sign * self.free

    def update(self, x: Array, gradient: Array, share: float = 0.0) -> float:
        """Hold the free unknowns that left their range, and free those held against their will.

        With `share`, only those whose fault is that share of the worst. Returns how many moved.
        """
        terms, comm = self._terms, self._terms.comm
        kinked = terms.price > 0
        low = np.where(kinked & (self.sign > 0), np.maximum(terms.lower, 0), terms.lower)
        high = np.where(kinked & (self.sign < 0), np.minimum(terms.upper, 0), terms.upper)
        self.values = np.where(self.free, np.clip(x, low, high), self.values)
        excess = abs(x - self.values) * self.free
        pull = terms.violation(self.values, gradient) * ~self.free
        hold = excess > max(_NOISE * largest(comm, abs(x)), share * largest(comm, excess))
        release = abs(pull) > max(
            _NOISE * largest(comm, abs(gradient)), share * largest(comm, abs(pull))
        )
        if share and anywhere(comm, hold):
            release[:] = False
        leaving = np.where(self.values == 0, -np.sign(pull), np.sign(self.values))
        self.sign = np.where(release, leaving, self.sign)
        self.free = (self.free & ~hold) | release
        return total(comm, hold | release)


def minimize_nonsmooth(
    model: Model, shift: float, limit: int, log: Callable[..., None] = lambda **_: None
) -> Array:
    """Minimize a model with its objective's bounds and L1 term, and return the new point."""
    objective = model.objective
    x, nonsmooth, comm = objective.x, objective.nonsmooth, objective.comm
    if not nonsmooth.present():
        model.minimize(np.ones(len(x), bool), x, np.zeros(len(x)), shift)
        return x + model.step
    active = ActiveSet(nonsmooth, x)
    active.update(x, model.slope)
    import os

    size = total(comm, len(x))
    extra, fewest, stalled = float(os.environ.get("S0", 0)), np.inf, 0
    for _ in range(limit):
        model.minimize(active.free, active.values - x, active.price, shift + extra)
        moved = active.update(x + model.step, model.gradient(shift + extra))
        log(moved=moved, active=total(comm, ~active.free), continuation=extra)
        if not moved and not extra:
            return active.values
        if extra and moved <= float(os.environ.get("TH", 0.1)) * size:
            extra = (
                extra / float(os.environ.get("FA", 10))
                if extra > float(os.environ.get("END", 10))
                else 0.0
            )
    raise Unsettled("The active set did not settle.", active.values)
