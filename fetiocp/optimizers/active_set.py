"""Semismooth Newton, as a primal-dual active-set method, for bounds and an L1 term.

The model is its metric R plus a convex rest. With the rest linearized at a point, what is left can
be minimized without solving any equation. That prediction tells which unknowns to hold, at a bound
or at zero, and the model is then minimized over the others.

This is Newton's method on the dual problem, which is convex and differentiable. So a line search on
the dual, which needs no further solve, keeps it from cycling. Where the search takes short steps,
as for a small alpha, the metric's weight is raised and then brought down by continuation. Where
that too is slow, or a set leaves a singular system, an interior-point method finds the set.

A Dirichlet control is different. Its rest is stiff even from one dof to the next, so a prediction
throws a held dof across to the other bound. At its first short step, it goes on without predicting.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from fetiocp.errors import ConvergenceError, SingularError
from fetiocp.optimizers.dual import Dual, Step
from fetiocp.optimizers.interior_point import central_path
from fetiocp.optimizers.models import Model, Task
from fetiocp.optimizers.opening import Opening
from fetiocp.optimizers.outcome import Log, unlogged
from fetiocp.parallel import Array, total

_EASY = 25.0  # how much stiffer than the metric the rest may be, for steps to be long
_HOPELESS = 2e6  # a stiffness from which continuation takes longer than interior points
_CREEPING = 0.1  # a step so short that each weight still to come would take many
_PATIENCE = 30  # steps on the dual, after which it goes on only while its faults fall fast
_SETBACKS = 2  # mended sets in a row that are no better than the best, after which the dual goes on


class Unsettled(ConvergenceError):
    """The active set kept changing. `result` is an admissible point."""


def minimize_nonsmooth(
    model: Model, shift: float, limit: int, log: Log = unlogged, is_first: bool = False
) -> Array:
    """Minimize a model with its objective's bounds and L1 term, and return the new point.

    `is_first` is for a convex quadratic cost's model at the point where its solve began.
    """
    x, nonsmooth = model.objective.x, model.objective.nonsmooth
    if not nonsmooth.present():
        model.minimize(Task(np.ones(len(x), bool), x, np.zeros(len(x)), shift))
        return x + model.step
    point = x
    for _, (point, figures) in zip(range(limit), _steps(model, shift, is_first)):
        log(model.latest, **figures)
        if not figures["faults"] and not figures["continuation"]:
            return nonsmooth.clip(point)
    raise Unsettled(
        f"The active set still changes after {limit} steps. Raise max_iterations, or give the "
        "control cost a larger weight.",
        nonsmooth.clip(point),
    )


def _steps(model: Model, shift: float, is_first: bool) -> Iterator[Step]:
    faults: list[float] = []
    with contextlib.suppress(SingularError):
        for point, figures in _dual_steps(model, shift, is_first):
            yield point, figures
            faults.append(figures["faults"])
            is_ending = not figures["continuation"] and faults[-1] <= faults[-5:][0] / 2
            if len(faults) >= _PATIENCE and not is_ending:
                break
    yield from _interior_steps(model, shift)


def _dual_steps(model: Model, shift: float, is_first: bool) -> Iterator[Step]:
    dual, continuation, continued = Dual(model, shift), 0.0, False
    may_mend = bool(model.objective.system.conditions.steered)
    opening = Opening(model, dual, is_first)
    pair = yield from opening.steps()
    while True:
        dual.shift = shift + continuation
        held = dual.predict(pair)
        new, free, faults = dual.minimize(held)
        length, stiffness = dual.line_search(pair, new) if faults else (1.0, 0.0)
        pair = new if length == 1 else pair.towards(new, length)
        yield dual.step(pair.point, free, faults, length, continuation)
        if may_mend and length < 1:
            may_mend = False
            yield from _mended_steps(dual, dual.mended(held, new, free), faults)
        needs_help = not continued and length < 0.5 and stiffness > 4 * _EASY * (1 + shift)
        if needs_help and opening.may_have_misled(faults):
            pair = opening.mixed(pair)  # which may spare a long run
            continue
        is_hopeless = length < 0.5 and stiffness > _HOPELESS * (1 + dual.shift)
        has_far_to_go = continuation > 10 * (1 + shift)
        if is_hopeless or (has_far_to_go and length < _CREEPING):
            return
        if continuation and length > 0.8:
            continuation = continuation / 10 if has_far_to_go else 0.0
        elif needs_help:
            continuation, continued = stiffness / _EASY, True


def _mended_steps(dual: Dual, held: Array, fewest: float) -> Iterator[Step]:
    """Mend each set's faults, while that brings them below the `fewest` so far. It cannot cycle."""
    setbacks = 0
    while setbacks < _SETBACKS:
        pair, free, faults = dual.minimize(held)
        yield dual.step(pair.point, free, faults)
        setbacks = 0 if faults < fewest else setbacks + 1
        held, fewest = dual.mended(held, pair, free), min(faults, fewest)


def _interior_steps(model: Model, shift: float) -> Iterator[Step]:
    """Follow the central path, and try each set that it suggests once that has nearly settled."""
    dual, terms, comm = Dual(model, shift), model.objective.nonsmooth, model.comm
    before = terms.smooth_at(model.objective.x)
    for guess in central_path(model, shift):
        point, free = guess.point, terms.smooth_at(guess.point)
        changes, before = total(comm, free != before), free
        faults = max(changes, 1.0)
        if changes <= 0.01 * total(comm, free) or guess.gap < 1e-12:
            with contextlib.suppress(SingularError):
                new, free, faults = dual.minimize(point, guess.weights, is_rough=True)
                point = point if faults else new.point
        yield dual.step(point, free, faults, guess.length)
        if not guess.gap > 1e-40:
            return
