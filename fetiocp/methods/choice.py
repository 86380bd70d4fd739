"""Which methods take a problem, and which is likely the fastest, by the problem's traits."""

import functools
import math

from fetiocp.assembly.constraints.pointwise import Pointwise
from fetiocp.assembly.system import System
from fetiocp.decomposition.tearing import obstacle
from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.multigrid.cycle import ONE_LEVEL
from fetiocp.methods import space_time
from fetiocp.methods.augmented_lagrangian import AugmentedLagrangian
from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import FETIDP
from fetiocp.methods.incompressible import first_if_incompressible
from fetiocp.methods.method import Method
from fetiocp.methods.multigrid import (
    ImpatientMultigrid,
    Multigrid,
    ReducedByMultigrid,
    unfit_element,
    unsuited,
)
from fetiocp.methods.reduced import Reduced
from fetiocp.methods.space_time import SpaceTime
from fetiocp.methods.time_windows import TimeWindows
from fetiocp.parallel import total
from fetiocp.problems.evolution import Evolution
from fetiocp.problems.formulation import Formulation

_SMALL = {2: 2000, 3: 1000}  # state dofs by dimension, below which factors are the fastest
_FOR_SETS = range(1000, 25_000)  # state dofs in 2D, at which multigrid takes a new set the fastest
_SMALL_UNTORN = 2500  # as `_SMALL`, for what cannot be torn, as its cycles are slower
_SMALL_SADDLE = 4500  # and for a saddle point that one factorization solves
_SMALL_STEERED = {2: 5000, 3: 1500}  # and for a Dirichlet control
_LARGE_INFLOW = 20_000  # from which multigrid is worth a try for a flow that a boundary drives
_HUGE = 100_000  # dofs of a state in 3D, above which a dozen solves are faster than its factors
_COMPRESSIBLE = 5.5  # the bulk ratio, of nu = 0.41, up to which multigrid suits sets in 2D
_FIT = 1e-10  # the optimality for parameters alone, as their last steps are cheap


def candidates(problem: Formulation) -> tuple[list[Method], Method]:
    """The methods that take the problem, the fastest first, and the most tolerant among them."""
    methods, reference = _by_traits(problem)
    if problem.constraints:
        methods = [each for each in methods if each.takes_constraints]
        methods.sort(key=functools.partial(_rank_with_constraints, problem))
    return methods, reference


def _rank_with_constraints(problem: Formulation, method: Method) -> int:
    """Low for a method that is to go before the others, and high for one to go after them."""
    system, lagrangian = problem.system, problem.system.lagrangian
    if not (problem.traits.quadratic or lagrangian.regularization):
        return -isinstance(method, Reduced)  # as in a layout, whose steps need many shifts
    at_points = any(isinstance(item.quantity, Pointwise) for item in system.constraints.items)
    # Stiff springs cost multigrid more iterations than they cost FETI-DP. But where they pin the
    # state, FETI-DP stalls on a continuous control whose cost is a mass matrix.
    costs = lagrangian.regularization
    stalls = any(not (lagrangian.is_cellwise(i) or costs[i].has_gradients()) for i in costs)
    is_slow = at_points and system.mesh.topology.dim == 2 and not stalls
    return is_slow and isinstance(method, Multigrid)


def _by_traits(problem: Formulation) -> tuple[list[Method], Method]:
    traits, reduced, direct = problem.traits, Reduced(), Direct()
    plain, lagrangian = traits.quadratic and not traits.limited, problem.system.lagrangian
    plain &= lagrangian.constraints.affine
    huge = is_too_large_to_factorize(problem)
    if lagrangian.parameters == lagrangian.controls and not traits.varying:
        reduced = Reduced(rtol=_FIT)
        if traits.steps:
            return [reduced], reduced
        return [*[ReducedByMultigrid(rtol=_FIT)] * huge, reduced, direct], direct
    if traits.steps:
        assert isinstance(problem, Evolution)
        windows = TimeWindows(min(16, traits.steps))
        at_once = [] if space_time.unsuited(problem) else [SpaceTime()]
        if not plain or traits.steady:
            return [*at_once, reduced], reduced
        if traits.tracks:
            return [*at_once, reduced, windows], reduced
        # CG is the cheapest where it converges at all, and windows win on ill-posed problems.
        return [*at_once, Reduced(max_iterations=100), windows, reduced], reduced
    if lagrangian.groups.any():  # only Reduced solves for them one by one
        first: list[Method] = [ReducedByMultigrid(max_iterations=100)] * huge
        return [*first, Reduced(max_iterations=100), direct, reduced], direct
    system = problem.system
    size, dim = total(problem.comm, len(system.free[STATE])), system.mesh.topology.dim
    small = _SMALL.get(dim, math.inf)
    multigrid: list[Method] = [] if unsuited(system) else [ImpatientMultigrid()]
    if obstacle(system):
        is_small = size < _small_if_untorn(problem, small, plain)
        first = [] if is_small else _first_if_untorn(problem, size, multigrid, plain)
        return [*first, direct, reduced], direct
    suits_sets = traits.limited and (dim == 3 or (dim == 2 and int(size) in _FOR_SETS))
    if (size < small and not suits_sets) or total(problem.comm, system.free[STATE]) <= ONE_LEVEL:
        return [direct, reduced, FETIDP(), AugmentedLagrangian()], direct
    methods: list[Method] = [FETIDP(), direct, reduced, AugmentedLagrangian()]
    if multigrid and (first := first_if_incompressible(problem, size)):
        return [*first, *methods], direct
    suits_sets = suits_sets and problem.bulk_ratio < _COMPRESSIBLE
    if dim == 3 or suits_sets or _multigrid_wins_in_the_plane(system, plain):
        return [*multigrid, *methods], direct
    return methods, direct


def is_too_large_to_factorize(problem: Formulation) -> bool:
    """Whether solves with a stationary problem's state operator had better be multigrid's."""
    system = problem.system
    if problem.traits.steps or system.mesh.topology.dim < 3:
        return False
    largest_state = max(total(problem.comm, p.stop - p.start) for p in system.fields[STATE].parts)
    return largest_state > _HUGE and not unfit_element(system, STATE)


def _small_if_untorn(problem: Formulation, small: float, plain: bool) -> float:
    """`small` is that of a problem that can be torn."""
    system = problem.system
    if system.conditions.steered:
        return max(small, _SMALL_STEERED.get(system.mesh.topology.dim, _SMALL_UNTORN))
    if system.is_mixed:
        return max(small, _SMALL_SADDLE if plain else _SMALL_UNTORN)
    has_sets = problem.traits.limited and system.mesh.topology.dim > 1
    return _FOR_SETS.start if has_sets else max(small, _SMALL_UNTORN)


def _first_if_untorn(
    problem: Formulation, size: float, multigrid: list[Method], plain: bool
) -> list[Method]:
    """Multigrid's pressure does not feel a Dirichlet control, whose few dofs suit CG instead.

    On a large mesh, a few hundred iterations are cheaper than factors all the same.
    """
    system, is_solid = problem.system, problem.system.mesh.topology.dim == 3
    if not (system.conditions.steered and system.is_mixed):
        return multigrid
    methods = multigrid if is_solid and size > _LARGE_INFLOW else []
    if methods and plain:
        methods = [Multigrid()]
    if not problem.constraints and (is_solid or problem.traits.quadratic):
        return [*methods, Reduced(max_iterations=100)]
    return methods


def _multigrid_wins_in_the_plane(system: System, plain: bool) -> bool:
    """FETI-DP does for elasticity, and is as fast for one solve in state and adjoint alone."""
    scalar = all(field.width == 1 for field in system.fields[STATE].fields)
    return scalar and not (plain and system.lagrangian.cellwise == system.lagrangian.controls)
