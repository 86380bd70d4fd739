"""The metric on the controls of a stationary problem, or on the steady ones of a transient one."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fetiocp.assembly.assembler import Assembler
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.system import System
from fetiocp.linalg.blocks import Fields
from fetiocp.linalg.few import Few
from fetiocp.linalg.packing import Packing
from fetiocp.objectives.distortion import Distortion
from fetiocp.objectives.metric import (
    STAND_IN,
    Gram,
    Grams,
    Term,
    diagonal_gram,
    regularization_gram,
)
from fetiocp.objectives.parameter_metric import ParameterMetric
from fetiocp.parallel import Array, Mask, dot

type Curvatures = Callable[[Array, bool], Array]
"""The Hessian between columns of controls: the exact one, or that of Gauss and Newton."""


def own_terms(system: System, factor: float = 1.0) -> dict[int, list[Term]]:
    """The Lagrangian's regularization of each control."""
    terms = system.lagrangian.regularization | system.lagrangian.varying_regularization
    return {i: [(factor, terms[i])] if i in terms else [] for i in system.lagrangian.controls}


class ControlMetric:
    """A field has its regularization `terms`, and parameters a `ParameterMetric`. Collective."""

    def __init__(
        self,
        system: System,
        assembler: Assembler,
        packing: Packing,
        terms: Mapping[int, Sequence[Term]],
    ) -> None:
        self._lagrangian, self._assembler, self._terms = system.lagrangian, assembler, terms
        self._comm, self._packing, self.grams = system.comm, packing, Grams(packing, {})
        places = {i: packing.places(i) for i in packing.free if i in system.lagrangian.parameters}
        self._few = Few(system.comm, packing.size, places)
        self._parameters: ParameterMetric | None = None
        self._distortion = Distortion(system)

    def expire(self) -> None:
        """Forget what depends on the point."""
        for i in list(self.grams.of):
            control = self._lagrangian.fields[i].twins
            if i in self._few.slices or any(depends_on(t, control) for _, t in self._terms[i]):
                del self.grams.of[i]
        self._parameters = None
        self._distortion.expire()

    def distortion(self, x: Array) -> float:
        return self._distortion(self._packing.split(x))

    def at(
        self,
        x: Array,
        probe: Callable[[], Array],
        curvatures: Curvatures,
        energy: Callable[[], float],
        beside_stand_ins: bool = False,
    ) -> "ControlMetric":
        """Itself, with what is missing made for this point."""
        grams, few, lagrangian = self.grams.of, self._few, self._lagrangian

        def curvature(i: int, mass: Gram) -> float:
            own = self._packing.split(probe()[: len(x)])[i]
            direction = self._packing.join(self._packing.split(0 * x) | {i: own})
            length = dot(self._comm, own, mass @ own) or 1.0
            return curvatures(direction[:, None], True)[0, 0] / length

        for i, free in self._packing.free.items():
            if i not in grams and i not in few.slices:
                own = self._terms[i], functools.partial(curvature, i)
                grams[i] = regularization_gram(lagrangian, self._assembler, i, free, *own)
        if few.count and self._parameters is None:
            beside_stand_ins |= not all(gram.definite for gram in grams.values())
            hessian = functools.partial(curvatures, few.placed(np.eye(few.count)))
            values, scale = few.gathered(x), STAND_IN if beside_stand_ins else 1.0

            def has_size(k: int) -> bool:
                return self.distortion(x + few.placed(values * (np.arange(few.count) == k))) > 1.001

            self._parameters = ParameterMetric(hessian, values, has_size, energy(), scale)
            for i, where in few.slices.items():
                diagonal = self._parameters.diagonal[where]
                grams[i] = diagonal_gram(lagrangian, self._assembler, i, diagonal)
        return self

    def precondition(self, gradient: Array, free: Mask) -> Array:
        few, solved = self._few, self.grams.solve(gradient, free, skipped=self._few.slices)
        if self._parameters is None:
            return solved
        short = self._parameters.precondition(few.gathered(gradient), few.gathered(free) > 0)
        return few.placed(short, solved)

    def leverage(self) -> Fields:
        """For each parameter's owned dofs."""
        assert self._parameters is not None
        parts = self._packing.split(self._few.placed(self._parameters.leverage))
        return {i: parts[i] for i in self._few.slices}

    def idle(self) -> Mask:
        return self._few.placed(self._parameters.idle if self._parameters else np.zeros(0, bool))
