"""Finds out whether `Reduced` is the fastest on a modest mesh, for the default's choice.

It is if CG needs few iterations, or if the limits hold much of the control: the gradient's sign
then all but gives the active set, for which a method in all fields needs several steps. To know,
the trial factorizes the state operator, which is wasted if the answer is no. So it is made only
where much may be gained.

Each factor here is a speed of `Reduced` over that of the first choice. They are fitted, for the
fewest losses of over 1.4, to the times of all methods on some thousands of problems of the sort
that `benchmarks/random_choice.py` draws.
"""

import contextlib
import math

from fetiocp.assembly.cheapness import cheapness
from fetiocp.assembly.finite import NotFinite
from fetiocp.errors import FetiocpError
from fetiocp.linalg.mumps import MODEST
from fetiocp.methods.direct import Direct
from fetiocp.methods.method import Method
from fetiocp.methods.reduced import Reduced
from fetiocp.objectives.continuation import NO_STATE
from fetiocp.objectives.objective import Objective
from fetiocp.optimizers.outlook import Outlook, outlook_of
from fetiocp.problems.formulation import Formulation

_LARGEST = {2: 60_000, 3: 20_000}  # free state dofs by dimension, beyond which there is no trial
_TINY = 5000  # in 2D, below which only a flow has one unless the limits matter
_WORTH = 2.34  # the factor that must be possible, for the trial to be made
_WORTH_IF_DEAR = 2.1  # the same, where it is likely to be reached
_DEAR = 220.0  # the `cheapness` up to which it is

# Factors that the traits give.
_PLAIN = 1.43  # a small, scalar, linear equation with a dear control
_FLOW = 1.57
_NONLINEAR = 0.81
_STEERED_BODY = {2: 1.1, 3: 1.8}
_DISSECTED = 0.4  # any other beyond the size that is ordered by minimum fill
_BY_BULK = {2: 0.06, 3: 0.09}  # the power of the bulk ratio, by dimension
_BY_SIZE = {2: (6000, 0.11), 3: (3000, 1.13)}  # free state dofs, and the power of the excess
_TIGHT = 2.03  # at best, if the limits may hold all of the control
_UNKNOWN = 0.8  # the power of that, where the room cannot be measured

# Those that the trial gives.
_BY_SETS, _BY_ITERATIONS = 0.38, 0.29  # powers of the stiffness
_BY_LOCKING = 0.16  # another, if rubber in 3D leaves FETI-DP as the first choice
_PRESSED = 0.58  # the share of `_BY_SETS` that a lack of room earns
_LIMITED = 0.9  # as CG restarts for each set
_SOLID_SETS = 1.42  # instead, if Direct would factorize for each set in 3D

# Values of `Formulation.room`.
_LOOSE_ROOM, _TIGHT_ROOM, _NO_ROOM = 1.15, 0.1, 0.07

_RTOL, _LIMIT = 1e-10, 100  # of Reduced


def reduced_if_promising(problem: Formulation, first: Method) -> list[Method]:
    """What is to go before `first`. It uses the undecomposed assembler. Collective.

    A problem that keeps another method's factors or cycle stays with that method. The fields
    stay as they were, but for a state and an adjoint that `Reduced` goes on from.
    """
    if problem.traits.steps or problem.constraints or isinstance(first, Reduced):
        return []
    if problem.keeps_other_than(Reduced) or not _may_gain(problem, first):
        return []
    edge = _edge(problem)
    at_best = edge * _TIGHT ** _tightness(problem.room)
    if at_best < _WORTH and not (edge > _WORTH_IF_DEAR and _looks_dear(problem)):
        return []
    start = problem.snapshot()
    with contextlib.suppress(FetiocpError, *NO_STATE):  # which are for the methods to report
        objective = Reduced().objective_of(problem)
        with objective.roughly(), objective.using(exact=False):
            outlook = outlook_of(objective)
        if outlook and edge * _by_outlook(outlook, problem, first) >= 1:
            return [_AfterTrial(objective)]
    problem.restore(start)
    return []


class _AfterTrial(Reduced):
    """Its first run goes on with the trial's objective, which has a state and all factors."""

    name = "Reduced"

    def __init__(self, objective: Objective) -> None:
        super().__init__(rtol=_RTOL, max_iterations=_LIMIT)
        self._unused = [objective]

    def objective_of(self, problem: Formulation) -> Objective:
        return self._unused.pop() if self._unused else super().objective_of(problem)


def is_modest(problem: Formulation) -> bool:
    """Whether the state operator's factors may be worth making on the off chance."""
    return problem.size <= _LARGEST.get(problem.system.mesh.topology.dim, -1)


def _may_gain(problem: Formulation, first: Method) -> bool:
    """What can be told without assembling anything, which FETI-DP would not use in the plane."""
    dim, size = problem.system.mesh.topology.dim, problem.size
    if not is_modest(problem):
        return False
    is_hard_to_beat = dim == 2 and (first.tears or (size < _TINY and not problem.system.is_mixed))
    return not (is_hard_to_beat and problem.room > _LOOSE_ROOM)


def _looks_dear(problem: Formulation) -> bool:
    system = problem.system
    if not problem.traits.quadratic or system.conditions.traces or system.is_fit:
        return False
    try:
        return cheapness(system) < _DEAR
    except NotFinite:  # which is for the methods to report
        return False


def _edge(problem: Formulation) -> float:
    """The factor at best, without limits."""
    system, size = problem.system, problem.size
    dim = system.mesh.topology.dim
    (small, power), bulk = _BY_SIZE[dim], max(problem.bulk_ratio, 1.0)
    power *= max(1 - 0.15 * math.log(bulk), 0.0)  # rubber keeps the others from growing linearly
    edge = _PLAIN * bulk ** _BY_BULK[dim] / max(size / small, 1.0) ** power
    if not problem.traits.quadratic:
        edge *= _NONLINEAR
    if system.is_mixed:
        edge *= _FLOW
    elif system.conditions.steered and system.is_vector:
        return edge * _STEERED_BODY[dim]
    return edge * _DISSECTED if size > MODEST else edge


def _tightness(room: float) -> float:
    """From 0 for limits that can hold little, to 1 for those that may hold everything."""
    if room <= _TIGHT_ROOM:
        return 1.0 if room else _UNKNOWN
    return math.log(_LOOSE_ROOM / min(room, _LOOSE_ROOM)) / math.log(_LOOSE_ROOM / _TIGHT_ROOM)


def _by_outlook(outlook: Outlook, problem: Formulation, first: Method) -> float:
    """Stiffness costs CG iterations. Where much is held, it costs the others more active sets.

    With next to no room, the limits are reached even if two iterations do not get there.
    """
    is_cramped = 0 < problem.room < _NO_ROOM
    pressure = max(math.cbrt(outlook.held), _PRESSED * is_cramped)
    stiffness = max(outlook.stiffness, 1.0)
    factor = stiffness ** (_BY_SETS * pressure - _BY_ITERATIONS)
    if not (problem.traits.quadratic or is_cramped):
        factor *= outlook.held**0.21  # each of Newton's steps pays for what is free
    if problem.system.mesh.topology.dim == 2:  # towards MODEST, CG on what is free gets dear
        factor /= min(max(2 * problem.size / MODEST, 1.0), 2.0) ** (1 - outlook.held)
    elif first.tears:
        factor *= stiffness**_BY_LOCKING
    elif outlook.held and isinstance(first, Direct):
        return factor * _SOLID_SETS
    return factor * _LIMITED if problem.traits.limited else factor
