"""What the default tries first on a body that is nearly incompressible, in displacements alone.

Multigrid then needs hundreds of iterations, and FETI-DP its adaptive coarse space. Factors do not
mind, and so stay the fastest on larger meshes than usual.
"""

from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import FETIDP
from fetiocp.methods.method import Method
from fetiocp.methods.multigrid import Multigrid
from fetiocp.methods.reduced import Reduced
from fetiocp.problems.formulation import Formulation

_INCOMPRESSIBLE = 75.0  # a bulk ratio, that of nu = 0.493
_LOCKED = 250.0  # that of nu = 0.498, from which factors beat multigrid on any modest mesh

# State dofs by dimension.
_SMALL = {2: 7000, 3: 2000}  # below which Direct is nearly as fast as Reduced at its best
_MODEST = {2: 20_000, 3: 50_000}  # below which Reduced is worth a try
_FOR_DIRECT = 25_000  # below which Direct is as fast as FETI-DP

_ITERATIONS = {2: 20, 3: 30}  # of Reduced, which then has cost about as much as Direct
_RTOL = 1e-10


def first_if_incompressible(problem: Formulation, size: float) -> list[Method]:
    """Nothing for any other problem. `size` counts the state's dofs. Collective."""
    dim, traits = problem.system.mesh.topology.dim, problem.traits
    may_factorize = traits.quadratic and not problem.constraints and size < _MODEST[dim]
    if dim == 2:  # where FETI-DP does well enough, or the trial of a box speaks for Reduced
        is_open = may_factorize and not traits.limited
        return _by_factors(problem, size) if is_open and _is_incompressible(problem) else []
    if not _is_incompressible(problem):
        return []
    if not (may_factorize and (size < _SMALL[dim] or problem.bulk_ratio > _LOCKED)):
        return [Multigrid()]
    return [*_reduced(problem), Multigrid()] if traits.limited else _by_factors(problem, size)


def _is_incompressible(problem: Formulation) -> bool:
    return problem.bulk_ratio > _INCOMPRESSIBLE


def _by_factors(problem: Formulation, size: float) -> list[Method]:
    if size < _SMALL[problem.system.mesh.topology.dim]:
        return [Direct()]
    return [*_reduced(problem), Direct() if size < _FOR_DIRECT else FETIDP()]


def _reduced(problem: Formulation) -> list[Method]:
    """It gets no second chance that would free another method's factors."""
    if problem.keeps_other_than(Reduced):
        return []
    return [Reduced(rtol=_RTOL, max_iterations=_ITERATIONS[problem.system.mesh.topology.dim])]
