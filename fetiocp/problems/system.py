"""The undecomposed first-order conditions, evaluated from the user's forms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem, la

from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE, Fields, Masks
from fetiocp.meshes import refresh
from fetiocp.parallel import Array, Mask, anywhere, total
from fetiocp.problems import checks
from fetiocp.problems.assembler import finite
from fetiocp.problems.controls import Nonsmooth, Packing
from fetiocp.problems.dirichlet import DirichletControl, Trace
from fetiocp.problems.kernels import assign, owned
from fetiocp.problems.lagrangian import Lagrangian
from fetiocp.problems.limits import Limits
from fetiocp.problems.support import Support


def fixed_dofs(function: fem.Function, bcs: list[fem.DirichletBC]) -> Mask:
    """The owned dofs that any rank's copy of the conditions fixes. Collective."""
    marks = la.vector(function.x.index_map, function.x.block_size)
    for bc in bcs:
        marks.array[bc.dof_indices()[0]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return marks.array[: len(owned(function))] > 0


class System:
    """Reads and writes the fields, and evaluates the cost and the residuals there.

    `start` takes in the user's data. After it, `free` marks the unknowns of each field, and
    `packing` and `nonsmooth` describe those of the controls. All methods are collective.
    """

    def __init__(self, lagrangian: Lagrangian, bcs: list[object], limits: list[Limits]) -> None:
        self.lagrangian, self.fields, self.comm = (
            lagrangian,
            lagrangian.fields,
            lagrangian.mesh.comm,
        )
        self.linear_state, self.quadratic = lagrangian.linear_state, lagrangian.quadratic
        self.bcs = [bc for bc in bcs if isinstance(bc, fem.DirichletBC)]
        self.limits = dict(zip(lagrangian.controls, limits, strict=True))
        self.limited = any(each.given for each in limits)  # by bounds or an L1 term
        self._fixed = taken = fixed_dofs(self.fields[STATE], self.bcs)
        self.objective: Callable[[], Any] = lambda: None  # the latest `Reduction`, while it lives
        self.traces: list[tuple[int, Trace]] = []
        for bc in (bc for bc in bcs if isinstance(bc, DirichletControl)):
            i = next(i for i, field in self.fields.items() if field is bc.control)
            self.traces.append((i, Trace(bc, self.fields[STATE].function_space, taken)))
            taken = taken | self.traces[-1][1].dofs
        self.free: Masks = {STATE: ~taken, ADJOINT: ~taken}
        self.supports = {
            i: Support(lagrangian.mass[i], lagrangian.probe.get(i), self.fields[ADJOINT])
            for i in lagrangian.controls
        }

    def start(self) -> Fields:
        """Return the starting point, its controls within their bounds. Its state is untouched."""
        for function in self.lagrangian.form.coefficients():
            function.x.scatter_forward()
        if anywhere(self.comm, [not np.isfinite(owned(f)).all() for f in self.fields.values()]):
            raise self.not_finite()
        self.read_conditions()
        for i, support in self.supports.items():
            self.free[i] = support.dofs([trace.reach for j, trace in self.traces if j == i])
        if not total(self.comm, [self.free[i].sum() for i in self.supports]):
            raise InputError(
                "F does not depend on any dof of the control: its factor in F is zero everywhere. "
                "Check the coefficient that multiplies it."
            )
        self.packing, x = Packing(self.free), self.values()
        if not self.limited:
            none = (np.broadcast_to(value, self.packing.size) for value in (-np.inf, np.inf, 0.0))
            self.nonsmooth = Nonsmooth(self.comm, *none)
            return x
        self.nonsmooth = Nonsmooth(self.comm, *(self.packing.join(f) for f in self.limit_fields()))
        x |= self.packing.split(self.nonsmooth.clip(self.packing.join(x)), x)
        self.assign({i: x[i] for i in self.supports})
        return x

    def limit_fields(self) -> list[Fields]:
        """The lower bounds, the upper bounds and the L1 prices of the controls' owned dofs."""
        lower, upper, price = {}, {}, {}
        for i, limits in self.limits.items():
            lower[i], upper[i] = limits.bounds(self.free[i])
            weight = limits.sparsity()
            price[i] = weight * self.supports[i].weights() if weight else np.zeros(len(lower[i]))
        return [lower, upper, price]

    def read_conditions(self) -> None:
        values = np.zeros(len(self.fields[STATE].x.array))
        for index, bc in enumerate(self.bcs):
            refresh(bc)
            bc.set(values)
            if anywhere(self.comm, ~np.isfinite(values)):
                raise InputError(f"bcs[{index}] has values that are not finite. Give finite ones.")
        self._data = values[: len(self._fixed)]

    def with_conditions(self, x: Fields) -> Array:
        """The state of x, with the Dirichlet data and the Dirichlet controls in place."""
        state = np.where(self._fixed, self._data, x[STATE])
        for i, trace in self.traces:
            state = np.where(trace.dofs, trace(x[i]), state)
        return state

    def values(self) -> Fields:
        return {i: owned(function).copy() for i, function in self.fields.items()}

    def assign(self, x: Fields) -> None:
        for i, values in x.items():
            assign(self.fields[i], values)

    def cost(self) -> float:
        """The value of J, which leaves out the L1 term."""
        return self.lagrangian.cost.scalar()

    def residual(self, i: int) -> Array:
        """The derivative of the Lagrangian in field i, zero where that has no unknown."""
        residual = self.unconstrained(i)
        for trace in (trace for j, trace in self.traces if j == i):
            residual = residual + trace.transposed(self.unconstrained(STATE))
        return finite(self.comm, np.where(self.free[i], residual, 0.0))

    def residuals(self) -> Fields:
        return {i: self.residual(i) for i in self.fields}

    def violations(self, x: Fields, residuals: Fields) -> Fields:
        """What is left of the controls' residuals by their bounds and their L1 term."""
        if not self.limited:
            return {}
        join = self.packing.join
        return self.packing.split(self.nonsmooth.violation(join(x), join(residuals)))

    def not_finite(self) -> InputError:
        names = dict.fromkeys(self.fields.values(), "The control")
        names |= {self.fields[STATE]: "The state", self.fields[ADJOINT]: "The adjoint"}
        return checks.not_finite(self.lagrangian.mesh, [self.lagrangian.form], names)

    def unconstrained(self, i: int) -> Array:
        """The derivative of the Lagrangian in every dof of field i."""
        kernel = self.lagrangian.gradient.get(i)
        return kernel.vector() if kernel else np.zeros(len(owned(self.fields[i])))
