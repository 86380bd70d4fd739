"""The Lagrangian `J + F(y, u; p)` and its first and second derivatives, compiled."""

from typing import Any

import ufl
from dolfinx import fem

from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, CONTROL, STATE
from fetiocp.problems.integrals import added, depends_on, derivative, has_kinks, prepared
from fetiocp.problems.kernels import compile_all
from fetiocp.problems.support import integrated, measures_of


class Lagrangian:
    """Everything that follows from the forms alone.

    Attributes:
        fields: The state, the adjoint and the controls, by their number.
        gradient: The kernel of each field's first-order condition. The adjoint's is F.
        hessian: The kernel of each block (i, j), i >= j, that is not zero.
        measures, mass: Where each control acts, and the kernel of its L2 product there.
        probe: For each control that F is linear in, the kernel that `Reach` takes.
        linear_state: Whether F is affine in the state.
        quadratic: Whether the Lagrangian is, which makes the problem linear-quadratic.
    """

    def __init__(
        self, F: ufl.Form, J: ufl.Form, state: fem.Function, controls: list[fem.Function]
    ) -> None:
        V = state.function_space
        self.mesh, adjoint = V.mesh, fem.Function(V, name="adjoint")
        self.fields = {STATE: state, ADJOINT: adjoint} | dict(enumerate(controls, CONTROL))
        self.controls = list(range(CONTROL, CONTROL + len(controls)))
        (test,) = F.arguments()
        self.F, self.J = prepared(self.mesh, ufl.replace(F, {test: ufl.TestFunction(V)}), J)
        if derivative(self.F, state) is None:
            raise InputError(
                "F does not depend on the state, so it is no equation for it. "
                "Write F with the Function that you pass as `state`."
            )
        action = ufl.replace(self.F, {ufl.TestFunction(V): adjoint})
        self.form = added(self.J, action)
        first = {
            i: self.F if i == ADJOINT else derivative(self.form, field)
            for i, field in self.fields.items()
        }
        second = {
            (i, j): derivative(first[i], self.fields[j]) for i in first for j in first if j <= i
        }
        unknowns = list(self.fields.values())
        self.linear_state = not (
            depends_on(second[ADJOINT, STATE], [state]) or has_kinks(self.F, [state])
        )
        self.quadratic = not has_kinks(self.form, unknowns) and not any(
            depends_on(form, unknowns) for form in second.values()
        )
        self.couples_cells = bool(self.form.integrals_by_type("interior_facet"))
        self.measures = {i: measures_of(self.F, self.fields[i]) for i in self.controls}
        forms: dict[Any, Any] = {"cost": self.J} | first | second
        for i in self.controls:
            U = self.fields[i].function_space
            if not self.measures[i]:
                which = "the control" if len(controls) == 1 else f"control[{i - CONTROL}]"
                raise InputError(
                    f"F does not depend on {which}, so that cannot steer the state. "
                    "Write F with the Function that you pass as `control`."
                )
            product = ufl.inner(ufl.TrialFunction(U), ufl.TestFunction(U))
            forms["mass", i] = integrated(product, self.measures[i])
            if not depends_on(second[i, ADJOINT], unknowns):
                forms["probe", i] = derivative(action, self.fields[i])
        kernels = compile_all(self.mesh, forms)
        self.mass = {i: kernels["mass", i] for i in self.controls}
        self.probe = {i: kernels["probe", i] for i in self.controls if ("probe", i) in kernels}
        self.cost = kernels["cost"]
        self.gradient = {i: kernels[i] for i in first if i in kernels}
        self.hessian = {key: kernels[key] for key in second if key in kernels}

    def is_cellwise(self, i: int) -> bool:
        """Whether each dof of field i is coupled only within one cell."""
        V = self.fields[i].function_space
        layout = V.dofmap.dof_layout
        inside = len(layout.entity_dofs(self.mesh.topology.dim, 0)) == layout.num_dofs
        return inside and not self.couples_cells and not V.ufl_element().is_real
