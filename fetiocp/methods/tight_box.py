"""Finds out whether a control will end almost wholly on its bounds, for the default's choice.

The gradient's sign then all but gives the active set, and leaves CG few unknowns. So `Reduced`
needs little more than the state operator's factors. A method in all fields starts without that
gradient, and pays for several sets.

A small problem is tried with those factors beforehand. For a larger one they would add too much to
a solve with loose bounds, so the trial waits until the other method's first set speaks for it.
"""

import contextlib

import numpy as np

from fetiocp.errors import FetiocpError
from fetiocp.linalg.blocks import STATE
from fetiocp.methods.method import Method
from fetiocp.methods.reduced import Reduced
from fetiocp.objectives.continuation import NO_STATE
from fetiocp.objectives.objective import Objective
from fetiocp.parallel import anywhere, dot, total
from fetiocp.problems.formulation import Formulation

_SMALL = {2: 6000, 3: 4500}  # state dofs, up to which its factors add under half to a solve
_SMALL_IF_HARD = {2: 12_000, 3: 4500}  # the same for a nonlinear problem, or a vector's
_MODERATE = {2: 30_000, 3: 8000}  # and up to which they cost less than a few sets
_TIGHT, _TIGHT_IF_NONLINEAR = 1.25, 1.6  # the `_descent` from which Reduced is the faster
_OUTSIDE = 0.6  # the part of the unknowns that leave a tight box when they are free
_RTOL, _STEPS = 1e-10, 30


class BoxIsTight(Exception):
    """Stops a method in all fields, for its `successor`."""

    def __init__(self, successor: Method) -> None:
        self.successor = successor


class _ReducedIfConvex(Reduced):
    """Follows a method that has found the cost convex. To look again could double its time."""

    name, _checks_convexity = "Reduced", False


def may_be_tight(problem: Formulation, first: Method) -> bool:
    """A problem that keeps another method's factors or cycle stays with that method."""
    is_open = problem.traits.limited and not (problem.traits.steps or problem.constraints)
    return is_open and not (isinstance(first, Reduced) or problem.keeps_other_than(Reduced))


def first_if_tight(problem: Formulation) -> list[Method]:
    """`Reduced`, if the problem is small and its trial says so. Collective."""
    is_tight = _is_small(problem) and _passes_trial(problem)
    return [Reduced(rtol=_RTOL, max_iterations=_STEPS)] * is_tight


def check_first_set(problem: Formulation, row: dict[str, float]) -> None:
    """Raise `BoxIsTight` if this first row of a method's history shows that. Collective."""
    if not (problem.traits.quadratic and "faults" in row and _boxes_all(problem)):
        return
    outside = row["faults"] - row["active"]  # at least
    if outside <= _OUTSIDE * total(problem.comm, len(problem.system.nonsmooth.lower)):
        return
    if _is_small(problem) or (_is_within(_MODERATE, problem) and _passes_trial(problem)):
        raise BoxIsTight(_ReducedIfConvex(rtol=_RTOL, max_iterations=_STEPS))


def _is_small(problem: Formulation) -> bool:
    is_scalar = not any(state.ufl_shape for state in problem.system.fields[STATE].functions)
    return _is_within(_SMALL if is_scalar and problem.traits.quadratic else _SMALL_IF_HARD, problem)


def _is_within(limits: dict[int, int], problem: Formulation) -> bool:
    size = total(problem.comm, len(problem.system.free[STATE]))
    return size <= limits.get(problem.system.mesh.topology.dim, 0)


def _boxes_all(problem: Formulation) -> bool:
    terms = problem.system.nonsmooth
    return not anywhere(problem.comm, np.isinf(terms.upper - terms.lower))


def _passes_trial(problem: Formulation) -> bool:
    """It leaves the fields as they were, and what goes wrong to the methods."""
    least = _TIGHT if problem.traits.quadratic else _TIGHT_IF_NONLINEAR
    start, descent = problem.snapshot(), 0.0
    with contextlib.suppress(FetiocpError, *NO_STATE):
        objective = Reduced().objective_of(problem)
        descent = _descent(objective) if _boxes_all(problem) else 0.0
    problem.restore(start)
    return descent > least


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
