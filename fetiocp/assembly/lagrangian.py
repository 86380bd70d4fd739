"""The Lagrangian `J + F(y, u; p)` and its first and second derivatives, compiled."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import ufl
from scipy.sparse.csgraph import connected_components

from fetiocp.assembly.constraints.terms import Constraints
from fetiocp.assembly.continuity import Link
from fetiocp.assembly.derivatives import Derivative, compile_together
from fetiocp.assembly.fields import Stack
from fetiocp.assembly.integrals import added, depends_on, has_kinks, is_polynomial, prepared
from fetiocp.assembly.support import mass_of, reach_of
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, CONTROL, STATE
from fetiocp.linalg.exchange import starts, unrolled
from fetiocp.meshes.lifting import is_twin
from fetiocp.parallel import Indices


class Lagrangian:
    """Everything that follows from the forms alone.

    Attributes:
        fields: The states, the adjoints and each control, by their number.
        F, J, form: The equation of each state, the cost, and the sum of all terms.
        penalized: J with the `constraints`' terms.
        gradient: Each field's first-order condition. The adjoint's is F.
        hessian: Each block (i, j), i >= j, that is not zero.
        without_adjoint: Those of them that need not vanish with the adjoint.
        parameters: The controls that stand for `Constant`s.
        reach, mass: Where each control acts, and its L2 product there.
        probe: For each control that F is linear in, the derivative that `Support` takes.
        regularization: The second derivative of J in each control, where that is constant.
        varying_regularization: The same, where it depends on that control alone.
        linear_state: Whether F is affine in the states.
        quadratic: Whether the Lagrangian is, which makes the problem linear-quadratic.
    """

    def __init__(
        self,
        F: Sequence[ufl.Form],
        J: ufl.Form | None,
        states: Stack,
        controls: Sequence[Stack],
        links: Sequence[Link] = (),
        footprints: Sequence[ufl.Form] = (),
        extras: Sequence[Stack] = (),
        sums: Sequence[ufl.Form] = (),
        constraints: Constraints | None = None,
    ) -> None:
        """The forms are in the fields' twins. `footprints` hold controls where they act outside F.

        `links` tie the states. `extras` are further fields, numbered after the controls. `sums`
        over points are further terms of the cost.
        """
        self.mesh, self.links, adjoints = states.mesh, links, states.like("adjoint")
        self.fields = {STATE: states, ADJOINT: adjoints}
        self.fields |= dict(enumerate([*controls, *extras], CONTROL))
        self.controls = list(range(CONTROL, CONTROL + len(controls)))
        unknowns = [twin for stack in (states, *controls) for twin in stack.twins]
        self.constraints = constraints or Constraints(self.mesh.comm)
        groups = F, [J], footprints, self.constraints.forms
        forms = iter(prepared(self.mesh, *itertools.chain(*groups), unknowns=unknowns))
        self.F, (J,), footprints, limited = ([next(forms) for _ in group] for group in groups)
        self.J = added(J, *sums)
        primal = {i: stack for i, stack in self.fields.items() if i != ADJOINT}
        self.penalized = added(self.J, *self.constraints.bind(primal, limited))
        self.parameters = [i for i in self.controls if self.fields[i].is_parameter]
        self.reach = {
            i: reach_of([*self.F, *footprints], self.fields[i].fields[0]) for i in self.controls
        }
        self._check_dependence()
        action = added(*map(_tested_with, self.F, adjoints.twins))
        self.form = added(self.penalized, action)
        self.couples_cells = bool(self.form.integrals_by_type("interior_facet"))
        in_cells = (each for each in footprints if each.integrals_by_type("cell"))
        self._differentiate(action, added(*in_cells))

    def _differentiate(self, action: ufl.Form, elsewhere: ufl.Form | None) -> None:
        """`elsewhere` holds the controls that act in cells outside F."""
        fields, states = self.fields, self.fields[STATE].twins
        self.unknowns = [twin for stack in fields.values() for twin in stack.twins]
        self.cost = Derivative.of(self.J)
        self.gradient = {
            i: Derivative((stack,), {(k,): form for k, form in enumerate(self.F)})
            if i == ADJOINT
            else Derivative.of(self.form).along(stack)
            for i, stack in fields.items()
        }
        second = {(i, j): self.gradient[i].along(fields[j]) for i in fields for j in range(i + 1)}
        self.hessian = {key: block for key, block in second.items() if block}
        self._check_smoothness(second, elsewhere)
        self.without_adjoint = {
            key: block
            for key, block in self.hessian.items()
            if ADJOINT in key or all(depends_on(self.penalized, fields[i].twins) for i in key)
        }
        self.linear_state = not (
            depends_on(second[ADJOINT, STATE], states) or has_kinks(added(*self.F), states)
        )
        self.quadratic = is_polynomial(self.form, self.hessian.values(), self.unknowns)

        self.mass: dict[int, Derivative] = {}
        self.probe: dict[int, Derivative] = {}
        self.regularization: dict[int, Derivative] = {}
        self.varying_regularization: dict[int, Derivative] = {}
        for i in self.controls:
            control = fields[i]
            self.mass[i] = mass_of(control, self.reach[i])
            probe = Derivative.of(action).along(control)
            linear = probe and not depends_on(second[i, ADJOINT], self.unknowns)
            if linear and not (control.is_parameter or depends_on(elsewhere, control.twins)):
                self.probe[i] = probe
            is_own = self.quadratic and not self.constraints
            curvature = second[i, i] if is_own else self.cost.along(control).along(control)
            others = [twin for twin in self.unknowns if twin is not control.twins[0]]
            if curvature and not depends_on(curvature, others):
                varies = depends_on(curvature, control.twins)
                (self.varying_regularization if varies else self.regularization)[i] = curvature
        tables = (self.gradient, self.hessian, self.mass, self.probe, self.regularization)
        rest = [each for table in (*tables, self.varying_regularization) for each in table.values()]
        compile_together(self.mesh, [self.cost, *rest])

    def _check_smoothness(
        self, second: dict[tuple[int, int], Derivative], elsewhere: ufl.Form | None
    ) -> None:
        for i in self.parameters:
            if not (second[i, ADJOINT] or depends_on(elsewhere, self.fields[i].twins)):
                raise InputError(
                    f"F holds control[{i - CONTROL}] only in a condition, so its derivative is "
                    "zero and no fit can move it. Smooth the step, as in tanh((x[0] - a) / width)."
                )

    def _check_dependence(self) -> None:
        states = self.fields[STATE].twins
        for k, state in enumerate(states):
            if not any(depends_on(form, [state]) for form in self.F):
                which = "the state" if len(states) == 1 else f"state[{k}]"
                raise InputError(
                    f"F does not depend on {which}, so it is no equation for it. "
                    "Write F with the Function that you pass as `state`."
                )
            if not depends_on(self.F[k], states):
                raise InputError(
                    f"F[{k}] depends on no state, so it is no equation for one. "
                    "Write it with the Functions that you pass as `state`."
                )
        for i in (i for i in self.controls if not self.reach[i]):
            which = "the control" if len(self.controls) == 1 else f"control[{i - CONTROL}]"
            raise InputError(
                f"F does not depend on {which}, so that cannot steer the state. Write F with the "
                "Function or Constant that you pass as `control`, or put a DirichletControl in "
                "`bcs`."
            )

    @property
    def is_plain(self) -> bool:
        """Whether there is one state, and neither an unknown nor any data is on a submesh."""
        return len(self.F) == 1 and not any(
            map(is_twin, [*self.unknowns, *self.form.coefficients()])
        )

    @functools.cached_property
    def groups(self) -> Indices:
        """A number for each state. States with different ones can be solved for one by one."""
        tied = [(a.state, b.state) for a, b in self.links]
        return _connected(len(self.F), [*self.hessian[ADJOINT, STATE].forms, *tied])

    @functools.cached_property
    def components(self) -> tuple[int, Indices] | None:
        """The number of the states' parts or components, and that of each owned dof.

        States that are tied as wholes count as one.
        """
        states, labels = self.fields[STATE], []
        wholes = [(a.state, b.state) for a, b in self.links if not a.path and not b.path]
        kinds = _connected(len(self.F), wholes)
        counts = np.zeros(kinds.max() + 1, int)
        counts[kinds] = [max(f.function_space.num_sub_spaces, 1) for f in states.functions]
        if counts.sum() < 2:
            return None
        for function, part, first in zip(states.functions, states.parts, starts(counts)[kinds]):
            V = function.function_space
            label = np.arange(len(function.x.array)) % V.dofmap.bs
            for k in range(V.num_sub_spaces if V.ufl_element().is_mixed else 0):
                label[unrolled(V.sub(k).dofmap.list.ravel(), V.sub(k).dofmap.bs)] = k
            labels.append((first + label[: part.stop - part.start]).astype(np.int16))
        return int(counts.sum()), np.concatenate(labels)

    @property
    def cellwise(self) -> list[int]:
        return [i for i in self.controls if self.is_cellwise(i)]

    def is_cellwise(self, i: int) -> bool:
        """Whether each dof of control i is coupled only within one cell."""
        (field,) = self.fields[i].fields
        layout = field.space.dofmap.dof_layout
        inside = len(layout.entity_dofs(self.mesh.topology.dim, 0)) == layout.num_dofs
        shared = self.couples_cells or field.on_facets or field.space.ufl_element().is_real
        return inside and not shared


def _connected(count: int, pairs: Sequence[tuple[int, ...]]) -> Indices:
    """A label for each of `count` things, which those that `pairs` connect share."""
    graph = np.zeros((count, count))
    for pair in pairs:
        graph[pair] = 1
    return connected_components(graph, directed=False)[1]


def _tested_with(equation: ufl.Form, adjoint: ufl.Coefficient) -> ufl.Form:
    return ufl.replace(equation, {equation.arguments()[0]: adjoint})
