"""The state at time zero, as a function of the steady controls."""

from collections.abc import Sequence

import numpy as np

from fetiocp.assembly.points.interpolant import Interpolant
from fetiocp.linalg.blocks import STATE
from fetiocp.objectives.step_maps import INPUT
from fetiocp.objectives.stepping import Stepper
from fetiocp.parallel import Array


class Origin:
    """`state` is the one for the starting controls, of which the `parts` follow those. Collective.

    States are a step's vectors, and controls a step's packed ones. Both may have columns.
    """

    def __init__(self, stepper: Stepper, state: Array, parts: Sequence[Interpolant]) -> None:
        self._stepper = stepper
        self._parts = parts
        self._stack = stepper.scheme.system.fields[STATE]
        self._dofs = np.concatenate(self._stack.split(state))
        self._given = stepper.padded(state)
        self.affine = all(part.affine for part in parts)

    def state(self, controls: Array) -> Array:
        if not self._parts:
            return self._given
        self._stepper.go(-1, (None, None, controls))
        for part in self._parts:
            self._dofs = np.where(part.dofs, part.values(), self._dofs)
        return self._joined(self._dofs)

    def tangent(self, controls: Array, change: Array) -> Array:
        if not self._parts:
            return np.zeros((len(self._given), *change.shape[1:]))
        self._stepper.go(-1, (None, None, controls))
        changes = self._stepper.packing.split(change)
        terms = [part.tangent(i, changes[i]) for part in self._parts for i in part.controls]
        return self._joined(np.sum(terms, axis=0))

    def transposed(self, controls: Array, load: Array) -> Array | float:
        """The transpose of `tangent`."""
        if not self._parts:
            return 0.0
        self._stepper.go(-1, (None, None, controls))
        packing, load = self._stepper.packing, self._split(load)
        slopes = packing.split(np.zeros((packing.size, *load.shape[1:])))
        for part in self._parts:
            for i in part.controls:
                slopes[i] += part.transposed(i, load)
        return packing.join(slopes)

    def bent(self, controls: Array, load: Array, change: Array) -> Array | float:
        """The change of `transposed` for one of the controls."""
        product: Array | float = 0.0
        for part in (part for part in self._parts if part.curvature):
            self._stepper.go(-1, (None, None, controls))
            part.weigh(self._split(load))
            product += self._stepper.maps.curvatures_of(part.curvature)[INPUT, INPUT] @ change
        return product

    def _joined(self, dofs: Array) -> Array:
        if dofs.ndim == 2:
            return np.stack([self._joined(column) for column in dofs.T], axis=1)
        return self._stepper.padded(self._stack.join([dofs]))

    def _split(self, load: Array) -> Array:
        if load.ndim == 2:
            return np.stack([self._split(column) for column in load.T], axis=1)
        return self._stack.split_derivatives(self._stepper.newest(load))
