"""Which methods take a problem, and which is likely the fastest, by the problem's traits."""

import functools

from fetiocp.assembly.constraints.pointwise import Pointwise
from fetiocp.linalg.blocks import STATE
from fetiocp.methods import space_time
from fetiocp.methods.direct import Direct
from fetiocp.methods.method import Method
from fetiocp.methods.multigrid import Multigrid, ReducedByMultigrid, unfit_element
from fetiocp.methods.ranking import ranked
from fetiocp.methods.reduced import Reduced
from fetiocp.methods.space_time import SpaceTime
from fetiocp.methods.time_windows import TimeWindows
from fetiocp.parallel import total
from fetiocp.problems.evolution import Evolution
from fetiocp.problems.formulation import Formulation

_HUGE = 100_000  # dofs of a state in 3D, above which a dozen solves are faster than its factors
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
    return ranked(problem, plain, direct), direct


def is_too_large_to_factorize(problem: Formulation) -> bool:
    """Whether solves with a stationary problem's state operator had better be multigrid's."""
    system = problem.system
    if problem.traits.steps or system.mesh.topology.dim < 3:
        return False
    largest_state = max(total(problem.comm, p.stop - p.start) for p in system.fields[STATE].parts)
    return largest_state > _HUGE and not unfit_element(system, STATE)
