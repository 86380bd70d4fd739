"""How each of Newton's steps in all fields at once chooses its active set. Collective."""

from fetiocp.optimizers.active_set import minimize_nonsmooth
from fetiocp.optimizers.dual import Dual, Pair
from fetiocp.optimizers.models import Model
from fetiocp.parallel import Array

_SET_STEPS = 30


class SettledSet:
    """Each step finds the set of its own model."""

    is_settled = True

    def step(self, model: Model) -> Array:
        return minimize_nonsmooth(model, 0.0, _SET_STEPS)

    def undo(self) -> None:
        """It keeps nothing from step to step."""


class MovingSet:
    """Each step solves for one set, and leaves its faults to the next.

    Until it `is_settled`, the points break the bounds. Clipped ones would break the limits instead,
    whose multipliers then cycle.
    """

    def __init__(self) -> None:
        self._held: Array | None = None
        self._before: Array | None = None
        self.is_settled = True

    def step(self, model: Model) -> Array:
        """The model's minimum on the set that the last step left."""
        dual, objective, held = Dual(model), model.objective, self._held
        self._before = held
        if held is None:
            held = dual.released(objective.x, Pair(objective.x, model.slope))
        pair, free, faults = dual.start(held)
        self.is_settled = not faults
        if faults:
            self._held = dual.mended(held, pair, free)
            return pair.point
        self._held = objective.nonsmooth.clip(pair.point)
        return self._held

    def undo(self) -> None:
        """Go back to the set that the last step had."""
        self._held = self._before


type StepSets = SettledSet | MovingSet
