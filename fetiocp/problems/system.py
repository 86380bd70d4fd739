"""The undecomposed first-order conditions, evaluated from the user's forms."""

import numpy as np
from dolfinx import fem, la

from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE, Fields, Masks
from fetiocp.meshes import refresh
from fetiocp.parallel import Array, Mask, anywhere
from fetiocp.problems import checks
from fetiocp.problems.assembler import NotFinite
from fetiocp.problems.kernels import assign, owned
from fetiocp.problems.lagrangian import Lagrangian
from fetiocp.problems.support import Reach


def fixed_dofs(function: fem.Function, bcs: list[fem.DirichletBC]) -> Mask:
    """The owned dofs that any rank's copy of the conditions fixes. Collective."""
    marks = la.vector(function.x.index_map, function.x.block_size)
    for bc in bcs:
        marks.array[bc.dof_indices()[0]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: len(owned(function))] > 0


class System:
    """Reads and writes the fields, and evaluates the cost and the residuals there.

    `free` marks the unknowns of each field. All methods are collective.
    """

    def __init__(self, lagrangian: Lagrangian, bcs: list[fem.DirichletBC]) -> None:
        self.lagrangian, self.bcs = lagrangian, bcs
        self.fields, self.comm = lagrangian.fields, lagrangian.mesh.comm
        self.free: Masks = {}
        self.free[STATE] = self.free[ADJOINT] = ~fixed_dofs(self.fields[STATE], bcs)
        self._reach = {i: Reach(k, self.fields[ADJOINT]) for i, k in lagrangian.probe.items()}

    def start(self) -> Fields:
        """Take in the user's current data, and return the starting point."""
        for function in self.lagrangian.form.coefficients():
            function.x.scatter_forward()
        if anywhere(self.comm, [not np.isfinite(owned(f)).all() for f in self.fields.values()]):
            raise self.not_finite()
        for index, bc in enumerate(self.bcs):
            refresh(bc)
            bc.set(self.fields[STATE].x.array)
            if anywhere(self.comm, ~np.isfinite(owned(self.fields[STATE]))):
                raise InputError(f"bcs[{index}] has values that are not finite. Give finite ones.")
        self.fields[STATE].x.scatter_forward()
        for i in self.lagrangian.controls:
            self.free[i] = self._reach[i].dofs()
        return self.values()

    def values(self) -> Fields:
        return {i: owned(function).copy() for i, function in self.fields.items()}

    def assign(self, x: Fields) -> None:
        for i, values in x.items():
            assign(self.fields[i], values)

    def cost(self) -> float:
        return self.lagrangian.cost.scalar()

    def residual(self, i: int) -> Array:
        """The derivative of the Lagrangian in field i, zero where that has no unknown."""
        residual = self.lagrangian.gradient[i].vector()
        residual = np.where(self.free[i], residual, 0.0)
        if anywhere(self.comm, not np.isfinite(residual.sum())):
            raise NotFinite
        return residual

    def residuals(self) -> Fields:
        return {i: self.residual(i) for i in self.fields}

    def not_finite(self) -> InputError:
        names = dict.fromkeys(self.fields.values(), "The control")
        names[self.fields[STATE]] = "The state"
        return checks.not_finite(self.lagrangian.mesh, [self.lagrangian.form], names)
