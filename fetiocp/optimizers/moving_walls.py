"""Newton's method on the multipliers of a few limits, along with the fields.

The multipliers are renewed after each step, from the values that its linear model foresaw. With
stiff walls that is sequential quadratic programming, and one solve does the work of many rounds.
"""

from dataclasses import replace

import numpy as np

from fetiocp.assembly.constraints.penalty import Walls
from fetiocp.linalg.blocks import Fields
from fetiocp.objectives.full import FullSpace
from fetiocp.parallel import Array

_STIFFER = 1e3  # than walls along which a line search can move
_GUESS = 0.1  # the part of those walls' force that is still above the multiplier, as a rule


class MovingWalls:
    """It does nothing unless the objective's penalty is made of `movable` walls. Collective."""

    def __init__(self, objective: FullSpace) -> None:
        self._objective, self._constraints = objective, objective.system.constraints
        penalty, self._estimate = self._constraints.penalty, self._constraints.estimate
        self._given = penalty if isinstance(penalty, Walls) and penalty.movable else None

    def begin(self) -> None:
        if self._given:
            self._impose(self._given, self._given.multipliers, self._constraints.values)

    def follow(self, new: Fields) -> None:
        """Before the objective is evaluated at the `new` point."""
        if self._given is None:
            return
        old, start = self._objective.fields, self._constraints.values
        middle, end = self._values_at({i: (old[i] + new[i]) / 2 for i in new}), self._values_at(new)
        foreseen = start + 4 * (middle - start) - (end - start)
        forces = self._walls.tangent_at(start)(foreseen).multipliers  # as the step's model had them
        pushes = forces * self._walls(foreseen).multipliers > 0
        self._impose(self._given, forces * pushes, end)

    def undo(self) -> None:
        if self._given:
            self._constraints.impose(self._given, self._estimate)

    def _impose(self, given: Walls, multipliers: Array, values: Array) -> None:
        """A broken limit that has no multiplier yet is bent by too large a one, which is safe."""
        self._walls = replace(given, multipliers=multipliers, weights=_STIFFER * given.weights)
        guesses = _GUESS * replace(given, multipliers=multipliers)(values).multipliers
        self._constraints.impose(self._walls, np.where(multipliers != 0, multipliers, guesses))

    def _values_at(self, fields: Fields) -> Array:
        self._objective.restore(self._objective.completed(fields))
        return self._constraints.values
