"""A problem's states and controls as fields on one mesh, with their conditions and limits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fetiocp.assembly.conditions import Conditions, Imposed
from fetiocp.assembly.constraints.terms import Constraints
from fetiocp.assembly.continuity import tied
from fetiocp.assembly.data import condition_inputs, terminals
from fetiocp.assembly.derivatives import Derivative
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.lagrangian import Lagrangian
from fetiocp.assembly.lifted_forms import Lifter, common_mesh
from fetiocp.assembly.limits import Limits, limits_of
from fetiocp.assembly.observations import Observed
from fetiocp.assembly.scheme import Step
from fetiocp.assembly.system import System
from fetiocp.errors import InputError
from fetiocp.meshes.conditions import written_value
from fetiocp.problems import inputs
from fetiocp.problems.conditions import sorted_conditions
from fetiocp.problems.constraints import Constraint, written_in
from fetiocp.problems.limited import covered, placed
from fetiocp.problems.observations import Observations
from fetiocp.problems.steady import Control


class Unknowns:
    """What `Problem` and `TransientProblem` have in common. Collective.

    `forms` are all that the user wrote, by the names that errors give them, and `others` are
    further expressions that must be on the problem's mesh.

    Attributes:
        footprints: Forms that hold each control where it acts outside F.
    """

    def __init__(
        self,
        states: list[fem.Function],
        controls: list[Control],
        forms: Mapping[str, ufl.Form],
        bcs: Sequence[object],
        observations: Observations,
        constraints: dict[str, Constraint],
        others: Mapping[str, Expr] | None = None,
    ) -> None:
        self._forms, self._given = forms, [*states, *controls]
        self._constraints, limited = constraints, written_in(constraints)
        self.written = {**forms, **observations.expressions, **limited}
        places = {f"{name}.where": covered(each, states[0]) for name, each in constraints.items()}
        fields = {
            f"unknown {k}": f for k, f in enumerate(self._given) if isinstance(f, fem.Function)
        }
        things = fields | self.written | places | {**(others or {})}
        mesh = common_mesh(states[0].function_space.mesh, things)
        lifter = self.lifter = Lifter(mesh)
        untied = Stack([lifter.field(state) for state in states])
        self.controls = [
            Stack([lifter.parameter(u) if isinstance(u, fem.Constant) else lifter.field(u)])
            for u in controls
        ]
        self.conditions = sorted_conditions(bcs, untied, self.controls)
        inputs.check_forms(mesh.comm, self.written, self._given)
        inputs.check_conditions(self.conditions.imposed, states, controls)
        self.conditions.imposed[:] = map(self._with_expression, self.conditions.imposed)
        self.states = tied(untied, self.conditions.links)
        self.sensors = observations.placed(lifter)
        for name, expression in observations.expressions.items():
            if not {*self._given} & {*terminals(expression)}:
                raise InputError(
                    f"{name} reads neither a state nor a control, so no fit can change it. Write "
                    "its expression with the Function that you pass as `state`."
                )
        read = terminals([each.expression for each in self.conditions.imposed])
        read += terminals([each.expression for each in self.sensors])
        held = set(terminals([each.what for each in constraints.values()]))
        read += [stack.twins[0] for u, stack in zip(controls, self.controls) if u in held]
        parameters = [stack.twins[0] for stack in self.controls if stack.is_parameter]
        self.footprints = self.conditions.footprints + [
            ufl.inner(p, p) * ufl.dx(mesh) for p in parameters if p in set(read)
        ]

    def _with_expression(self, condition: Imposed) -> Imposed:
        """The same with its value in the twins, if that holds a parameter."""
        comm, read = self.lifter.mesh.comm, condition_inputs(condition.bc)
        held = [
            u for u in self._given if isinstance(u, fem.Constant) and inputs.shares(comm, read, [u])
        ]
        if not held:
            return condition
        value = held[0] if (written := written_value(condition.bc)) is None else written
        return replace(condition, expression=self.lifter.expression(condition.name, value)[0])

    def functional(self, name: str) -> ufl.Form | None:
        """The form of this name, in the fields' twins."""
        return self.lifter.form(name, self._forms[name]) if name in self._forms else None

    def residual(self, name: str, k: int) -> ufl.Form | None:
        """The same for an equation, with the test function of the very space of state k."""
        if (form := self._forms.get(name)) is None:
            return None
        test = ufl.TestFunction(self.states.functions[k].function_space)
        return self.lifter.form(name, ufl.replace(form, {form.arguments()[0]: test}))

    def constraints(self, step: Step | None = None) -> Constraints:
        return placed(self._constraints, self.lifter, self.states, self._given, step)

    def system(
        self,
        lagrangian: Lagrangian,
        limits: list[Limits],
        observed: Sequence[Observed],
        final_slope: Derivative | None = None,
    ) -> System:
        found = self.conditions
        conditions = Conditions(lagrangian.fields, found.imposed, found.steered)
        return System(lagrangian, conditions, limits, observed, final_slope)

    def limits(
        self, bounds: object, sparsity: object, timed: Sequence[Control] = ()
    ) -> list[Limits]:
        inputs.check_limits(bounds, sparsity, self._given, timed)
        return limits_of([stack.function for stack in self.controls], bounds, sparsity)
