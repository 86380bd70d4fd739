"""What FETI-DP does for large and hard problems, here on small ones, against a direct solve."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import assert_same, poisson, restart, unit
from elasticity import graded, unit_domain, volume_control
from robustness import stripes

from fetiocp.linalg.fetidp import clusters, coarse, partial, solver
from fetiocp.linalg.fetidp.subdomains import SubdomainFactors
from fetiocp.methods import solve

pytestmark = pytest.mark.parallel


def calls_of(monkeypatch, owner, name):
    """The list to which the arguments of each later call are added."""
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or original(*given))
    return calls


def checked(problem, method, tolerance=1e-7):
    result = oc.solve(problem, method)
    assert result.optimality < 1e-8
    assert_same(result, oc.solve(restart(problem), oc.Direct()), tolerance)
    return result


@pytest.fixture
def single(monkeypatch):
    """Even small factors are in single precision. Gives the calls that factorize."""
    monkeypatch.setattr(partial, "_SINGLE_FROM", 0)
    return calls_of(monkeypatch, SubdomainFactors, "factorize")


@pytest.fixture
def third_level(monkeypatch):
    """Even small coarse problems are torn. Gives the calls that solve them."""
    monkeypatch.setattr(coarse, "THIRD_LEVEL", 200)
    monkeypatch.setattr(clusters, "_SIZE", 100)
    return calls_of(monkeypatch, coarse._ThirdLevel, "solve")


@pytest.mark.parametrize(("dim", "n", "parts"), [(2, 72, 16), (3, 6, 6)])
@pytest.mark.parametrize("kind", ["auto", "adaptive"])
def test_the_result_does_not_depend_on_the_threads(monkeypatch, single, dim, n, parts, kind):
    # On several ranks, MUMPS's last digits differ from run to run.
    domain, found = unit_domain(dim, n, comm=MPI.COMM_SELF), []
    split = oc.decompose(domain, parts)
    for threads in (1, 2, 5):
        monkeypatch.setattr(solve, "threads_of_a_rank", lambda _, threads=threads: threads)
        result = oc.solve(volume_control(domain, young=graded), oc.FETIDP(split, coarse=kind))
        found.append([result.cost, *result.control.x.array])
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])


@pytest.mark.parametrize("alpha", [1e-2, 1e-10])
@pytest.mark.parametrize("contrast", [1.0, 1e6])
def test_single_precision_reaches_the_tolerance(single, alpha, contrast):
    domain = unit_domain(2, 24)
    x = ufl.SpatialCoordinate(domain.mesh)
    young = ufl.conditional(abs(x[0] - 0.55) + abs(x[1] - 0.5) < 0.3, contrast, 1.0)
    checked(volume_control(domain, alpha, young), oc.FETIDP((3, 3)), 1e-5 if contrast > 1 else 1e-8)
    assert single[0][4]


def test_double_precision_takes_over_where_refinement_stalls(monkeypatch, single):
    solution = solver.DualSystem.solution

    def poor(dual, multiplier, is_last):
        part = 0.9 if dual.system.is_single else 1.0
        return {i: part * x for i, x in solution(dual, multiplier, is_last).items()}

    monkeypatch.setattr(solver.DualSystem, "solution", poor)
    checked(volume_control(unit_domain(2, 24)), oc.FETIDP((3, 3)))
    assert single[0][4] and not single[-1][4]


@pytest.mark.parametrize(
    ("build", "grid"),
    [
        (lambda: volume_control(unit_domain(2, 48), young=graded), (12, 12)),
        (lambda: volume_control(unit_domain(3, 8)), (4, 4, 4)),
        (lambda: poisson(unit("triangle", 48), control=("P", 1)), (12, 12)),
    ],
    ids=["plane", "solid", "continuous control"],
)
def test_a_third_level_changes_no_count(monkeypatch, third_level, build, grid):
    result = checked(build(), oc.FETIDP(grid))
    assert len(third_level) > result.iterations
    monkeypatch.setattr(coarse, "THIRD_LEVEL", np.inf)
    assert abs(result.iterations - oc.solve(build(), oc.FETIDP(grid)).iterations) <= 1


def test_a_third_level_in_single_precision(single, third_level):
    result = checked(volume_control(unit_domain(2, 48), young=graded), oc.FETIDP((12, 12)))
    assert third_level and result.iterations <= 15


def test_the_levels_end_where_each_rank_has_one_cluster(monkeypatch, third_level):
    monkeypatch.setattr(coarse, "THIRD_LEVEL", 0)
    checked(volume_control(unit_domain(2, 12)), oc.FETIDP((3, 3)))
    assert third_level


def test_mumps_takes_over_from_a_third_level_that_fails(monkeypatch, third_level):
    monkeypatch.setattr(coarse, "_INNER_LIMIT", 1)
    result = checked(volume_control(unit_domain(2, 48), young=graded), oc.FETIDP((12, 12)))
    assert 0 < len(third_level) < result.iterations


@pytest.mark.parametrize(("dim", "n", "grid", "most"), [(2, 48, (4, 4), 20), (3, 9, (3, 2, 2), 30)])
def test_adaptive_constraints_cope_with_stripes(dim, n, grid, most):
    domain = unit_domain(dim, n)
    problem = volume_control(domain, young=stripes)
    with pytest.raises(oc.ConvergenceError, match="max_iterations"):
        oc.solve(problem, oc.FETIDP(grid, coarse="edges", max_iterations=most))
    cost = oc.solve(restart(problem), oc.Direct()).cost
    for kind in ("adaptive", "auto"):
        result = oc.solve(restart(problem), oc.FETIDP(grid, coarse=kind, max_iterations=most))
        assert result.cost == pytest.approx(cost, rel=1e-8)


def test_a_new_active_set_renews_only_its_subdomains(monkeypatch):
    calls = calls_of(monkeypatch, SubdomainFactors, "factorize")
    problem = poisson(unit("triangle", 40), alpha=1e-4, bounds=(-np.inf, 12))
    checked(problem, oc.FETIDP((8, 8)))
    stale, comm = calls[-1][5], problem.state.function_space.mesh.comm
    assert 0 < comm.allreduce(stale.sum()) < 32
