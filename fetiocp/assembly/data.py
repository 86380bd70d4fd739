"""The `Function`s and `Constant`s that a problem reads, and what errors call them."""

from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from fetiocp.errors import InputError
from fetiocp.meshes import dependencies
from fetiocp.parallel import Array, anywhere


def describe(thing: object) -> str:
    if isinstance(thing, ufl.Form):
        return f"a form with {len(thing.arguments())} test or trial function(s)"
    if isinstance(thing, ufl.core.expr.Expr) and not isinstance(thing, fem.Function):
        return f"an expression of shape {thing.ufl_shape} without a measure"
    return f"a {type(thing).__name__}"


def storage(item: fem.Function | fem.Constant) -> Array:
    """The array behind a `Function` or a `Constant`, or behind their C++ objects."""
    return item.x.array if hasattr(item, "x") else item.value


def terminals(thing: object) -> list[fem.Function | fem.Constant]:
    """The `Function`s and `Constant`s in a form or an expression, or in a list of such things."""
    if isinstance(thing, tuple | list):
        return [item for part in thing for item in terminals(part)]
    if not isinstance(thing, ufl.Form | ufl.core.expr.Expr):
        return []
    analysis = ufl.algorithms.analysis
    return [*analysis.extract_coefficients(thing), *analysis.extract_constants(thing)]


def condition_inputs(bc: fem.DirichletBC) -> list[Array]:
    return [storage(item) for item in dependencies(bc) or [bc.g]]


def not_finite(
    mesh: Mesh, forms: Sequence[ufl.Form], names: Mapping[fem.Function, str]
) -> InputError:
    """The error for forms that give NaN or infinity. It names the cause if it can. Collective."""
    for item in terminals(list(forms)):
        if anywhere(mesh.comm, ~np.isfinite(storage(item))):
            is_function = isinstance(item, fem.Function)
            name = f"The Function {item.name!r}" if is_function else f"A Constant ({item.value})"
            return InputError(
                f"{names.get(item, name)} holds values that are not finite (NaN or infinity). "
                "Give it finite values."
            )
    return InputError(
        "The forms give values that are not finite (NaN or infinity) at the starting point, or "
        "what a sensor reads or a constraint limits does. Look for a division by zero, a logarithm "
        "of a negative number, or a root of zero, as in a norm. Start the state and the control "
        "where those and their derivatives are defined."
    )
