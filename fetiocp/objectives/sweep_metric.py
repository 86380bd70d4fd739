"""The metric on all controls of a transient problem."""

import functools
from collections.abc import Callable

import numpy as np

from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.scheme import Scheme
from fetiocp.objectives.control_metric import ControlMetric, Curvatures, own_terms
from fetiocp.objectives.metric import Gram, Grams, mass_grams
from fetiocp.objectives.step_metric import StepMetric
from fetiocp.objectives.timetable import Rows, Timetable
from fetiocp.parallel import Array, Mask


class SweepMetric:
    """A `ControlMetric` on the steady controls, beside a `StepMetric` on the others. Collective."""

    def __init__(self, scheme: Scheme, timetable: Timetable) -> None:
        self._scheme, self._timetable, clock = scheme, timetable, scheme.clock
        terms = own_terms(scheme.system, clock.weights.sum() / clock.weights[-1])
        for i in scheme.steady:
            unknowns = scheme.system.lagrangian.unknowns
            others = [twin for twin in unknowns if twin is not scheme.system.fields[i].twins[0]]
            if (term := scheme.final.hessian.get((i, i))) and not depends_on(term, others):
                terms[i].append((1.0, term))
        self._once = ControlMetric(scheme.system, scheme.assembler, timetable.once, terms)
        self._each: StepMetric | None = None
        self.is_incomplete = True

    def expire(self) -> None:
        """Forget what depends on the point."""
        self._once.expire()
        self.is_incomplete |= bool(self._scheme.steady)

    def complete(
        self,
        x: Array,
        probe: Callable[[], Array],
        curvatures: Curvatures,
        energy: Callable[[], float],
    ) -> None:
        """Make what is missing for this point, at whose last step the forms stand.

        `curvatures` and `energy` must leave them there.
        """
        timetable, once = self._timetable, self._timetable.once.size

        def of_each(columns: Array) -> Array:
            return curvatures(np.pad(columns, ((once, 0), (0, 0))), True)

        def of_once(columns: Array, exact: bool) -> Array:
            return curvatures(np.pad(columns, ((0, timetable.size - once), (0, 0))), exact)

        if timetable.each.free and self._each is None:
            self._each = StepMetric(self._scheme, timetable.each, of_each)
        self._once.at(
            x[:once], probe, of_once, energy, not (self._each is None or self._each.definite)
        )
        self.is_incomplete = False

    @property
    def regularizes(self) -> bool:
        """Whether any part is a term of the cost."""
        return any(part.regularizes for part in self._parts())

    @property
    def definite(self) -> bool:
        return all(part.definite for part in self._parts())

    def times(self, x: Array) -> Array:
        return self._mapped(x, self._once.grams.__matmul__, StepMetric.times)

    def solve(self, x: Array) -> Array:
        return self._mapped(x, functools.partial(_solved, self._once.grams), StepMetric.solve)

    def precondition(self, gradient: Array, free: Mask) -> Array:
        def of_once(part: Array) -> Array:
            return self._once.precondition(part, free[: len(part)])

        solved = self._mapped(
            gradient if free.all() else gradient * free, of_once, StepMetric.solve
        )
        solved *= free
        return solved

    def riesz(self, gradient: Array) -> Array:
        weights = self._scheme.clock.weights[:, None]
        of_each = lambda metric, rows: metric.solve(rows, mass=True) / weights
        return self._mapped(gradient, functools.partial(_solved, self._masses), of_each)

    def diagonal(self) -> tuple[Array, bool]:
        sums, exact = self._once.grams.diagonal()
        if self._each is None:
            return sums, exact
        each = (self._each.shares * self._each.row_sums).ravel()
        return np.concatenate([sums, each]), exact and self._each.is_diagonal

    def distortion(self, x: Array) -> float:
        return self._once.distortion(x[: self._timetable.once.size])

    def idle(self) -> Mask:
        idle = self._once.idle()
        return np.pad(idle, (0, self._timetable.size - len(idle)))

    @functools.cached_property
    def _masses(self) -> Grams:
        scheme = self._scheme
        return mass_grams(scheme.system.lagrangian, scheme.assembler, self._timetable.once)

    def _parts(self) -> list[Gram | StepMetric]:
        return [*self._once.grams.of.values(), *([self._each] if self._each else [])]

    def _mapped(
        self,
        x: Array,
        of_once: Callable[[Array], Array],
        of_each: Callable[[StepMetric, Array], Array],
    ) -> Array:
        rows = self._timetable.rows(x)
        each = rows.each if self._each is None else of_each(self._each, rows.each)
        return Rows(rows.steady, of_once(rows.once), each).vector()


def _solved(grams: Grams, rhs: Array) -> Array:
    return grams.solve(rhs, np.ones(len(rhs), bool))
