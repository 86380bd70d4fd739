"""Dirichlet conditions from numbers, tuples, UFL expressions, callables and Functions."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from fetiocp.compat import native
from fetiocp.errors import InputError
from fetiocp.meshes.values import Value
from fetiocp.parallel import Array, Indices, anywhere, together


class _Condition(fem.DirichletBC):
    """A DirichletBC that knows where its values come from."""

    inputs: tuple[fem.Constant | fem.Function, ...] = ()
    written: object = None
    update: Callable[[], None] | None = None


def refresh(bc: fem.DirichletBC) -> None:
    """Interpolate again a condition whose value is an expression of Constants or Functions.

    Compiles nothing, and does nothing to any other condition. Collective.
    """
    if isinstance(bc, _Condition) and bc.update is not None:
        bc.update()


def dependencies(bc: fem.DirichletBC) -> tuple[fem.Constant | fem.Function, ...]:
    """The user's Constants and Functions in the value of a `Domain.dirichlet` condition."""
    return bc.inputs if isinstance(bc, _Condition) else ()


def written_value(bc: fem.DirichletBC) -> object:
    """The value that the user gave to `Domain.dirichlet`, or None for another condition."""
    return bc.written if isinstance(bc, _Condition) else None


def dirichlet(mesh: Mesh, V: fem.FunctionSpace, value: object, facets: Indices) -> fem.DirichletBC:
    """The condition `value` on the dofs of `V` that lie on `facets`. Collective."""
    with together(mesh.comm):
        if not isinstance(V, fem.FunctionSpace):
            raise InputError(
                f"dirichlet(V, value, *groups) needs a function space first, "
                f"but got a {type(V).__name__}."
            )
        if native(V.mesh) is not native(mesh):
            raise InputError("The space is on another mesh. Make it on this Domain's mesh.")
        if isinstance(value, str):
            raise InputError(
                f"The Dirichlet value {value!r} is a name. "
                "The order is dirichlet(V, value, *groups)."
            )
    checked = Value(V, value, "The Dirichlet value")
    value = checked.given
    shared = isinstance(value, fem.Function) and _has_dofs_like(value.function_space, V)
    if V.ufl_element().is_mixed and not (checked.is_zero or shared):
        raise InputError(
            "A whole mixed space takes only 0 or a Function of that space as its Dirichlet "
            "value. Give each block V.sub(i) a condition of its own."
        )
    fdim = mesh.topology.dim - 1
    dofs = fem.locate_dofs_topological(V, fdim, facets)
    if not anywhere(mesh.comm, dofs.size):
        raise InputError(
            f"The space {V.ufl_element()} has no dofs on facets. Use a continuous space, "
            "or impose the condition weakly."
        )
    update = None
    if isinstance(value, np.ndarray | fem.Constant) and _takes_constants(V):
        given = value.value if isinstance(value, fem.Constant) else value
        _require_finite(mesh, given)
        plain = fem.dirichletbc(value, dofs, V)
    else:
        g: fem.Function = value if shared else fem.Function(V.collapse()[0] if V.component() else V)
        pairs = fem.locate_dofs_topological((V, g.function_space), fdim, facets)
        if shared:
            _require_finite(mesh, g.x.array[pairs[1]])
        elif not checked.is_zero:
            update = _interpolator(g, checked, pairs[1])
            update()
        same = native(g.function_space) is native(V)
        plain = fem.dirichletbc(g, dofs) if same else fem.dirichletbc(g, pairs, V)
    bc = _Condition(native(plain))
    bc.inputs, bc.written = checked.inputs, checked.written
    bc.update = update if checked.inputs else None
    return bc


def _takes_constants(V: fem.FunctionSpace) -> bool:
    """Whether DOLFINx can read the dof values straight from a Constant."""
    element = V.ufl_element()
    if element.is_mixed or element.is_symmetric or not V.element.interpolation_ident:
        return False
    return bool(V.dofmap.bs == np.prod(V.value_shape, dtype=int))


def _has_dofs_like(space: fem.FunctionSpace, V: fem.FunctionSpace) -> bool:
    alike = space.ufl_element() == V.ufl_element() and space.mesh is V.mesh
    return alike and not space.component()


def _require_finite(mesh: Mesh, values: Array) -> None:
    if anywhere(mesh.comm, ~np.isfinite(values)):
        raise InputError(
            "The Dirichlet value is not finite (NaN or infinity) on some of its facets. "
            "Look for a division by zero or a root of a negative number."
        )


def _interpolator(g: fem.Function, value: Value, dofs: Indices) -> Callable[[], None]:
    """A function that sets `g` to `value` at `dofs`, and to zero elsewhere."""
    V = g.function_space
    fixed = np.zeros(g.x.array.size, dtype=bool)
    fixed[dofs] = True
    touched = fixed.reshape(-1, V.dofmap.bs).any(axis=1)
    cells = np.flatnonzero(touched[V.dofmap.list].any(axis=1)).astype(np.int32)

    def update() -> None:
        value.put(g, cells)
        g.x.array[~fixed] = 0
        g.x.scatter_forward()
        _require_finite(V.mesh, g.x.array)

    return update
