"""Finds where the active sets of a convex quadratic cost begin, if the start says nothing of them.

The optimum without bounds is a good guide if few unknowns end on them, and the gradient at the
start is one if most do. The search goes on from the mix of the two that is best for the dual.
"""

from collections.abc import Generator

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.optimizers.dual import Dual, Pair, Step
from fetiocp.optimizers.models import Model, Task
from fetiocp.parallel import Array, anywhere, total

_FAR = 2.0  # the squared distance beyond the bounds, over that covered within them
_MANY = 0.4  # the part of the unknowns that is beyond them


def needs_opening(model: Model) -> bool:
    """Whether the start holds nothing or is the default one, and only bounds limit it."""
    terms, x = model.objective.nonsmooth, model.objective.x
    if anywhere(model.comm, terms.price) or model.is_taut:
        return False
    holds = anywhere(model.comm, ~terms.smooth_at(x) & (terms.lower < terms.upper))
    return not (holds and anywhere(model.comm, x != terms.clip(np.zeros(len(x)))))


class Opening:
    """Its methods give a step for each solve, and return the pair to predict from."""

    def __init__(self, model: Model, dual: Dual) -> None:
        self._model, self._dual, self._has_mixed, self._first_faults = model, dual, False, 0.0
        self._start = Pair(model.objective.x, model.slope)

    def steps(self) -> Generator[Step, None, Pair]:
        """Where that gradient takes a solve, it is left out unless the bounds seem to hold much."""
        model, dual = self._model, self._dual
        loose, free, faults = dual.minimize(
            dual.unbounded(self._start.point), is_rough=True, gives_up=self._strays
        )
        yield dual.step(loose.point, free, faults)
        self._first_faults = faults
        if model.starts_solved or self._strays(model.step):
            return (yield from self.mixed(loose, faults))
        return loose

    def may_have_misled(self, faults: float) -> bool:
        """Whether the start was left out, and the sets have since made little headway."""
        return not self._has_mixed and faults > self._first_faults / 2

    def mixed(self, pair: Pair, faults: float) -> Generator[Step, None, Pair]:
        """Mix a pair that has these faults with the start."""
        model, start, self._has_mixed = self._model, self._start, True
        if not model.starts_solved:
            free, zero = ~model.objective.nonsmooth.applies, np.zeros(len(start.point))
            try:
                model.sketch(Task(free, zero, zero, 0.0))
            except SingularError:  # as only the control can balance the state equation
                return pair
            start = Pair(start.point + model.step, model.slope)
            yield self._dual.step(start.point, free, faults)
        return self._dual.best_between(start, pair)

    def _strays(self, step: Array) -> bool:
        """Whether a step leads so far beyond the bounds that it says little of the optimum."""
        objective, comm, start = self._model.objective, self._model.comm, self._start.point
        terms = objective.nonsmooth
        weights, reached = objective.metric_diagonal()[0] * terms.applies, terms.clip(start + step)
        beyond, within = start + step - reached, reached - start
        is_far = total(comm, weights * beyond**2) > _FAR * total(comm, weights * within**2)
        return is_far and total(comm, beyond != 0) > _MANY * total(comm, terms.applies)
