"""The steps in time, and the data that change with them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from fetiocp.assembly.data import condition_inputs, storage
from fetiocp.assembly.integrals import Reader, depends_on
from fetiocp.parallel import Array

SCHEMES = "implicit-euler", "crank-nicolson", "bdf2"


class Signal(Protocol):
    """Sets its `terminals`, which are in the forms, to their values in the step with index k."""

    terminals: list[Expr]

    def set(self, k: int) -> None: ...


class Clock:
    """`times` are the ends of the steps.

    The `terminals` of each of the `data` are its value in this step, and in the two before.

    Attributes:
        time: At the end of the step. It is the user's, or None.
        old_time, older_time: At the start of this step and of the last.
        first: One in the first step, and else zero.
        length: Of the step.
        weight, weights: Of the running cost, in this step and in each.
        new, older: BDF2's factors of the last change of the state, and of the one before.
        kinds: A number for each step, which is the same where its equation's factors are.
        signals: All that follows the clock besides.
    """

    def __init__(
        self,
        mesh: Mesh,
        times: Array,
        scheme: str,
        time: fem.Constant | None,
        data: Sequence[Signal] = (),
    ) -> None:
        self._data, self.signals = data, list(data)
        self.times, self.steps, self.scheme, self.time = times, len(times), scheme, time
        self.horizon, lengths = float(times[-1]), _evened(np.diff(times, prepend=0.0))
        self.is_even = bool(np.all(lengths == lengths[0]))
        lengths = np.full(self.steps, self.horizon / self.steps) if self.is_even else lengths
        self.old_time, self.first, self.length, self.new, self.older = (
            fem.Constant(mesh, value) for value in (0.0, 0.0, lengths[0], 1.0, 0.0)
        )
        self.older_time = fem.Constant(mesh, 0.0)
        self.weight, self.weights, self.k = self.length, lengths, 0
        self._tables = [] if self.is_even else [(self.length, lengths)]
        factors = [lengths, np.arange(self.steps) == 0]
        if scheme == "bdf2":
            new, older, self.weights = _bdf2(lengths)
            self.weight, factors = fem.Constant(mesh, self.weights[0]), [*factors, older]
            self._tables += [(self.new, new), (self.older, older), (self.weight, self.weights)]
        self.kinds = np.unique(np.stack(factors), axis=1, return_inverse=True)[1].ravel()

    def set(self, k: int) -> None:
        """Go to the step with index k. For -1, the time is zero."""
        self.k, self.first.value = k, float(k == 0)
        for constant, values in self._tables:
            constant.value = values[max(k, 0)]
        if self.time is not None:
            for lag, time in enumerate((self.time, self.old_time, self.older_time)):
                time.value = self.times[k - lag] if k >= lag else 0.0
        for signal in self.signals:
            signal.set(k)

    def earlier(self, lag: int) -> dict[Expr, Expr]:
        """What stands in a form for the time and for the data, `lag` steps before."""
        times = [] if self.time is None else [[self.time, self.old_time, self.older_time]]
        return {each[0]: each[lag] for each in (*times, *(data.terminals for data in self._data))}

    @property
    def written(self) -> list[Array]:
        """The user's arrays that `set` writes."""
        return list(map(storage, self.earlier(0)))

    def drives(self, *forms: Reader | None) -> bool:
        """Whether any of the forms changes from step to step."""
        changing = [self.first, *(constant for constant, _ in self._tables)]
        return _hold(forms, changing) or self.times_drive(*forms)

    def times_drive(self, *forms: Reader | None) -> bool:
        """Whether any of the forms holds the time itself, or data that follow it."""
        signals = [each for signal in self.signals for each in signal.terminals]
        return _hold(forms, [self.time, self.old_time, self.older_time, *signals])

    def moves(self, bc: fem.DirichletBC) -> bool:
        return any(np.may_share_memory(a, b) for a in condition_inputs(bc) for b in self.written)

    def ripple(self) -> Array:
        """A value for each step, with slow and fast waves."""
        phase = np.arange(self.steps) / self.steps
        return 1 + 0.7 * np.sin(5 * phase) + 0.3 * np.sin(41 * phase)


def _hold(forms: tuple[Reader | None, ...], wanted: Sequence[Expr | None]) -> bool:
    return any(depends_on(form, wanted) for form in forms)


def _evened(lengths: Array) -> Array:
    """With one value for those that differ by the round-off of the times."""
    order = np.argsort(lengths)
    fresh = np.diff(lengths[order], prepend=-np.inf) > 1e-15 * lengths.sum()
    evened = np.empty(len(lengths))
    evened[order] = lengths[order][fresh][np.cumsum(fresh) - 1]
    return evened


def _bdf2(lengths: Array) -> tuple[Array, Array, Array]:
    """The factors in `new (y_k - y_k-1) - older (y_k-1 - y_k-2) = dt y'`, and the cost's weights.

    The first step is implicit Euler's. With these weights the cost is integrated by the same
    scheme, so that each control is charged in proportion to its effect.
    """
    ratios = np.concatenate([[0.0], lengths[1:] / lengths[:-1]])
    new, older = (1 + 2 * ratios) / (1 + ratios), ratios**2 / (1 + ratios)
    effects, later = np.empty(len(lengths)), 0.0
    for k in reversed(range(len(lengths))):
        effects[k] = (1 + later) / new[k]
        later = older[k] * effects[k]
    return new, older, lengths * effects
