"""A problem's forms, moved to a submesh."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.core.expr import Expr
from ufl.corealg.multifunction import MultiFunction

from fetiocp.assembly.handout import everywhere, with_rules_apart
from fetiocp.assembly.integrals import region_ids
from fetiocp.assembly.system import System
from fetiocp.compat import native
from fetiocp.decomposition.submesh import Submesh
from fetiocp.errors import InputError
from fetiocp.linalg.blocks import ADJOINT, STATE
from fetiocp.linalg.exchange import unrolled
from fetiocp.parallel import Indices


@dataclass(frozen=True)
class LocalProblem:
    """The problem on one submesh. Its interface is a free boundary, with no term on it.

    `F` is the state equation, `J` the cost and `adjoint_form` the adjoint equation, all in the
    `Function`s `state`, `control` and `adjoint`. `bcs` fixes the state where the parent's is fixed.
    """

    F: ufl.Form
    J: ufl.Form
    adjoint_form: ufl.Form
    state: fem.Function
    control: fem.Function | list[fem.Function]
    adjoint: fem.Function
    bcs: list[fem.DirichletBC]


class _Mover(MultiFunction):  # type: ignore[misc]
    """Replaces each terminal by its twin on the submesh."""

    def __init__(self, submesh: Submesh) -> None:
        super().__init__()
        self._submesh, self._twins = submesh, {}  # type: ignore[var-annotated]

    expr = MultiFunction.reuse_if_untouched

    def terminal(self, node: Expr) -> Expr:
        return node

    def geometric_quantity(self, node: Expr) -> Expr:
        return type(node)(self._submesh.ufl_domain())

    def argument(self, node: Expr) -> Expr:
        return ufl.Argument(self.space(node.ufl_function_space()), node.number())

    def constant(self, node: fem.Constant) -> Expr:
        return self._twins.setdefault(node, fem.Constant(self._submesh, node.value.copy()))

    def coefficient(self, node: fem.Function) -> Expr:
        if node not in self._twins:
            self._twins[node] = self.copy(node.function_space, node.x.array)
            self._twins[node].name = node.name
        return self._twins[node]

    def space(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        if native(V) not in self._twins:
            self._twins[native(V)] = fem.functionspace(self._submesh, V.ufl_element())
        return self._twins[native(V)]

    def copy(self, V: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
        source, twin = fem.Function(V), fem.Function(self.space(V))
        source.x.array[:] = values
        parents = self._submesh.parent_cells
        if V.element.needs_dof_transformations or not V.ufl_element().has_custom_quadrature:
            twin.interpolate(source, parents, np.arange(len(parents), dtype=np.int32))
        else:
            here, there = twin.function_space.dofmap, V.dofmap
            rows = unrolled(there.list[parents].ravel(), there.bs)
            twin.x.array[unrolled(here.list.ravel(), here.bs)] = values[rows]
        twin.x.scatter_forward()
        return twin


def _entities(submesh: Submesh, integral: ufl.Integral) -> Indices:
    """The integral's entities that lie in the submesh, in the submesh's numbers."""
    kind, parent, ids = integral.integral_type(), submesh.parent, region_ids(integral)
    if kind not in ("cell", "exterior_facet"):
        raise InputError(
            f"A form has {kind} integrals, which cannot be split over submeshes. "
            "Solve the problem with Direct()."
        )
    cells = parent.mesh.topology.index_map(parent.mesh.topology.dim)
    if ids:
        entities = np.concatenate([integral.subdomain_data()[i][1] for i in ids])
    else:
        entities = everywhere(parent.mesh, kind)
    entities = entities.reshape(-1, 1 if kind == "cell" else 2).astype(np.int32)
    inside = np.full(cells.size_local + cells.num_ghosts, -1)
    inside[submesh.parent_cells] = np.arange(len(submesh.parent_cells))
    entities[:, 0] = inside[entities[:, 0]]
    return entities[entities[:, 0] >= 0].ravel()


def restrict(system: System, submesh: Submesh, many: bool) -> LocalProblem:
    lagrangian = system.lagrangian
    if not isinstance(submesh, Submesh) or submesh.parent.mesh is not lagrangian.mesh:
        raise InputError(
            "This is not a submesh of the problem's mesh. "
            "Take it from decompose(domain, subdomains).submesh(i)."
        )
    if not system.lagrangian.is_plain:
        raise InputError(
            "This problem has several states, or fields on submeshes, so it is split already. "
            "`on` takes one state on one mesh."
        )
    if system.is_fit:
        raise InputError(
            "This problem has sensors or Constants as controls, which belong to no one submesh. "
            "Write it without them for `on`."
        )
    if system.constraints:
        raise InputError(
            "This problem has constraints, which no UFL form holds. Write it without them for `on`."
        )
    mover = _Mover(submesh)

    def moved(form: ufl.Form) -> ufl.Form:
        integrals = []
        for integral in form.integrals():
            entities = _entities(submesh, integral)
            kind = integral.integral_type()
            whole = kind == "cell" and not region_ids(integral)
            integrals.append(
                map_integrand_dags(mover, integral).reconstruct(
                    domain=submesh.ufl_domain(),
                    subdomain_id="everywhere" if whole else submesh.region(kind, entities),
                    subdomain_data=submesh.regions[kind],
                )
            )
        return with_rules_apart(ufl.Form(integrals), submesh)

    state = system.fields[STATE].function
    marks, data = la.vector(state.x.index_map, state.x.block_size), state.copy()
    marks.array[: len(system.free[STATE])] = ~system.free[STATE]
    marks.scatter_forward()
    for bc in system.conditions.bcs:
        bc.set(data.x.array)
    data.x.scatter_forward()
    fixed = np.flatnonzero(mover.copy(state.function_space, marks.array).x.array > 0.5)
    controls = [mover.coefficient(system.fields[i].function) for i in lagrangian.controls]
    return LocalProblem(
        F=moved(lagrangian.F[0]),
        J=moved(lagrangian.J),
        adjoint_form=moved(lagrangian.gradient[STATE].forms[0,]),
        state=mover.coefficient(state),
        control=controls if many else controls[0],
        adjoint=mover.coefficient(system.fields[ADJOINT].function),
        bcs=_conditions(mover.copy(state.function_space, data.x.array), fixed.astype(np.int32)),
    )


def _conditions(data: fem.Function, fixed: Indices) -> list[fem.DirichletBC]:
    """Conditions that hold `data` on the dofs `fixed`: one for each component."""
    V = data.function_space
    width = V.dofmap.bs
    if width == 1:
        return [fem.dirichletbc(data, fixed)]
    bcs = []
    for k in range(width):
        space, (dofs,) = V.sub(k).collapse()
        part = fem.Function(space)
        part.x.array[:] = data.x.array[dofs]
        chosen = np.flatnonzero(np.isin(dofs, fixed)).astype(np.int32)
        bcs.append(fem.dirichletbc(part, [np.asarray(dofs, np.int32)[chosen], chosen], V.sub(k)))
    return bcs
