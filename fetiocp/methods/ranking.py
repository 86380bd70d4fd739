"""Orders the methods for a stationary problem by its size, its material and its limits.

The thresholds are about where two methods are equally fast. `benchmarks/choice.py` checks them.
"""

import math

from fetiocp.decomposition.tearing import obstacle
from fetiocp.linalg.blocks import STATE
from fetiocp.linalg.multigrid.cycle import ONE_LEVEL
from fetiocp.methods.augmented_lagrangian import AugmentedLagrangian
from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import PatientFETIDP
from fetiocp.methods.method import Method
from fetiocp.methods.multigrid import ImpatientMultigrid, Multigrid, unsuited
from fetiocp.methods.reduced import Reduced
from fetiocp.parallel import total
from fetiocp.problems.formulation import Formulation

# State dofs, some by dimension, below which `Direct` is the fastest.
_SMALL = {2: 2000, 3: 1000}
_SMALL_WITH_SETS = {2: 1200, 3: 0}  # if it must factorize for several active sets
_SMALL_RUBBER = 2000  # in 3D
_SMALL_UNTORN = 2500  # for what cannot be torn, as its cycles are slower
_SMALL_UNTORN_WITH_SETS = 1000
_SMALL_SADDLE = {2: 4000, 3: 3000}  # for a saddle point that one factorization solves
_SMALL_SADDLE_IN_STEPS = {2: 2500, 3: 2000}
_SMALL_STEERED = {2: 5000, 3: 1500}  # for a Dirichlet control

_MODEST_STEERED = 3000  # free state dofs in 3D, up to which CG suits a Dirichlet control
_MODEST_STEERED_WITH_SETS = 4500
_MODEST_RUBBER = 5000  # state dofs in 3D, up to which FETI-DP is faster than multigrid
_LARGE_INFLOW = 20_000  # from which multigrid is worth a try for a flow that a boundary drives

# Bulk ratios, from each of which on multigrid needs more iterations.
_USUAL = 2.5  # that of nu = 0.3
_FIRM = 5.5  # of 0.41
_RUBBER = 15.0  # of 0.467
_LOCKED = 150.0  # of 0.497

_FOR_FLOW, _FOR_BODY = 100, 300  # iterations of Reduced, on a Dirichlet control
_RTOL = 1e-10  # of Reduced, where it stands in for `Direct`
_ROOMY = 0.5  # as far as an optimum that tracks a target can lie


def ranked(problem: Formulation, plain: bool, direct: Direct) -> list[Method]:
    """`plain` is a problem that one linear solve settles. Collective."""
    system, fetidp = problem.system, PatientFETIDP()
    size = total(problem.comm, len(system.free[STATE]))
    if obstacle(system):
        return [*_first_if_untorn(problem, size, plain), direct, Reduced()]
    if _is_small_if_torn(problem, size):
        return [direct, Reduced(), fetidp, AugmentedLagrangian()]
    first = [] if unsuited(system) else _before_fetidp(problem, size, plain)
    return [*first, fetidp, direct, Reduced(), AugmentedLagrangian()]


def _has_sets(problem: Formulation) -> bool:
    """Whether the active set is likely to change several times."""
    return problem.room < _ROOMY


def _is_small_if_torn(problem: Formulation, size: float) -> bool:
    dim = problem.system.mesh.topology.dim
    if dim == 1 or problem.size <= ONE_LEVEL:
        return True
    if size >= max(_SMALL[dim], _SMALL_RUBBER):
        return False
    if _has_sets(problem):
        return size < _SMALL_WITH_SETS[dim]
    return size < _SMALL[dim] or problem.bulk_ratio > _RUBBER


def _before_fetidp(problem: Formulation, size: float, plain: bool) -> list[Method]:
    if problem.system.mesh.topology.dim == 2:
        return [ImpatientMultigrid()] * _multigrid_wins_in_the_plane(problem, plain)
    if problem.bulk_ratio < _RUBBER:
        return [ImpatientMultigrid()]
    if problem.bulk_ratio > _LOCKED or (size < _MODEST_RUBBER and not _has_sets(problem)):
        return []
    return [Multigrid()]


def _multigrid_wins_in_the_plane(problem: Formulation, plain: bool) -> bool:
    """FETI-DP is about as fast for one solve in state and adjoint alone, and faster for the next.

    It also wins on elasticity, unless it must factorize for several active sets. And it does not
    slow down for a cheap control whose cost has derivatives.
    """
    system, costs = problem.system, problem.system.lagrangian.regularization.values()
    if problem.traits.quadratic and any(cost.has_gradients() for cost in costs):
        return False
    if system.is_vector:
        return _has_sets(problem) and problem.bulk_ratio < _FIRM
    return not (plain and system.lagrangian.cellwise == system.lagrangian.controls)


def _first_if_untorn(problem: Formulation, size: float, plain: bool) -> list[Method]:
    multigrid: list[Method] = [] if unsuited(problem.system) else [ImpatientMultigrid()]
    if _is_modest_steered_solid(problem):
        relief = multigrid if problem.bulk_ratio < _RUBBER else []
        return [Reduced(rtol=_RTOL, max_iterations=_FOR_BODY), *relief]
    if size < _small_if_untorn(problem, size):
        return []
    if problem.system.conditions.steered:
        return _first_if_steered(problem, size, plain, multigrid)
    return multigrid


def _first_if_steered(
    problem: Formulation, size: float, plain: bool, multigrid: list[Method]
) -> list[Method]:
    """Multigrid's pressure does not feel a Dirichlet control, whose few dofs suit CG instead.

    The same goes for rubber. On a large mesh, a few hundred iterations are cheaper than factors
    all the same. In 3D, those of the state operator are far cheaper than `Direct`'s.
    """
    system, is_solid = problem.system, problem.system.mesh.topology.dim == 3
    limit = _FOR_FLOW if system.is_mixed else _FOR_BODY
    reduced: list[Method] = [] if problem.constraints else [Reduced(max_iterations=limit)]
    if not (system.is_mixed or problem.bulk_ratio > _RUBBER):
        return multigrid + reduced if is_solid else multigrid
    if not is_solid:
        return reduced if problem.traits.quadratic else []
    if multigrid and size > _LARGE_INFLOW:
        return [Multigrid(), *reduced] if plain else multigrid + reduced
    return reduced


def _is_modest_steered_solid(problem: Formulation) -> bool:
    """The control has so few dofs then that CG is fast, however cheap the control is."""
    system = problem.system
    if not (system.conditions.steered and problem.traits.quadratic) or system.is_mixed:
        return False
    if system.mesh.topology.dim < 3 or problem.constraints or problem.size <= ONE_LEVEL:
        return False
    size = problem.size / _firmness(problem) ** 0.25
    return size < _MODEST_STEERED or (size < _MODEST_STEERED_WITH_SETS and _has_sets(problem))


def _firmness(problem: Formulation) -> float:
    return max(problem.bulk_ratio / _USUAL, 1.0)


def _small_if_untorn(problem: Formulation, size: float) -> float:
    system, dim = problem.system, problem.system.mesh.topology.dim
    if dim == 1:
        return math.inf
    if system.conditions.steered:
        # Multigrid's iterations grow with the bulk ratio, and the cost of factors with the size.
        firmness = _firmness(problem)
        if dim == 3:
            return _SMALL_STEERED[dim] * min(firmness**0.4, 3.0)
        for_one_set = _SMALL_STEERED[dim] * max(firmness, min(firmness**1.5, 10.0))
        return _SMALL_STEERED[dim] if size < for_one_set and _has_sets(problem) else for_one_set
    if size >= max(_SMALL_SADDLE[dim], _SMALL_UNTORN):
        return 0  # which spares a large problem the look at its limits
    if not system.is_mixed:
        return _SMALL_UNTORN_WITH_SETS if _has_sets(problem) else _SMALL_UNTORN
    is_one_solve = problem.traits.quadratic and not (problem.constraints or _has_sets(problem))
    return (_SMALL_SADDLE if is_one_solve else _SMALL_SADDLE_IN_STEPS)[dim]
