"""How much other values of the parameters would change the state operator."""

import numpy as np

from fetiocp.assembly.blocks import Block
from fetiocp.assembly.finite import NotFinite
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.layout import Layout
from fetiocp.assembly.system import System
from fetiocp.linalg.blocks import ADJOINT, STATE, Fields
from fetiocp.parallel import Array, anywhere, largest


class Distortion:
    """Assembles the operator apart from the solvers, whose factors so stay valid. Collective."""

    def __init__(self, system: System) -> None:
        self._system, self._operator = system, system.lagrangian.hessian[ADJOINT, STATE]
        self._layout = Layout()
        self._block: Block | None = None
        self._here: Array | None = None

    def expire(self) -> None:
        """The fields have moved."""
        self._here = None

    def __call__(self, controls: Fields) -> float:
        """The largest factor in a diagonal entry, against the fields as they stand."""
        system, saved = self._system, {}
        for i in sorted(controls.keys() & system.lagrangian.parameters):
            if depends_on(self._operator, system.fields[i].twins):
                saved[i] = system.fields[i].values()
        if not anywhere(system.comm, [(controls[i] != saved[i]).any() for i in saved]):
            return 1.0
        here = self._here = self._diagonal() if self._here is None else self._here
        try:
            system.assign({i: controls[i] for i in saved})
            ratios = self._diagonal()[here != 0] / here[here != 0]
        except NotFinite:
            return np.inf
        finally:
            system.assign(saved)
        if anywhere(system.comm, ratios <= 0):
            return np.inf
        return largest(system.comm, np.maximum(ratios, 1 / ratios), 1.0)

    def _diagonal(self) -> Array:
        self._block = self._block or Block(self._operator, self._layout, varies=True)
        scatter = self._layout.copies(self._system.fields[STATE]).scatter
        return scatter.collect(self._block.matrix().diagonal())
