"""Newton's method on the multipliers of a few limits, along with the fields.

The multipliers are renewed after each step, from the values that its linear model foresaw. With
stiff walls that is sequential quadratic programming, and one solve does the work of many rounds.
"""

import functools
from dataclasses import replace

import numpy as np

from fetiocp.assembly.constraints.penalty import Springs, Walls
from fetiocp.linalg.blocks import Fields
from fetiocp.objectives.full import FullSpace
from fetiocp.optimizers.first_price import first_price
from fetiocp.parallel import Array, anywhere

_STIFFER = 1e3  # than walls along which a line search can move
_GUESS = 0.025  # the part of those walls' force that is about the multiplier, as a rule
_PROBE = 1e-4  # the relative step for the values' slopes, whose errors the walls magnify


class MovingWalls:
    """It does nothing unless the objective's penalty is made of `movable` walls. Collective."""

    def __init__(self, objective: FullSpace) -> None:
        self._objective, self._constraints = objective, objective.system.constraints
        penalty, self._estimate = self._constraints.penalty, self._constraints.estimate
        self._given = penalty if isinstance(penalty, Walls) and penalty.movable else None
        self._springs: list[Springs] = []  # in place of the walls: for this step, and the next

    def __bool__(self) -> bool:
        return self._given is not None

    def begin(self) -> None:
        objective, given, values = self._objective, self._given, self._constraints.values
        if given is None:
            return
        self._impose(given, given.multipliers, values)
        is_quadratic = objective.system.has_quadratic_lagrangian and not self._constraints.affine
        is_first = not anywhere(objective.comm, given.multipliers)
        if is_quadratic and is_first and anywhere(objective.comm, given(values).multipliers):
            self._price(first_price(objective, given))

    def follow(self, new: Fields, distance: float) -> bool:
        """Before the objective is evaluated at the `new` point, which is so far, relatively.

        A wall that pulled has spoilt the others' multipliers. Then it is taken out of the model,
        and the answer is False: the step is to be taken again.
        """
        if self._given is None:
            return True
        if later := self._springs[1:]:
            self._substitute(later, self._constraints.estimate)
            return True
        old, start = self._objective.fields, self._constraints.values

        @functools.cache
        def values_at(t: float) -> Array:
            point = new if t == 1 else {i: old[i] + t * (new[i] - old[i]) for i in new}
            self._objective.restore(self._objective.completed(point))
            return self._constraints.values

        h, comm = _PROBE / max(distance, _PROBE), self._objective.comm
        foreseen = start + (4 * (values_at(h / 2) - start) - (values_at(h) - start)) / h
        model = self._springs[0] if self._springs else self._walls.tangent_at(start)
        forces = model(foreseen).multipliers
        pushes = forces * self._walls(foreseen).multipliers > 0
        if anywhere(comm, pushes) and anywhere(comm, ~pushes & (forces != 0)):
            fewer = Springs(model.rest, model.forces * pushes, model.weights * pushes)
            self._substitute([fewer], self._constraints.estimate)
            return False
        multipliers = forces * pushes
        needs_guess = anywhere(comm, multipliers == 0)
        self._impose(self._given, multipliers, values_at(1.0) if needs_guess else start)
        return True

    def undo(self) -> None:
        if self._given:
            self._constraints.impose(self._given, self._estimate)

    def _impose(self, given: Walls, multipliers: Array, values: Array) -> None:
        """A broken limit that has no multiplier yet is bent by a guess."""
        self._springs = []
        self._walls = replace(given, multipliers=multipliers, weights=_STIFFER * given.weights)
        guesses = _GUESS * replace(given, multipliers=multipliers)(values).multipliers
        self._constraints.impose(self._walls, np.where(multipliers != 0, multipliers, guesses))

    def _price(self, forces: Array) -> None:
        """Take a step with these multipliers as they are, and one more that holds their limits.

        At an optimum without limits, a wall's tangent is far off and would spoil a good guess.
        """
        if anywhere(self._objective.comm, forces):
            walls = self._walls = replace(self._walls, multipliers=forces)
            limits = np.clip(self._constraints.values, walls.lower, walls.upper)
            held = Springs(limits, forces, walls.weights * (forces != 0))
            self._substitute([replace(held, weights=0 * forces), held], forces)

    def _substitute(self, springs: list[Springs], estimate: Array | None) -> None:
        self._springs = springs
        self._constraints.impose(springs[0], estimate)
