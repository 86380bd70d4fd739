"""The curvature of a penalty in one product with a transient problem's Hessian."""

from typing import Any

import numpy as np

from fetiocp.assembly.constraints.slopes import Slopes
from fetiocp.linalg.blocks import STATE
from fetiocp.objectives.step_maps import INPUT, NEW, OLD
from fetiocp.objectives.stepping import Point, Stepper

type StepSlopes = list[tuple[Slopes, slice, float]]


class SweepStiffness:
    """The forward sweep notes how the limited values change, and the backward one is loaded by it.

    It serves while the trajectory stays the same. All methods are collective.
    """

    def __init__(self, stepper: Stepper, keeps: bool) -> None:
        self._stepper, self._constraints = stepper, stepper.scheme.system.constraints
        self._stiff, self._keeps = self._constraints.stiff(), keeps
        self._known: dict[int, StepSlopes] = {}

    def __bool__(self) -> bool:
        return bool(self._stiff)

    def begin(self) -> None:
        self._changes, self._next = np.zeros(self._constraints.size), 0

    def note(self, k: int, point: Point, change: Point) -> None:
        """A step that is recomputed counts once."""
        if k != self._next:
            return
        stepper, self._next = self._stepper, k + 1
        fields = stepper.packing.split(change[INPUT]) | {STATE: stepper.newest(change[NEW])}
        fields[stepper.scheme.lags[1]] = stepper.newest(change[OLD])
        for slopes, row, factor in self._slopes(k, point):
            self._changes[row] += factor * slopes.tangent(fields)

    def add_loads(self, k: int, point: Point, terms: dict[int, Any]) -> None:
        """Once all steps are noted, add to the terms in each of step k's arguments."""
        stepper, weights = self._stepper, self._constraints.charge.weights
        packing, states = stepper.packing, {STATE: NEW, stepper.scheme.lags[1]: OLD}
        for slopes, row, factor in self._slopes(k, point):
            loads = slopes.transposed(factor * weights[row] * self._changes[row])
            for i in loads.keys() & states.keys():
                terms[states[i]] = terms[states[i]] + stepper.padded(loads[i])
            if loads.keys() & packing.free.keys():
                controls = packing.split(np.zeros(packing.size)) | loads
                terms[INPUT] = terms[INPUT] + packing.join(controls)

    def _slopes(self, k: int, point: Point) -> StepSlopes:
        if (found := self._known.get(k)) is None:
            present = [each for each in self._constraints.at(k) if each[0] in self._stiff]
            if present:
                self._stepper.go(k, point)
            layout = self._stepper.scheme.assembler.layout
            found = [(item.quantity.slopes(layout), row, factor) for item, row, factor in present]
            self._known |= {k: found} if self._keeps else {}
        return found
