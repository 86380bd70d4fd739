"""Derivatives in stacks of fields, as a kernel for each field or pair of fields."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import has_type

from fetiocp.assembly.fields import Stack
from fetiocp.assembly.integrals import derivative
from fetiocp.assembly.kernels import Kernel, compile_all
from fetiocp.parallel import Array
from fetiocp.timing import timed

type Index = tuple[int, ...]


@dataclass(eq=False)
class Derivative:
    """A scalar, a vector or a matrix, with a stack for each axis. It is false if it is zero.

    Attributes:
        forms: The prepared form for each choice of one field in each stack, unless that is zero.
        symmetric: Whether `forms` leaves out the blocks above the diagonal, as those mirror others.
        kernels: The same, after `compile_together`.
    """

    stacks: tuple[Stack, ...]
    forms: dict[Index, ufl.Form]
    symmetric: bool = False
    kernels: dict[Index, Kernel] = field(default_factory=dict)

    @classmethod
    def of(cls, functional: ufl.Form | None) -> "Derivative":
        return cls((), {} if functional is None else {(): functional})

    def along(self, stack: Stack) -> "Derivative":
        """The derivative of this one, with `stack` as a further axis."""
        symmetric = self.stacks == (stack,)
        forms = {
            (*index, k): derivative(form, twin)
            for (index, form), (k, twin) in itertools.product(
                self.forms.items(), enumerate(stack.twins)
            )
            if not symmetric or k <= index[0]
        }
        present = {index: form for index, form in forms.items() if form is not None}
        return Derivative((*self.stacks, stack), present, symmetric)

    def __bool__(self) -> bool:
        return bool(self.forms)

    def integrals(self) -> list[ufl.Integral]:
        return [integral for form in self.forms.values() for integral in form.integrals()]

    def has_gradients(self) -> bool:
        """Whether anything in it is differentiated in space."""
        return any(has_type(form, ufl.classes.Grad) for form in self.forms.values())

    def coefficients(self) -> list[fem.Function]:
        return list(dict.fromkeys(f for form in self.forms.values() for f in form.coefficients()))

    def constants(self) -> list[fem.Constant]:
        return list(dict.fromkeys(c for form in self.forms.values() for c in form.constants()))

    @timed("assembly")
    def scalar(self) -> float:
        return self.kernels[()].scalar() if self else 0.0

    @timed("assembly")
    def vector(self, substitutes: Mapping[fem.Function, fem.Function] | None = None) -> Array:
        """The owned entries, if need be with some `Function`s replaced. Collective."""
        (stack,) = self.stacks

        def part(k: int, where: slice) -> Array:
            if (kernel := self.kernels.get((k,))) is None:
                return np.zeros(where.stop - where.start)
            return kernel.vector(substitutes)

        return stack.join_derivatives([part(k, where) for k, where in enumerate(stack.parts)])


def compile_together(mesh: Mesh, derivatives: Sequence[Derivative]) -> None:
    """Give all of them their kernels, from one module. Collective."""
    forms: dict[Hashable, ufl.Form] = {
        (each, index): form for each in derivatives for index, form in each.forms.items()
    }
    kernels = compile_all(mesh, forms)
    for each in derivatives:
        each.kernels = {index: kernels[each, index] for index in each.forms}
