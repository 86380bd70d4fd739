"""What a method adds to the cost for the limited values g, in one solve of the loop around it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fetiocp.parallel import Array


class Charge(NamedTuple):
    """For each value, its term of the penalty, and that term's first and second derivative."""

    costs: Array
    multipliers: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Springs:
    """`force (g - rest) + weight (g - rest)**2 / 2`, which keeps a quadratic problem quadratic."""

    rest: Array
    forces: Array
    weights: Array

    @classmethod
    def slack(cls, size: int) -> "Springs":
        return cls(*np.zeros((3, size)))

    def __call__(self, values: Array) -> Charge:
        stretch = np.where((self.weights > 0) | (self.forces != 0), values - self.rest, 0.0)
        pull = self.weights * stretch
        return Charge((self.forces + pull / 2) * stretch, self.forces + pull, self.weights)


@dataclass(frozen=True, eq=False)
class Walls:
    """The augmented Lagrangian of Rockafellar for `lower <= g <= upper`. It has kinks.

    Its derivative is the next estimate of the `multipliers`: positive at an upper limit, negative
    at a lower one, and zero between. If they are `movable`, a method may renew the multipliers
    as it goes, and leave those walls imposed.
    """

    lower: Array
    upper: Array
    multipliers: Array
    weights: Array
    movable: bool = False

    def __call__(self, values: Array) -> Charge:
        costs, multipliers, weights = self.tangent_at(values)(values)
        costs -= (weights == 0) * self.multipliers**2 / (2 * self.weights)
        costs[np.isnan(values) & np.isfinite([self.lower, self.upper]).any(axis=0)] = np.nan
        return Charge(costs, multipliers, weights)

    def tangent_at(self, values: Array) -> Springs:
        """The smooth piece that holds at these values, less a constant."""
        shifted = values + self.multipliers / self.weights
        touches = (shifted > self.upper) | (shifted < self.lower) | (self.lower == self.upper)
        rest = np.clip(shifted, self.lower, self.upper)
        return Springs(rest, touches * self.multipliers, touches * self.weights)


type Penalty = Springs | Walls
