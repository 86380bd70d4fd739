"""Chooses the active sets of a model, and searches along its dual problem between two of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fetiocp.errors import SingularError
from fetiocp.optimizers.models import Barrier, Model, Task
from fetiocp.parallel import Array, Mask, anywhere, dot, largest, total

_NOISE = 1e-11
_ROUGH = 3  # prox steps of a prediction that only guides the line search
_MANY = 0.15  # the part of the unknowns at fault, from which on a start's set counts as wrong

type Step = tuple[Array, dict[str, float]]
"""A point, and its row of the history."""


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


class Dual:
    """The choice of sets for a model, to which `shift` times its metric is added."""

    def __init__(self, model: Model, shift: float = 0.0) -> None:
        self._model, self._objective, self.shift = model, model.objective, shift
        self._terms, self._care = model.objective.nonsmooth, 1e-3
        self.diagonal, self._exact = model.objective.metric_diagonal()

    def step(
        self,
        point: Array,
        free: Mask,
        faults: float,
        length: float = 1.0,
        continuation: float = 0.0,
    ) -> Step:
        row = {"active": total(self._terms.comm, ~free), "faults": faults, "step": length}
        return point, row | {"continuation": continuation}

    def start(self, held: Array) -> tuple[Pair, Mask, float]:
        """As `minimize`, for a set that was chosen for another model.

        Under a stiff penalty, the few that a wrong set leaves free go far astray to meet the limit,
        and no prediction from there is any good. So the held ones that are pulled away go free.
        """
        pair, free, faults = self.minimize(held)
        terms = self._terms
        if faults <= _MANY * total(terms.comm, terms.applies) or not self._model.is_taut:
            return pair, free, faults
        fewer = self.released(held, pair)
        return self.minimize(fewer) if anywhere(terms.comm, fewer != held) else (pair, free, faults)

    def released(self, held: Array, pair: Pair) -> Array:
        """That set, less the unknowns that the pair's gradient pulls away."""
        pull = self._terms.violation(held, self._gradient(pair)) * ~self._terms.smooth_at(held)
        return np.where(pull, np.nextafter(held, np.copysign(np.inf, -pull)), held)

    def mended(self, held: Array, pair: Pair, free: Mask) -> Array:
        """That set without its pair's faults. Unlike `predict`, it cannot overshoot."""
        terms = self._terms
        has_crossed = (terms.price > 0) & (np.sign(held) * pair.point < 0)
        reached = terms.clip(np.where(has_crossed, 0.0, pair.point))
        return np.where(free, reached, self.released(held, pair))

    def minimize(
        self,
        held: Array,
        springs: Array | None = None,
        *,
        is_rough: bool = False,
        gives_up: Callable[[Array], bool] | None = None,
    ) -> tuple[Pair, Mask, float]:
        """Minimize the model over the unknowns that are free at `held`. Give the faults too.

        If holding the others leaves the adjoint undetermined, `springs` hold them instead, by
        the method of multipliers. The last two are those of a `Task`.
        """
        model, terms, x = self._model, self._terms, self._objective.x
        free, sign, missed = terms.smooth_at(held), np.sign(held), 0.0
        price = terms.price * sign * free
        # A gradient that is left moves the next prediction by as much over the metric.
        size = total(terms.comm, (held**2 * self.diagonal)[terms.applies]) ** 0.5
        ceiling = self._care * (1 + self.shift) * size or np.inf
        task = Task(
            free, held - x, price, self.shift, ceiling, is_rough=is_rough, gives_up=gives_up
        )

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

    def predict(self, pair: Pair, sweeps: int = 20) -> Array:
        """Minimize the linearized model: at once for a diagonal metric, else by prox steps."""
        weight, gradient = 1 + self.shift, self._gradient(pair)
        D = weight * self.diagonal
        x = ahead = self._terms.prox(pair.point - gradient / D, D)
        for _ in range(0 if self._exact else sweeps):
            slope = gradient + weight * self._objective.metric(ahead - pair.point)
            x, before = self._terms.prox(ahead - slope / D, D), x
            ahead = x + 0.4 * (x - before)
        return x

    def _faults(self, pair: Pair, free: Mask, sign: Array) -> float:
        """How many free unknowns have left their range, and held ones are pulled away."""
        terms, x, gradient = self._terms, pair.point, self._gradient(pair)
        excess = np.maximum(abs(x - terms.clip(x)), -sign * x * (terms.price > 0))
        pull, D = abs(terms.violation(x, gradient)), self.diagonal
        pulls = total(terms.comm, (pull**2 / D)[~free])
        excesses = total(terms.comm, (excess**2 * D)[free])
        if pulls + self._model.stiffness**2 * excesses <= self._model.tolerance**2:
            return 0.0  # also the gradient after clipping is within the tolerance
        if pulls + excesses <= self._model.tolerance**2:
            self._care = max(self._care / 100, 1e-12)  # the faults may be the solver's errors
        strayed = excess > _NOISE * largest(terms.comm, abs(x))
        own = np.sqrt(D) * largest(terms.comm, np.sqrt(D) * abs(x))  # the metric's share, at most
        pulled = pull > _NOISE * np.maximum(largest(terms.comm, abs(gradient)), own)
        return total(terms.comm, np.where(free, strayed, pulled))

    def line_search(self, old: Pair, new: Pair) -> tuple[float, float]:
        """Where the dual is lowest between two pairs, and how stiff the rest is along there."""
        comm, rest = self._terms.comm, self._rest_between(old, new)
        if not self._rises_at_end(old, new, rest) or self._slope(old, rest) >= 0:
            return 1.0, 0.0
        stiffness = dot(comm, rest, rest / self.diagonal) / dot(comm, rest, new.point - old.point)
        return self._lowest(old, new, rest), stiffness

    def best_between(self, one: Pair, other: Pair) -> Pair:
        """Unlike `line_search`, it does not take the way from the first to lead downhill."""
        rest = self._rest_between(one, other)
        if self._slope(one, rest) >= 0:
            return one
        if not self._rises_at_end(one, other, rest):
            return other
        return one.towards(other, self._lowest(one, other, rest))

    def _rises_at_end(self, old: Pair, new: Pair, rest: Array) -> bool:
        return dot(self._terms.comm, rest, new.point - old.point) > 0 and self._slope(new, rest) > 0

    def _lowest(self, old: Pair, new: Pair, rest: Array) -> float:
        """By bisection, where the dual falls at the first pair and rises at the second."""
        low, high = 0.0, 1.0
        while high - low > 0.02 * high > 1e-14:
            middle = (low + high) / 2 if low else high / 8
            falls = self._slope(old.towards(new, middle), rest) < 0
            low, high = (middle, high) if falls else (low, middle)
        return high

    def _rest_between(self, old: Pair, new: Pair) -> Array:
        """The change in the gradient that is not the metric's."""
        own = self._objective.metric(new.point - old.point)
        return (new.gradient - old.gradient - own) * self._terms.applies

    def _slope(self, pair: Pair, rest: Array) -> float:
        """That of the dual, along a line with this `_rest_between` its ends."""
        return dot(self._terms.comm, rest, pair.point - self.predict(pair, _ROUGH))

    def _gradient(self, pair: Pair) -> Array:
        if not self.shift:
            return pair.gradient
        return pair.gradient + self.shift * self._objective.metric(pair.point - self._objective.x)
