"""Adds a penalty's curvature to a stationary problem's Hessian."""

from collections.abc import Sequence

import numpy as np

from fetiocp.assembly.constraints.slopes import Slopes
from fetiocp.assembly.constraints.terms import Constraints, Limited
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.traces import ParameterTrace, Trace
from fetiocp.linalg.blocks import BlockMatrix, Fields, Masks
from fetiocp.parallel import Array, anywhere


class Stiffness:
    """Gives the same object for as long as nothing changes, so that factors are kept."""

    def __init__(
        self, constraints: Constraints, layout: Layout, traces: Sequence[Trace | ParameterTrace]
    ) -> None:
        self._constraints, self._layout, self._traces = constraints, layout, traces
        self._known: tuple[list[object], Array, BlockMatrix] | None = None

    def added_to(self, hessian: BlockMatrix) -> BlockMatrix:
        """At the point that was last settled. Collective."""
        stiff, weights = self._constraints.stiff(), self._constraints.charge.weights
        rows = self._rows(stiff)
        sources, known = list[object]([hessian, *rows]), self._known
        same = known and sources == known[0] and np.array_equal(weights, known[1])
        if anywhere(hessian.comm, not same) or known is None:
            self._known = known = None
            for slopes, row in rows.items():
                hessian = self._following(slopes).stiffened(hessian, weights[row])
            self._known = known = sources, weights, hessian
        return known[2]

    def loads(self, free: Masks) -> Fields:
        """The penalty's gradient in the unknowns. Collective."""
        multipliers = self._constraints.charge.multipliers
        sums = {i: np.zeros(len(mask)) for i, mask in free.items()}
        for slopes, row in self._rows(self._constraints.items).items():
            for i, load in self._following(slopes).transposed(multipliers[row]).items():
                sums[i] += load * free[i]
        return sums

    def _rows(self, items: Sequence[Limited]) -> dict[Slopes, slice]:
        present = (each for each in self._constraints.at(0) if each[0] in items)
        return {item.quantity.slopes(self._layout): row for item, row, _ in present}

    def _following(self, slopes: Slopes) -> Slopes:
        for trace in self._traces:
            slopes = slopes.following(trace, self._layout)
        return slopes
