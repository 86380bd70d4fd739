"""The stationary optimal control problem."""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from fetiocp.assembly.handout import for_users
from fetiocp.assembly.integrals import depends_on
from fetiocp.assembly.lagrangian import Lagrangian
from fetiocp.assembly.observations import Observed
from fetiocp.decomposition.submesh import Submesh
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.problems import checks
from fetiocp.problems.constraints import Constraint, named
from fetiocp.problems.formulation import Formulated, Traits
from fetiocp.problems.functional import ReducedFunctional
from fetiocp.problems.observations import Observations
from fetiocp.problems.restriction import LocalProblem, restrict
from fetiocp.problems.sensors import Sensors
from fetiocp.problems.stationary import Stationary
from fetiocp.problems.steady import Control
from fetiocp.problems.unknowns import Unknowns


class Problem(Formulated):
    """Minimize `J` over the control, subject to `F = 0`. Collective; compiles the forms.

    Args:
        F: The state equation, as a residual with one test function, or a list of them.
        J: The cost, or None if the `observations` are all of it.
        state: The `Function` that F is an equation for, or a list with one for each equation.
        control: A `Function` or a `Constant`, or a list of them. A `Function`'s unknowns are the
            dofs that F depends on. A `Constant` may also be in Dirichlet values.
        bcs: Dirichlet conditions on the states, `DirichletControl`s and `Continuity`s. They
            are in one flat list, or in a list for each state.
        bounds: `(lower, upper)` on the control's dofs: numbers, `Constant`s, `Function`s or None.
            A list of pairs gives each control its own.
        sparsity: The weight of the control's L1 norm in the cost, or a list with one for each.
        observations: `Sensors`, whose misfits are added to the cost.
        constraints: `Constraint`s, which limit the state, expressions or integrals.

    States, controls and data may be on one mesh or on its submeshes.
    A solve reads the current values of the `Function`s and `Constant`s in the forms.
    """

    @checks.shallow_forms()
    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        J: ufl.Form | None = None,
        *,
        state: fem.Function | Sequence[fem.Function],
        control: Control | Sequence[Control],
        bcs: Sequence[object] = (),
        bounds: object = None,
        sparsity: object = 0.0,
        observations: Sequence[Sensors] = (),
        constraints: Sequence[Constraint] = (),
    ) -> None:
        states, controls = checks.unknowns(state, control)
        equations = checks.for_each_state("F", F, state)
        for (name, equation), function in zip(equations.items(), states):
            checks.residual(name, equation, function)
        sensors, costs = Observations(observations), {} if J is None else {"J": J}
        if costs or not sensors.sensors:
            checks.functional("J", J)
        if not (sensors.sensors or depends_on(J, [*states, *controls])):
            raise InputError(
                "J depends on neither the state nor the control, so there is nothing to minimize. "
                "Write it with the Functions that you pass as `state` and `control`."
            )
        self.F, self.J, self.state, self.control = F, J, state, control
        self.bcs = checks.conditions(bcs)
        self.observations = tuple(sensors.sensors)
        limited = named(constraints, is_transient=False)
        self.constraints = tuple(limited.values())
        unknowns = Unknowns(states, controls, equations | costs, self.bcs, sensors, limited)
        limits, observed = unknowns.limits(bounds, sparsity), list(map(Observed, unknowns.sensors))
        lagrangian = Lagrangian(
            [unknowns.residual(name, k) for k, name in enumerate(equations)],
            unknowns.functional("J"),
            unknowns.states,
            unknowns.controls,
            unknowns.conditions.links,
            unknowns.footprints,
            sums=[each.form for each in observed],
            constraints=unknowns.constraints(),
        )
        system = unknowns.system(lagrangian, limits, observed)
        traits = Traits(
            quadratic=system.quadratic,
            limited=system.limited,
            listed_states=checks.is_listed(state),
            listed_controls=checks.is_listed(control),
        )
        forms = [*(equations | costs).values()]
        self._formulation = Stationary(system, traits, forms, sensors, limited)

    @property
    def adjoint(self) -> fem.Function | list[fem.Function]:
        """The multiplier p of the Lagrangian `J + F(y, u; p)`, as the last solve left it."""
        adjoints = self._formulation.system.fields[ADJOINT].functions
        return adjoints if self._formulation.traits.listed_states else adjoints[0]

    @property
    def adjoint_form(self) -> ufl.Form | list[ufl.Form]:
        """The adjoint equation, as a residual in `adjoint` with one test function.

        That of a state on a submesh is written on the whole mesh, with the state's own dofs.
        """
        if self.observations or self.constraints:
            raise InputError(
                "The adjoint equation has point sources at the sensors, or the loads of the "
                "constraints, which no UFL form holds. problem.adjoint has its solution, and "
                "problem.reduced() the derivatives."
            )
        lagrangian = self._formulation.system.lagrangian
        equations = lagrangian.gradient[STATE].forms
        forms = [for_users(equations[index], lagrangian.mesh) for index in sorted(equations)]
        return forms if self._formulation.traits.listed_states else forms[0]

    def reduced(self) -> ReducedFunctional:
        """The cost as a function of the control alone, whatever the constraints. Collective."""
        return ReducedFunctional(self._formulation)

    def on(self, submesh: Submesh) -> LocalProblem:
        """The forms on one of a `Decomposition`'s submeshes, with copies of today's data."""
        return restrict(self._formulation.system, submesh, self._formulation.traits.listed_controls)
