"""An integral that is limited."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fetiocp.assembly.constraints.slopes import IntegralSlopes
from fetiocp.assembly.derivatives import Derivative, compile_together
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.finite import finite
from fetiocp.assembly.integrals import is_polynomial
from fetiocp.assembly.kernels import Watch
from fetiocp.assembly.layout import Layout
from fetiocp.parallel import Array


class Integral:
    """One value, which all ranks hold. All methods are collective.

    Attributes:
        forms: What `bind` must get back, prepared with the problem's other forms.
        share: By how much this rank's values count in a sum over the ranks.
        multiplier: Its factor in the Lagrangian.
    """

    size = 1

    def __init__(self, mesh: Mesh, form: ufl.Form) -> None:
        self._mesh, self.forms, self.share = mesh, [form], float(mesh.comm.rank == 0)
        self.multiplier = fem.Constant(mesh, 0.0)
        self._slopes: IntegralSlopes | None = None

    def bind(self, fields: dict[int, Stack], form: ufl.Form) -> ufl.Form:
        """Compile the derivatives in these fields, and return the term of the Lagrangian."""
        self._value = Derivative.of(form)
        unsigned = [each.reconstruct(abs(each.integrand())) for each in form.integrals()]
        self._magnitude = Derivative.of(ufl.Form(unsigned))
        first = {i: self._value.along(stack) for i, stack in fields.items()}
        self._first = {i: each for i, each in first.items() if each}
        compile_together(self._mesh, [self._value, self._magnitude, *self._first.values()])
        twins = [twin for stack in fields.values() for twin in stack.twins]
        self.affine = is_polynomial(form, first.values(), twins)
        self._watch = Watch(self._mesh, *self._first.values())
        return self.multiplier * form

    def values(self) -> Array:
        return np.array([self._value.scalar()])

    def magnitudes(self) -> Array:
        """What the value would be if nothing cancelled."""
        return np.array([self._magnitude.scalar()])

    def slopes(self, layout: Layout) -> IntegralSlopes:
        """It is the same object until it changes."""
        if self._watch.changed() or self._slopes is None:
            self._slopes, comm = None, self._mesh.comm
            vectors = {i: finite(comm, each.vector()) for i, each in self._first.items()}
            self._slopes = IntegralSlopes(vectors, comm)
        return self._slopes
