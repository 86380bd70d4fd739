"""Finds where the active sets of a convex quadratic cost begin, if the start says nothing of them.

The optimum without bounds is a good guide if few unknowns end on them, and the gradient at the
start is one if most do. The search goes on from the mix of the two that is best for the dual.
"""

import functools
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


def opening(model: Model, dual: Dual) -> Generator[Step, None, Pair]:
    """Give a step for each solve, and return the pair to predict from."""
    start, strays = Pair(model.objective.x, model.slope), functools.partial(_strays, model)
    loose, free, faults = dual.minimize(dual.unbounded(start.point), gives_up=strays)
    yield dual.step(loose.point, free, faults)
    if not model.starts_solved:
        if not strays(model.step):
            return loose
        free, zero = ~model.objective.nonsmooth.applies, np.zeros(len(free))
        try:
            model.sketch(Task(free, zero, zero, 0.0))
        except SingularError:  # as only the control can balance the state equation
            return loose
        start = Pair(start.point + model.step, model.slope)
        yield dual.step(start.point, free, faults)
    return dual.best_between(start, loose)


def _strays(model: Model, step: Array) -> bool:
    """Whether a step leads so far beyond the bounds that it says little of the optimum."""
    comm, terms, start = model.comm, model.objective.nonsmooth, model.objective.x
    weights = model.objective.metric_diagonal()[0] * terms.applies
    reached = terms.clip(start + step)
    beyond, within = start + step - reached, reached - start
    is_far = total(comm, weights * beyond**2) > _FAR * total(comm, weights * within**2)
    return is_far and total(comm, beyond != 0) > _MANY * total(comm, terms.applies)
