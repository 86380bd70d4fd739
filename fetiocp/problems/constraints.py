"""Limits on the state, on expressions and on integrals, as users write them."""

from numbers import Real

import numpy as np
import ufl
from ufl.core.expr import Expr
from ufl.measure import MeasureSum

from fetiocp.assembly.data import describe
from fetiocp.errors import InputError
from fetiocp.options import choice
from fetiocp.problems import checks
from fetiocp.problems.sampling import checked_expression

type Limit = float | Expr | None


class Constraint:
    """`lower <= what <= upper`, for the `constraints` of a `Problem` or a `TransientProblem`.

    Args:
        what: A form, to limit an integral. A scalar state, or a component of a state, which is
            limited at its nodes. Or any other scalar expression, which is limited at the midpoints
            of the cells, or of the facets of a boundary.
        lower, upper: Numbers or `Constant`s, and for a pointwise limit also `Function`s or
            expressions in the data. Equal limits make an equality. Each solve reads them anew.
        where: A measure, such as `domain.dx("chip")`, that narrows a pointwise limit.
        when: In a transient problem, "always" for the end of each step, "end" for that of the
            last, or "total" for the integral over time.
    """

    def __init__(
        self,
        what: ufl.Form | Expr,
        *,
        lower: Limit = None,
        upper: Limit = None,
        where: ufl.Measure | None = None,
        when: str = "always",
    ) -> None:
        self.when = choice("when", when, "always", "end", "total")
        if isinstance(what, ufl.Form):
            checks.functional("What a Constraint limits", what)
        elif _scalar("What a Constraint limits", what) is None:
            raise InputError(
                f"A Constraint is given {describe(what)} to limit. Give a form such as u * dx, the "
                "state, or a scalar expression."
            )
        if where is not None and isinstance(what, ufl.Form):
            raise InputError("where= narrows a pointwise limit. Give an integral its own measure.")
        if not isinstance(where, ufl.Measure | MeasureSum | None):
            raise InputError(f'where is {describe(where)}. Give a measure, as domain.dx("chip").')
        if lower is None and upper is None:
            raise InputError("This Constraint has no limit. Give lower=, upper= or both.")
        self.what, self.where = what, where
        self.lower, self.upper = _limit("lower", lower, what), _limit("upper", upper, what)
        if (
            isinstance(self.lower, Real)
            and isinstance(self.upper, Real)
            and self.lower > self.upper
        ):
            raise InputError(
                f"The limits of a Constraint are crossed: lower={lower} exceeds upper={upper}, so "
                "nothing meets both. Check which is which."
            )

    def __repr__(self) -> str:
        kind = "an integral" if isinstance(self.what, ufl.Form) else "an expression"
        return f"<Constraint on {kind}: lower={self.lower}, upper={self.upper}, {self.when}>"


def _scalar(name: str, given: object) -> Expr | None:
    """An expression, which must be a scalar, or None for anything else."""
    if not isinstance(given, Expr):
        return None
    if given.ufl_shape:
        raise InputError(
            f"{name} has the shape {given.ufl_shape}, where a scalar is needed. Give a Constraint "
            "for each component, such as y[0], or limit a norm, such as inner(y, y)."
        )
    return checked_expression(given)[1] if ufl.domain.extract_domains(given) else given


def _limit(name: str, given: object, what: ufl.Form | Expr) -> Limit:
    if given is None:
        return None
    if isinstance(given, Real | ufl.classes.RealValue | ufl.classes.Zero) or (
        isinstance(given, np.ndarray) and not given.ndim
    ):
        if np.isnan(value := float(given)):
            raise InputError(f"{name} is NaN. Give a number, or None for no limit.")
        return value
    if (expression := _scalar(name, given)) is None:
        raise InputError(
            f"{name} is {describe(given)}, where a scalar is needed. Give a number, a Constant or "
            "a Function, and a Constraint for each component."
        )
    varying = ufl.classes.Coefficient, ufl.classes.GeometricQuantity
    if isinstance(what, ufl.Form) and ufl.algorithms.extract_type(expression, varying):
        raise InputError(
            f"{name} varies in space, but an integral is one number. Give a number or a Constant."
        )
    return expression


def named(given: object, is_transient: bool) -> dict[str, Constraint]:
    """A problem's constraints, by the names that errors give them."""
    found = {}
    for k, each in enumerate(checks.conditions(given)):
        if not isinstance(each, Constraint):
            raise InputError(
                f"constraints[{k}] is {describe(each)}. Give oc.Constraint(what, upper=...)."
            )
        if each.when != "always" and not is_transient:
            raise InputError(
                f"constraints[{k}] has when={each.when!r}, and the problem is stationary. Leave "
                "that out, or use a TransientProblem."
            )
        found[f"constraints[{k}]"] = each
    return found


def written_in(constraints: dict[str, Constraint]) -> dict[str, ufl.Form | Expr]:
    """What is limited, and the limits that are no plain numbers."""
    things = {name: each.what for name, each in constraints.items()}
    for name, each in constraints.items():
        limits = {f"{name}.lower": each.lower, f"{name}.upper": each.upper}
        things |= {key: limit for key, limit in limits.items() if isinstance(limit, Expr)}
    return things
