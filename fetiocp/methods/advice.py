"""Puts what stops a method in the user's terms, and advises only what takes the problem."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from fetiocp.assembly.data import not_finite
from fetiocp.assembly.finite import NotFinite
from fetiocp.errors import SingularError
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.methods.choice import candidates
from fetiocp.methods.method import NotConvex
from fetiocp.objectives.state import SingularState
from fetiocp.problems.formulation import Formulation
from fetiocp.results.result import Result, parameters_of

_INSEPARABLE = 1 - 1e-7  # a correlation


def other_methods(problem: Formulation, failed: str) -> str:
    """A sentence on the most tolerant method that is left, or nothing if there is none."""
    methods, reference = candidates(problem)
    others = [method for method in (reference, *methods) if method.name != failed]
    if not others:
        return ""
    name = others[0].name
    return f"{name} also takes this problem, and solve tries all that do if you give no method."


def warn_of_undetermined(result: Result) -> None:
    """Of parameters with infinite errors, and of those that are all but perfectly correlated."""
    if result.correlations is None:
        return
    entries = [entry for entry in parameters_of(result) if entry.error is not None]
    names = [entry.name for entry in entries if entry.is_undetermined]
    if not any(entry.value.ndim for entry in entries):
        tied = (abs(result.correlations) > _INSEPARABLE).sum(axis=1) > 1
        names = [
            entry.name for entry, is_tied in zip(entries, tied) if is_tied or entry.name in names
        ]
    if names:
        together = f"tell {', '.join(names[:-1])} and {names[-1]} apart"
        warnings.warn(
            f"The data cannot {together if names[1:] else f'determine {names[0]}'}: other values "
            "fit about as well. Add readings of another kind, or hold a parameter fixed.",
            stacklevel=2,
        )


@contextmanager
def explained(problem: Formulation | None, named: str = "", untorn: str = "") -> Iterator[None]:
    """`named` is the method that the user chose, if any, who then has others left to try.

    For a method that factorizes subdomains, `untorn` is the choice that does not.
    """
    try:
        yield
    except (SingularError, SingularState) as error:
        if untorn:
            raise SingularError(
                "The solver for the subdomains met a matrix that is singular to its precision. It "
                f"does not search for pivots, so the problem itself may be sound. {untorn} solves "
                "it, or tells what is wrong with it."
            ) from None
        if isinstance(error, SingularError):
            others = other_methods(problem, named) if problem and named else ""
            raise SingularError(
                "The optimality system is singular to working precision, so there is no unique "
                "optimum. Check that the boundary conditions fix the state, and that each control "
                f"has a cost. {others}".rstrip()
            ) from None
        if named and problem and not problem.traits.steps and problem.traits.quadratic:
            raise SingularState(
                f"{error} If only the cost fixes the state, as in a pure Neumann problem, use "
                "Direct()."
            ) from None
        raise
    except NegativeCurvature:
        raise NotConvex(
            "J is not convex in the control, so its stationary point is no minimum. Check the "
            "signs of its terms, give the control cost a larger weight, or bound the control."
        ) from None
    except NotFinite:
        raise (problem.not_finite() if problem else not_finite(None, [], {})) from None
