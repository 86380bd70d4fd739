"""Checks of what the user gives to a problem. Every rank reaches the same verdict."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fetiocp.errors import InputError
from fetiocp.parallel import anywhere


def describe(thing: object) -> str:
    if isinstance(thing, ufl.Form):
        return f"a form with {len(thing.arguments())} test or trial function(s)"
    if isinstance(thing, ufl.core.expr.Expr) and not isinstance(thing, fem.Function):
        return f"an expression of shape {thing.ufl_shape} without a measure"
    return f"a {type(thing).__name__}"


def unknowns(state: Any, control: Any) -> list[fem.Function]:
    """Check the state and the controls, and return the controls as a list."""
    controls = list(control) if isinstance(control, list | tuple) else [control]
    if not controls:
        raise InputError("control is an empty list. Give at least one Function.")
    for role, field in [("state", state), *(("control", u) for u in controls)]:
        if not isinstance(field, fem.Function):
            raise InputError(f"The {role} is {describe(field)}. Give a dolfinx.fem.Function.")
        if field.function_space.component():
            raise InputError(f"The {role} is part of a mixed Function. Give a whole Function.")
        if field.x.array.dtype != np.float64:
            raise InputError(f"The {role} holds {field.x.array.dtype}. Use real float64 values.")
        if field.function_space.mesh is not state.function_space.mesh:
            raise InputError(
                "A control lives on another mesh than the state. Define it on the state's mesh: "
                "a control that appears only under dx(region) or ds(boundary) acts only there."
            )
    if len({state, *controls}) <= len(controls):
        raise InputError("One Function is given twice as state or control. Give each its own.")
    return controls


def residual(name: str, form: Any, state: fem.Function) -> None:
    """Check that a form is a residual for the state."""
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
        raise InputError(
            f"{name} is {describe(form)}, not a residual. Write it with one TestFunction, and with "
            "the state Function where a TrialFunction would stand."
        )
    tested, V = form.arguments()[0].ufl_function_space(), state.function_space
    if tested.ufl_element() != V.ufl_element() or tested.ufl_domain() != V.ufl_domain():
        raise InputError(
            f"The test function of {name} is not from the state's space. "
            "Use TestFunction(state.function_space)."
        )
    _integrands(name, form, V.mesh)


def functional(name: str, form: Any, mesh: Mesh) -> None:
    if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
        raise InputError(
            f"{name} is {describe(form)}, not a scalar cost. Write an integral without test or "
            "trial functions, as in 0.5 * inner(y - target, y - target) * dx."
        )
    _integrands(name, form, mesh)


def _integrands(name: str, form: ufl.Form, mesh: Mesh) -> None:
    for integral in form.integrals():
        if ufl.algorithms.extract_arguments(integral) != list(form.arguments()):
            raise InputError(f"A term of {name} lacks the test function. Multiply it by one.")
    if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
        raise InputError(
            f"{name} holds data or a measure from another mesh than the state's. "
            "Interpolate the data onto the state's mesh."
        )
    for item in (*form.coefficients(), *form.constants()):
        if not isinstance(item, fem.Function | fem.Constant):
            raise InputError(
                f"{name} holds a bare UFL {type(item).__name__}, which has no values. "
                "Use dolfinx.fem.Function and dolfinx.fem.Constant."
            )
        if item.dtype != np.float64:
            raise InputError(f"{name} holds {item.dtype} data. Use real float64 values.")


def conditions(bcs: Any, state: fem.Function, kinds: tuple[type, ...]) -> list[Any]:
    """Check the boundary conditions, and return them as a list."""
    listed = list(bcs) if isinstance(bcs, Sequence) else [] if bcs is None else [bcs]
    space = state.function_space._cpp_object
    for index, bc in enumerate(listed):
        if not isinstance(bc, kinds):
            raise InputError(
                f"bcs[{index}] is {describe(bc)}. Make it with domain.dirichlet or fem.dirichletbc."
            )
        if isinstance(bc, fem.DirichletBC) and not space.contains(bc.function_space):
            raise InputError(
                f"bcs[{index}] is a boundary condition on another space than the state's. "
                "Build it on state.function_space, or on a sub-space of it."
            )
    return listed


def not_finite(mesh: Mesh, forms: Sequence[ufl.Form | None], names: dict[Any, str]) -> InputError:
    """The error for forms that give NaN or infinity. It names the cause if it can. Collective."""
    present = [form for form in forms if form is not None]
    items = [item for form in present for item in (*form.coefficients(), *form.constants())]
    for item in items:
        is_function = isinstance(item, fem.Function)
        if anywhere(mesh.comm, ~np.isfinite(item.x.array if is_function else item.value)):
            name = f"The Function {item.name!r}" if is_function else f"A Constant ({item.value})"
            return InputError(
                f"{names.get(item, name)} holds values that are not finite (NaN or infinity). "
                "Give it finite values."
            )
    return InputError(
        "The forms give values that are not finite (NaN or infinity) at the starting point. Look "
        "for a division by zero, or a root or logarithm of a negative number, and start the state "
        "and the control where the forms are defined."
    )
