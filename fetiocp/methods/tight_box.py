"""Finds out whether a control will end almost wholly on its bounds, for the default's choice.

The gradient's sign then all but gives the active set, and leaves CG few unknowns. So on a small
mesh `Reduced` needs little more than the state operator's factors. A method in all fields starts
without that gradient, and pays for several sets.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from fetiocp.errors import FetiocpError
from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.rough import RoughOperator
from fetiocp.methods.method import Method
from fetiocp.methods.reduced import Reduced
from fetiocp.objectives.continuation import NO_STATE
from fetiocp.objectives.objective import Objective
from fetiocp.objectives.reduction import Reduction, solvers_of
from fetiocp.parallel import anywhere, dot, total
from fetiocp.problems.formulation import Formulation

_SMALL = {2: 6000, 3: 4500}  # state dofs by dimension, up to which factors are worth a trial
_SMALL_VECTOR = {2: 12_000, 3: 4500}
_SMALL_STEERED = {2: 60_000, 3: 4500}  # for a vector's Dirichlet control, whose sets are dear
_SMALL_IF_PROMISING = {2: 20_000, 3: 4500}  # for a scalar, if rough solves have spoken for them
_TINY = {2: 2000, 3: 1000}
_ROUGH_ITERATIONS = 200  # of CG, which cost about as much as factors
_RTOL, _STEPS = 1e-10, 30


@contextlib.contextmanager
def reduced_if_tight(problem: Formulation, first: Method) -> Iterator[list[Method]]:
    """What is to go before `first`. The trial's matrices are kept for the while. Collective."""
    if not _may_be_tight(problem, first):
        yield []
        return
    _kept = problem.system.undecomposed()  # which is shared only while something holds it
    yield [Reduced(rtol=_RTOL, max_iterations=_STEPS)] * _is_tight(problem)


def _may_be_tight(problem: Formulation, first: Method) -> bool:
    """A problem that keeps another method's factors or cycle stays with that method."""
    if not problem.traits.limited or problem.traits.steps or problem.constraints:
        return False
    if isinstance(first, Reduced) or problem.keeps_other_than(Reduced):
        return False
    is_plain = problem.traits.quadratic and not _is_vector(problem)
    return _is_small(problem) or (is_plain and _is_within(_SMALL_IF_PROMISING, problem))


def _is_tight(problem: Formulation) -> bool:
    """Rough solves miss some of the curvature, so only their no is final.

    They are no cheaper than factors for a vector in 2D.
    """
    guess = None
    if not _is_vector(problem) or problem.system.mesh.topology.dim == 3:
        guess = _trial(problem, _rough_objective)
    is_worth_factors = _is_small(problem) if guess is None else guess
    return is_worth_factors and bool(_trial(problem, Reduced().objective_of))


def _trial(problem: Formulation, objective_of: Callable[[Formulation], Objective]) -> bool | None:
    """None if it fails, which is for the methods to report. It leaves the fields as they were."""
    start, is_tight = problem.snapshot(), None
    with contextlib.suppress(FetiocpError, *NO_STATE):
        objective = objective_of(problem)
        terms = objective.nonsmooth
        is_boxed = not anywhere(problem.comm, np.isinf(terms.upper - terms.lower))
        is_tight = is_boxed and _descent(objective) > _least_descent(problem)
    problem.restore(start)
    return is_tight


def _rough_objective(problem: Formulation) -> Objective:
    system, assembler = problem.system, problem.system.undecomposed()
    operator = RoughOperator(assembler.scatters[STATE], _ROUGH_ITERATIONS)
    return Reduction(system, solvers_of(system, assembler, operator))


def _descent(objective: Objective) -> float:
    """Where the cost's model is lowest on the line to the box's downhill corner, which is at 1."""
    x, terms = objective.x, objective.nonsmooth
    with objective.roughly(), objective.using(exact=False):
        objective.move(x, persist=False)
        gradient = objective.gradient()
        pulled = np.where(abs(gradient) > terms.price, np.copysign(np.inf, -gradient), 0.0)
        corner = terms.clip(pulled)
        curvature = float(objective.curvatures((corner - x)[:, None])[0, 0])
    gain = dot(objective.comm, gradient, x - corner) + terms.cost(x) - terms.cost(corner)
    return gain / curvature if curvature > 0 else 0.0


def _least_descent(problem: Formulation) -> float:
    """The `_descent` from which `Reduced` was measured to be the fastest."""
    if _is_vector(problem) and problem.traits.quadratic and _is_within(_SMALL_VECTOR, problem):
        return 0.8
    if _is_within(_TINY, problem):
        return 1.0
    return 1.4 if problem.traits.quadratic else 1.6


def _is_small(problem: Formulation) -> bool:
    if not _is_vector(problem):
        return _is_within(_SMALL, problem)
    is_steered = problem.system.conditions.steered and problem.traits.quadratic
    return _is_within(_SMALL_STEERED if is_steered else _SMALL_VECTOR, problem)


def _is_vector(problem: Formulation) -> bool:
    return any(state.ufl_shape for state in problem.system.fields[STATE].functions)


def _is_within(limits: dict[int, int], problem: Formulation) -> bool:
    size = total(problem.comm, len(problem.system.free[STATE]))
    return size <= limits.get(problem.system.mesh.topology.dim, 0)
