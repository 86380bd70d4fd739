"""What `solve` does when it is given no method: it tries them in turn."""

import warnings
from collections.abc import Callable

from fetiocp.errors import ConvergenceError, FetiocpError, InputError, SingularError
from fetiocp.methods.choice import candidates
from fetiocp.methods.method import Infeasible, Method, NoState, NotConvex, Unsuited
from fetiocp.methods.relayed import relayed
from fetiocp.methods.space_time import TooLarge
from fetiocp.methods.trial import reduced_if_promising
from fetiocp.objectives.state import SingularState
from fetiocp.problems.formulation import Formulation, Snapshot
from fetiocp.results.record import Record
from fetiocp.results.result import Result

_NEAR = 1e-2  # the optimality of an iterate that is worth going on from
_NOT_UNIQUE = (
    "The optimality system is singular to working precision, so other controls may cost the same. "
    "A larger cost of the control makes the optimum unique."
)


def in_turn(
    problem: Formulation, attempt: Callable[[Method], Result], record: Record, start: Snapshot
) -> Result:
    """The result of the first method that succeeds, or else the error of the most tolerant.

    The problem stands at `start`, and goes back there after a failure.
    """
    # While this is held, the methods get the matrices that choosing them has assembled.
    _shared = None if problem.traits.steps else problem.system.undecomposed()
    methods, reference = candidates(problem)
    methods = [*reduced_if_promising(problem, methods[0]), *methods]
    first, methods[0] = methods[0], relayed(problem, methods)
    reference = methods[0] if first is reference else reference
    verdict: FetiocpError | None = None
    tried: list[str] = []
    for method in methods:
        if method.tears:  # it has matrices of its own
            _shared = None
        record.say(f"{'going on' if tried else 'solving'} with {method.name}")
        tried.append(method.name)
        try:
            result = attempt(method)
        except FetiocpError as error:
            if not _may_be_the_methods(error, method is reference):
                raise
            if isinstance(error, TooLarge):
                record.say(f"{error.reason}, so steps are recomputed where need be")
            if method is reference:
                verdict, left = error, problem.snapshot()
            if not _worth_going_on_from(error, problem):
                problem.restore(start)
        else:
            if isinstance(verdict, SingularError):
                warnings.warn(_NOT_UNIQUE, stacklevel=3)
            return result
    assert verdict is not None
    problem.restore(left)
    if others := sorted(set(tried) - {reference.name}):
        verdict.args = (f"{verdict} {' and '.join(others)} failed too.",)
    raise verdict


def _may_be_the_methods(error: FetiocpError, tolerant: bool) -> bool:
    """Whether another method might succeed. All need a state, and none a cost that is unbounded."""
    if isinstance(error, Infeasible):
        return False
    if isinstance(error, NotConvex | NoState | SingularState):
        return not tolerant
    return isinstance(error, SingularError | Unsuited) or not isinstance(error, InputError)


def _worth_going_on_from(error: FetiocpError, problem: Formulation) -> bool:
    """A nonlinear problem starts afresh, so that each method does as it would by itself."""
    result = error.result if isinstance(error, ConvergenceError) else None
    return problem.traits.quadratic and result is not None and result.optimality < _NEAR
