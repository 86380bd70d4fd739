"""The default tells a nearly incompressible body from its operator, and chooses by that."""

import fetiocp as oc

import everyday
import numpy as np
import pytest
from cases import assert_same, poisson, restart, unit
from elasticity import graded, unit_domain, volume_control

from fetiocp.assembly.loops import OwnLoop
from fetiocp.linalg.fetidp.partial import PartialSystem
from fetiocp.problems.formulation import formulation_of


def ratio_of(problem):
    return formulation_of(problem, "a test").bulk_ratio


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("seed", "cell", "degree"),
    [(0, "triangle", 1), (1, "triangle", 2), (2, "quadrilateral", 1), (3, "tetrahedron", 1)],
)
def test_the_bulk_ratio_is_that_of_poissons_ratio(seed, cell, degree):
    rng, domain = np.random.default_rng(seed), unit(cell, 3)
    nu = 0.5 - 10 ** rng.uniform(-4, -0.5)
    problem = volume_control(domain, young=graded, nu=nu, degree=degree)
    domain.mesh.geometry.x[:] = (domain.mesh.geometry.x * rng.uniform(0.1, 10, 3)) ** 1.3
    assert ratio_of(problem) == pytest.approx(1 / (1 - 2 * nu), rel=1e-7)


def test_other_states_have_a_bulk_ratio_of_one():
    assert [ratio_of(poisson(unit("triangle", 3))), ratio_of(everyday.stokes(2, 3))] == [1, 1]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "n", "nu", "bounds", "method"),
    [
        (2, 26, 0.3, (-1, 1), "Multigrid"),
        (2, 26, 0.49, (-1, 1), "FETIDP"),
        (2, 32, 0.3, None, "FETIDP"),
        (2, 32, 0.499, None, "FETIDP"),
        (3, 7, 0.3, None, "Multigrid"),
        (3, 7, 0.49, None, "Direct"),
        (3, 8, 0.49, None, "FETIDP"),
        (3, 11, 0.49, None, "Multigrid"),
        (3, 11, 0.499, None, "FETIDP"),
    ],
)
def test_poissons_ratio_decides_the_method(dim, n, nu, bounds, method, monkeypatch):
    monkeypatch.setattr("fetiocp.methods.default.reduced_if_promising", lambda *_: [])
    problem = volume_control(unit_domain(dim, n), nu=nu, bounds=bounds)
    result = oc.solve(problem)
    assert result.method == method
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(("alpha", "method"), [(1e-2, "Reduced"), (1e-6, "FETIDP")])
def test_a_locked_solid_goes_to_reduced_unless_its_control_is_cheap(alpha, method, capsys):
    problem = volume_control(unit_domain(3, 8), alpha=alpha, nu=0.499)
    result = oc.solve(problem)
    assert result.method == method and "going on" not in capsys.readouterr().err
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(("alpha", "bound"), [(1e-2, 0.5), (1e-4, 3.0)])
def test_a_locked_solid_with_bounds_gets_the_optimum(alpha, bound):
    problem = volume_control(unit_domain(3, 7), alpha=alpha, nu=0.499, bounds=(-bound, bound))
    result = oc.solve(problem)
    assert result.history[-1]["active"] > 0
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)


def test_multigrid_is_patient_with_rubber():
    result = oc.solve(volume_control(unit_domain(3, 6), 1e-6, nu=0.495, degree=2))
    assert (result.method, result.iterations > 150) == ("Multigrid", True)


@pytest.mark.parametrize(("dim", "n", "method"), [(2, 56, "Direct"), (3, 11, "Reduced")])
def test_rubber_with_a_dirichlet_control_is_kept_from_multigrid(dim, n, method, capsys):
    problem = everyday.lid(dim, n, elastic=True, nu=0.499)
    result = oc.solve(problem)
    assert result.method == method and "Multigrid" not in capsys.readouterr().err
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


@pytest.mark.parallel
def test_the_default_enriches_the_coarse_space_once_iterations_have_cost_as_much(monkeypatch):
    calls, adapt = [], PartialSystem.adapt
    monkeypatch.setattr(PartialSystem, "adapt", lambda self: calls.append(1) or adapt(self))
    named = oc.solve(volume_control(unit_domain(2, 64), nu=0.499), oc.FETIDP())
    assert len(calls) == 1
    problem = volume_control(unit_domain(2, 64), nu=0.499)
    results = [oc.solve(restart(problem))]
    assert len(calls) == 1 and results[0].iterations > 1.5 * named.iterations
    results += [oc.solve(restart(problem)) for _ in range(15)]
    assert len(calls) == 2 and results[-1].iterations <= named.iterations
    for result in results:
        assert_same(result, named, 1e-7)


@pytest.mark.parallel
def test_measuring_the_ratio_assembles_no_matrix_of_its_own(monkeypatch):
    def count(method):
        calls.clear()
        return oc.solve(volume_control(unit_domain(3, 7)), method).method, len(calls)

    calls, matrix = [], OwnLoop.matrix
    monkeypatch.setattr(OwnLoop, "matrix", lambda *a, **k: calls.append(1) or matrix(*a, **k))
    assert count(None) == count(oc.Multigrid())


@pytest.mark.parallel
def test_a_modulus_that_is_not_finite_is_reported_as_such():
    problem = volume_control(unit_domain(3, 7), young=float("nan"))
    with pytest.raises(oc.InputError, match=r"finite|NaN"):
        oc.solve(problem)
