"""Finds out whether a control will end almost wholly on its bounds, for the default's choice.

The gradient's sign then all but gives the active set, and leaves CG few unknowns. So on a small
mesh `Reduced` needs little more than the state operator's factors. A method in all fields starts
without that gradient, and pays for several sets. The same trial shows a control that is so dear
that CG needs few iterations for any set.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from fetiocp.errors import FetiocpError
from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.cg import NegativeCurvature
from fetiocp.linalg.rough import RoughOperator
from fetiocp.methods.method import Method
from fetiocp.methods.reduced import Reduced
from fetiocp.objectives.continuation import NO_STATE
from fetiocp.objectives.objective import Objective
from fetiocp.objectives.reduction import Reduction, solvers_of
from fetiocp.optimizers.corner import WayToCorner
from fetiocp.parallel import anywhere, total
from fetiocp.problems.formulation import Formulation

# Free state dofs by dimension, up to which factors are worth a trial.
_SMALL = {2: 20_000, 3: 2500}
_SMALL_STEERED = {2: 60_000, 3: 2500}  # for a vector's Dirichlet control, whose sets are dear
_SMALL_MIXED = {2: 16_000, 3: 2500}
_SMALL_NONLINEAR = {2: 4500, 3: 2500}
_SMALL_RUBBER = {3: 9000}  # for a body that slows both multigrid and rough solves
_SMALL_IF_PROMISING = {3: 4500}  # if rough solves have spoken for them
_RUBBER = 20.0  # a bulk ratio, that of nu = 0.475
_ROUGH_ITERATIONS = 200  # of CG, which cost about as much as factors

_TINY = {2: 2000, 3: 1000}  # state dofs, beyond which Reduced falls behind multigrid
_SURE = {2: 1.3, 3: 1.6}  # the descent that suffices at any size
_SURE_IF_NONLINEAR = 1.6
_DEAR = 2.0  # the stiffness below which the control's own cost is most of the Hessian
_HOPELESS = 0.12  # the descent below which the box is far wider than the control
_PROBES = 4  # iterations of CG, which get past a body's few soft modes
_RTOL, _STEPS = 1e-10, 30


def reduced_if_tight(problem: Formulation, first: Method) -> list[Method]:
    """What is to go before `first`. It uses the undecomposed assembler. Collective.

    A problem that keeps another method's factors or cycle stays with that method.
    """
    if not problem.traits.limited or problem.traits.steps or problem.constraints:
        return []
    if isinstance(first, Reduced) or problem.keeps_other_than(Reduced):
        return []
    suits = _is_worth_factors(problem) and _trial(problem, Reduced().objective_of, probes=_PROBES)
    return [Reduced(rtol=_RTOL, max_iterations=_STEPS)] * bool(suits)


def _is_worth_factors(problem: Formulation) -> bool:
    """Rough solves miss some of the curvature, so only their no is final."""
    if not problem.traits.quadratic:
        return _is_within(_SMALL_NONLINEAR, problem)
    if _is_within(_small_if_quadratic(problem), problem):
        return True
    if _is_within(_SMALL_RUBBER, problem) and problem.bulk_ratio > _RUBBER:
        return True
    is_in_doubt = _is_within(_SMALL_IF_PROMISING, problem)
    return is_in_doubt and _trial(problem, _rough_objective, probes=0) is not False


def _small_if_quadratic(problem: Formulation) -> dict[int, int]:
    if problem.system.conditions.steered and _is_vector(problem):
        return _SMALL_STEERED
    return _SMALL_MIXED if problem.system.is_mixed else _SMALL


def _trial(
    problem: Formulation, objective_of: Callable[[Formulation], Objective], probes: int
) -> bool | None:
    """None if it fails, which is for the methods to report. It leaves the fields as they were."""
    start, suits = problem.snapshot(), None
    with contextlib.suppress(FetiocpError, NegativeCurvature, *NO_STATE):
        objective = objective_of(problem)
        terms = objective.nonsmooth
        is_boxed = not anywhere(problem.comm, np.isinf(terms.upper - terms.lower))
        with objective.roughly(), objective.using(exact=False):
            suits = is_boxed and _suits_reduced(problem, WayToCorner(objective), probes)
    problem.restore(start)
    return suits


def _rough_objective(problem: Formulation) -> Objective:
    system, assembler = problem.system, problem.system.undecomposed()
    operator = RoughOperator(assembler.scatters[STATE], _ROUGH_ITERATIONS)
    return Reduction(system, solvers_of(system, assembler, operator))


def _suits_reduced(problem: Formulation, way: WayToCorner, probes: int) -> bool:
    """The thresholds are those from which `Reduced` was measured to be the fastest.

    A body that bends has a few modes so soft that they stop the descent early, while the others
    press the control against its bounds.
    """
    dim = problem.system.mesh.topology.dim
    handicap = max(_size(problem) / _TINY[dim], 1.0) ** (1 / 3)
    if not problem.traits.quadratic:
        return way.descent > (1.0 if handicap == 1 else _SURE_IF_NONLINEAR)
    if 0 < way.stiffness < _DEAR or way.descent > min(handicap, _SURE[dim]):
        return True
    may_bend = _is_vector(problem) and way.descent > _HOPELESS
    return may_bend and way.is_exceeded(0.9 * handicap, probes)


def _is_vector(problem: Formulation) -> bool:
    return any(state.ufl_shape for state in problem.system.fields[STATE].functions)


def _is_within(limits: dict[int, int], problem: Formulation) -> bool:
    return _size(problem) <= limits.get(problem.system.mesh.topology.dim, 0)


def _size(problem: Formulation) -> float:
    return total(problem.comm, problem.system.free[STATE])
