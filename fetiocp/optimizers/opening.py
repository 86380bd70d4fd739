"""Finds where a model's active sets begin.

A start that the bounds hold in places is its own guide. One that says nothing has two, if the
cost is convex and quadratic: the optimum without bounds is good if few unknowns end on them, and
the gradient at the start is if most do. The search goes on from the mix that is best for the dual.
"""

from collections.abc import Generator

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.optimizers.dual import Dual, Pair, Step
from fetiocp.optimizers.models import Model, Task
from fetiocp.parallel import Array, anywhere, total

_FAR = 2.0  # the squared distance beyond the bounds, over that covered within them
_MANY = 0.4  # the part of the unknowns that is beyond them


class Opening:
    """`is_first` is for a convex quadratic cost's model at the point where its solve began."""

    def __init__(self, model: Model, dual: Dual, is_first: bool) -> None:
        self._model, self._dual, self._terms = model, dual, model.objective.nonsmooth
        self._start = Pair(model.objective.x, model.slope)
        self._may_mix, self._first_faults = is_first and self._is_blind(), 0.0

    def steps(self) -> Generator[Step, None, Pair]:
        """Give the first step, and return the pair to predict from.

        A gradient at the start that takes a solve is left out, unless the bounds seem to hold much.
        """
        model, dual = self._model, self._dual
        if self._may_mix:
            pair, free, faults = dual.minimize(
                self._unbounded(), is_rough=True, gives_up=self._strays
            )
        else:
            pair, free, faults = dual.start(self._first_set())
        yield dual.step(pair.point, free, faults)
        self._first_faults = faults
        if self._may_mix and (model.starts_solved or self._strays(model.step)):
            return self.mixed(pair)
        return pair

    def may_have_misled(self, faults: float) -> bool:
        """Whether the start was left out, and the sets have since made little headway."""
        return self._may_mix and faults > self._first_faults / 2

    def mixed(self, pair: Pair) -> Pair:
        """Mix a pair with the start, whose state and adjoint it solves for if need be."""
        model, start, self._may_mix = self._model, self._start, False
        if not model.starts_solved:
            zero = np.zeros(len(start.point))
            try:
                model.sketch(Task(~self._terms.applies, zero, zero, 0.0))
            except SingularError:  # as only the control can balance the state equation
                return pair
            start = Pair(start.point + model.step, model.slope)
        return self._dual.best_between(start, pair)

    def _is_blind(self) -> bool:
        """Whether the start holds nothing or is the default one, and only bounds limit it."""
        terms, comm, x = self._terms, self._model.comm, self._start.point
        if anywhere(comm, terms.price) or self._model.is_taut:
            return False
        holds = anywhere(comm, ~terms.smooth_at(x) & (terms.lower < terms.upper))
        return not (holds and anywhere(comm, x != terms.clip(np.zeros(len(x)))))

    def _first_set(self) -> Array:
        """A start that is held in some places and free in others knows more than a prediction.

        So does any free one under a stiff penalty, whose first gradient is far too large. A touchy
        model has no prediction yet, and starts without its bounds.
        """
        terms, model, x = self._terms, self._model, self._start.point
        free = terms.smooth_at(x)[terms.applies & (terms.lower < terms.upper)]
        if anywhere(model.comm, free) and (anywhere(model.comm, ~free) or model.is_taut):
            return x
        return self._unbounded() if model.is_touchy else self._dual.predict(self._start)

    def _unbounded(self) -> Array:
        """The set next to the start in which no bound holds anything that can move."""
        lower, upper, x = self._terms.lower, self._terms.upper, self._start.point
        return np.nextafter(x, np.select([x <= lower, x >= upper], [upper, lower], x))

    def _strays(self, step: Array) -> bool:
        """Whether a step leads so far beyond the bounds that it says little of the optimum."""
        terms, comm, start = self._terms, self._model.comm, self._start.point
        weights, reached = self._dual.diagonal * terms.applies, terms.clip(start + step)
        beyond, within = start + step - reached, reached - start
        is_far = total(comm, weights * beyond**2) > _FAR * total(comm, weights * within**2)
        return is_far and total(comm, beyond != 0) > _MANY * total(comm, terms.applies)
