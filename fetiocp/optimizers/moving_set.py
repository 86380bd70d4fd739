"""Newton's method on the active set, along with the fields and the multipliers of a few limits."""

from fetiocp.optimizers.dual import Dual, Pair
from fetiocp.optimizers.models import Model
from fetiocp.parallel import Array


class MovingSet:
    """Each step solves for one set, and leaves its faults to the next. Collective.

    Until it `is_settled`, the points break the bounds. Clipped ones would break the limits instead,
    whose multipliers then cycle.
    """

    def __init__(self) -> None:
        self._held: Array | None = None
        self.is_settled = True

    def step(self, model: Model) -> Array:
        """The model's minimum on the set that the last step predicted."""
        dual, objective = Dual(model), model.objective
        if self._held is None:
            self._held = dual.released(objective.x, Pair(objective.x, model.slope))
        pair, _, faults = dual.start(self._held)
        self._held, self.is_settled = dual.predict(pair), not faults
        return pair.point if faults else objective.nonsmooth.clip(pair.point)
