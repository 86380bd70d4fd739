"""Semismooth Newton, as a primal-dual active-set method, for bounds and an L1 term.

The model is its metric R plus a convex rest. With the rest linearized at a point, what is left can
be minimized without solving any equation. That prediction tells which unknowns to hold, at a bound
or at zero, and the model is then minimized over the others.

This is Newton's method on the dual problem, which is convex and differentiable. So a line search on
the dual, which needs no further solve, keeps it from cycling. Where the search takes short steps,
as for a small alpha, the metric's weight is raised and then brought down by continuation. Where
that too is slow, or a set leaves a singular system, an interior-point method finds the set.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fetiocp.errors import ConvergenceError, SingularError
from fetiocp.optimizers.interior_point import central_path
from fetiocp.optimizers.models import Barrier, Model, Task
from fetiocp.optimizers.outcome import Log, unlogged
from fetiocp.parallel import Array, Mask, anywhere, dot, largest, total

_NOISE = 1e-11
_EASY = 25.0  # how much stiffer than the metric the rest may be, for steps to be long
_HOPELESS = 2e6  # a stiffness from which continuation takes longer than interior points
_PATIENCE = 30  # steps on the dual, after which the interior-point method is the faster


class Unsettled(ConvergenceError):
    """The active set kept changing. `result` is an admissible point."""


@dataclass(frozen=True)
class Pair:
    """A point, and the model's gradient there without any shift."""

    point: Array
    gradient: Array

    def towards(self, other: "Pair", t: float) -> "Pair":
        return Pair(
            self.point + t * (other.point - self.point),
            self.gradient + t * (other.gradient - self.gradient),
        )


def minimize_nonsmooth(model: Model, shift: float, limit: int, log: Log = unlogged) -> Array:
    """Minimize a model with its objective's bounds and L1 term, and return the new point."""
    x, nonsmooth = model.objective.x, model.objective.nonsmooth
    if not nonsmooth.present():
        model.minimize(Task(np.ones(len(x), bool), x, np.zeros(len(x)), shift))
        return x + model.step
    point = x
    for _, (point, figures) in zip(range(limit), _steps(model, shift)):
        log(model.latest, **figures)
        if not figures["faults"] and not figures["continuation"]:
            return nonsmooth.clip(point)
    raise Unsettled(
        f"The active set still changes after {limit} steps. Raise max_iterations, or give the "
        "control cost a larger weight.",
        nonsmooth.clip(point),
    )


type _Step = tuple[Array, dict[str, float]]  # a point, and its row of the history


def _steps(model: Model, shift: float) -> Iterator[_Step]:
    with contextlib.suppress(SingularError):
        for _, step in zip(range(_PATIENCE), _dual_steps(model, shift)):
            yield step
    yield from _interior_steps(model, shift)


def _dual_steps(model: Model, shift: float) -> Iterator[_Step]:
    dual, pair = _Dual(model), Pair(model.objective.x, model.slope)
    continuation, continued, first = 0.0, False, True
    while True:
        dual.shift = shift + continuation
        new, free, faults = dual.minimize(dual.first_set(pair) if first else dual.predict(pair))
        length, stiffness = dual.line_search(pair, new) if faults and not first else (1.0, 0.0)
        pair, first = new if length == 1 else pair.towards(new, length), False
        figures = {"active": total(model.comm, ~free), "faults": faults, "step": length}
        yield pair.point, figures | {"continuation": continuation}
        if continuation and length > 0.8:
            continuation = continuation / 10 if continuation > 10 * (1 + shift) else 0.0
        elif length < 0.5 and stiffness > _HOPELESS * (1 + dual.shift):
            return
        elif not continued and length < 0.5 and stiffness > 4 * _EASY * (1 + shift):
            continuation, continued = stiffness / _EASY, True


def _interior_steps(model: Model, shift: float) -> Iterator[_Step]:
    """Follow the central path, and try each set that it suggests once that has nearly settled."""
    dual, terms, comm = _Dual(model), model.objective.nonsmooth, model.comm
    dual.shift, before = shift, terms.smooth_at(model.objective.x)
    for guess in central_path(model, shift):
        point, free = guess.point, terms.smooth_at(guess.point)
        changes, before = total(comm, free != before), free
        faults = max(changes, 1.0)
        if changes <= 0.01 * total(comm, free) or guess.gap < 1e-12:
            with contextlib.suppress(SingularError):
                new, free, faults = dual.minimize(point, guess.weights)
                point = point if faults else new.point
        figures = {"active": total(comm, ~free), "faults": faults, "step": guess.length}
        yield point, figures | {"continuation": 0.0}
        if not guess.gap > 1e-40:
            return


class _Dual:
    """The choice of sets for a model, to which `shift` times its metric is added."""

    def __init__(self, model: Model) -> None:
        self._model, self._objective, self.shift = model, model.objective, 0.0
        self._terms, self._care = model.objective.nonsmooth, 1e-3
        self._diagonal, self._exact = model.objective.metric_diagonal()

    def first_set(self, pair: Pair) -> Array:
        """A start that is held in some places and free in others knows more than a prediction.

        So does any free one under a stiff penalty, whose first gradient is far too large.
        """
        terms = self._terms
        free = terms.smooth_at(pair.point)[terms.applies & (terms.lower < terms.upper)]
        warm = anywhere(terms.comm, free) and anywhere(terms.comm, ~free)
        warm |= anywhere(terms.comm, free) and bool(self._objective.system.constraints.stiff())
        return pair.point if warm else self.predict(pair)

    def minimize(self, held: Array, springs: Array | None = None) -> tuple[Pair, Mask, float]:
        """Minimize the model over the unknowns that are free at `held`. Give the faults too.

        If holding the others leaves the adjoint undetermined, `springs` hold them instead, by
        the method of multipliers.
        """
        model, terms, x = self._model, self._terms, self._objective.x
        free, sign, missed = terms.smooth_at(held), np.sign(held), 0.0
        price = terms.price * sign * free
        # A gradient that is left moves the next prediction by as much over the metric.
        size = total(terms.comm, (held**2 * self._diagonal)[terms.applies]) ** 0.5
        ceiling = self._care * (1 + self.shift) * size or np.inf
        task = Task(free, held - x, price, self.shift, ceiling)

        def reached() -> tuple[Pair, Mask, float]:
            pair = Pair(np.where(free, x + model.step, held), model.slope)
            return pair, free, missed + self._faults(pair, free, sign)

        try:
            if not model.sketch(task):
                if (sketched := reached())[2]:
                    return sketched
                model.minimize(task)
        except SingularError:
            if springs is None:
                raise
            barrier, movable = Barrier(springs * ~free, held - x), terms.lower < terms.upper
            for _ in range(3):
                load = np.where(free, price, -model.gradient(self.shift))
                model.minimize(Task(movable, held - x, load, self.shift, 0.0, barrier))
            miss = abs(x + model.step - held)[~free]
            missed = total(terms.comm, miss > _NOISE * largest(terms.comm, abs(held)))
        return reached()

    def predict(self, pair: Pair) -> Array:
        """Minimize the linearized model: at once for a diagonal metric, else by prox steps."""
        weight, gradient = 1 + self.shift, self._gradient(pair)
        D = weight * self._diagonal
        x = ahead = self._terms.prox(pair.point - gradient / D, D)
        for _ in range(0 if self._exact else 20):
            slope = gradient + weight * self._objective.metric(ahead - pair.point)
            x, before = self._terms.prox(ahead - slope / D, D), x
            ahead = x + 0.4 * (x - before)
        return x

    def _faults(self, pair: Pair, free: Mask, sign: Array) -> float:
        """How many free unknowns have left their range, and held ones are pulled away."""
        terms, x, gradient = self._terms, pair.point, self._gradient(pair)
        excess = np.maximum(abs(x - terms.clip(x)), -sign * x * (terms.price > 0))
        pull, D = abs(terms.violation(x, gradient)), self._diagonal
        pulls = total(terms.comm, (pull**2 / D)[~free])
        excesses = total(terms.comm, (excess**2 * D)[free])
        if pulls + self._model.stiffness**2 * excesses <= self._model.tolerance**2:
            return 0.0  # also the gradient after clipping is within the tolerance
        if pulls + excesses <= self._model.tolerance**2:
            self._care = max(self._care / 100, 1e-12)  # the faults may be the solver's errors
        strayed = excess > _NOISE * largest(terms.comm, abs(x))
        pulled = pull > _NOISE * largest(terms.comm, abs(gradient))
        return total(terms.comm, np.where(free, strayed, pulled))

    def line_search(self, old: Pair, new: Pair) -> tuple[float, float]:
        """Where the dual is lowest between two pairs, and how stiff the rest is along there."""
        comm, change = self._terms.comm, new.point - old.point
        rest = (new.gradient - old.gradient - self._objective.metric(change)) * self._terms.applies
        curvature = dot(comm, rest, change)

        def slope(t: float) -> float:
            pair = old.towards(new, t)
            return dot(comm, rest, pair.point - self.predict(pair))

        if curvature <= 0 or slope(1.0) <= 0 or slope(0.0) >= 0:
            return 1.0, 0.0
        low, high = 0.0, 1.0
        while high - low > 0.02 * high > 1e-14:
            middle = (low + high) / 2 if low else high / 8
            low, high = (middle, high) if slope(middle) < 0 else (low, middle)
        return high, dot(comm, rest, rest / self._diagonal) / curvature

    def _gradient(self, pair: Pair) -> Array:
        if not self.shift:
            return pair.gradient
        return pair.gradient + self.shift * self._objective.metric(pair.point - self._objective.x)
