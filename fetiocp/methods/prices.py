"""What each method's solves cost on a problem, in iterations of CG in its control.

The figures are fitted to the times of single solves on 200 problems of 600 to 30,000 state dofs,
and are typically off by a third.
"""

from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import FETIDP
from fetiocp.methods.kkt_method import KKTMethod
from fetiocp.optimizers.team import Prices
from fetiocp.problems.stationary import Stationary

_UNIT = 5000  # the state dofs that the figures are given for


def prices_of(method: KKTMethod, problem: Stationary) -> Prices:
    if isinstance(method, Direct):
        return Prices(entry=8.0, per_set=_direct_price(problem), per_iteration=0.0)
    return _fetidp_prices(problem) if isinstance(method, FETIDP) else _multigrid_prices(problem)


def prices_of_cg(problem: Stationary, has_factors: bool) -> Prices:
    entry = 4.0 if has_factors else max(16.0, _direct_price(problem) / 8)
    return Prices(entry, per_set=1.5, per_iteration=1.0, is_erratic=True)


def _multigrid_prices(problem: Stationary) -> Prices:
    system, lagrangian = problem.system, problem.system.lagrangian
    cycle = (0.45 if system.mesh.topology.dim == 3 else 0.7) * _smallness(problem) ** 0.45
    if _has_large_mass(problem):
        cycle *= 0.75
    is_renewed_in_part = lagrangian.cellwise == lagrangian.controls and not system.is_mixed
    guess = 25.0 if system.is_mixed else 7 * max(problem.bulk_ratio, 1.0) ** 0.3
    return Prices(20 * cycle, (6 if is_renewed_in_part else 13) * cycle, cycle, guess)


def _fetidp_prices(problem: Stationary) -> Prices:
    smallness = _smallness(problem)
    per_set = 12.5 * smallness**0.3
    if problem.system.mesh.topology.dim == 3:
        per_set = 33.0 if problem.system.is_vector else 20.0
    if _has_large_mass(problem):
        per_set *= 0.55
    return Prices(25 * smallness**0.4, per_set + 1.5 * smallness, per_iteration=0.3, guess=5.0)


def _direct_price(problem: Stationary) -> float:
    system, size = problem.system, problem.size / _UNIT
    price = 25 * size**0.27 if system.mesh.topology.dim == 2 else 92 * size**0.67
    return price * (1.7 if system.is_mixed else 1.35 if system.is_vector else 1.0)


def _has_large_mass(problem: Stationary) -> bool:
    """Whether a continuous control acts on cells. CG then solves with its mass matrix too."""
    lagrangian = problem.system.lagrangian
    return any("cell" in on and i not in lagrangian.cellwise for i, on in lagrangian.reach.items())


def _smallness(problem: Stationary) -> float:
    """Overheads make a small problem's cycles and subdomains dear beside CG."""
    return max(_UNIT / problem.size, 0.25)
