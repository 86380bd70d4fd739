"""The default tells a nearly incompressible body from its operator, and chooses by that."""

import fetiocp as oc

import everyday
import numpy as np
import pytest
from cases import assert_same, poisson, restart, unit
from elasticity import graded, unit_domain, volume_control

from fetiocp.assembly.loops import OwnLoop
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
        (2, 24, 0.3, (-5, 5), "Multigrid"),
        (2, 24, 0.49, (-5, 5), "FETIDP"),
        (2, 32, 0.3, None, "FETIDP"),
        (2, 32, 0.499, None, "Direct"),
        (2, 60, 0.499, None, "Reduced"),
        (3, 7, 0.3, None, "Multigrid"),
        (3, 7, 0.499, None, "Direct"),
        (3, 7, 0.499, (-1, 1), "Reduced"),
        (3, 8, 0.499, None, "Reduced"),
    ],
)
def test_poissons_ratio_decides_the_method(dim, n, nu, bounds, method):
    problem = volume_control(unit_domain(dim, n), nu=nu, bounds=bounds)
    result = oc.solve(problem)
    assert result.method == method
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)


def test_direct_follows_reduced_if_the_control_is_cheap_and_then_stays(capsys):
    problem = volume_control(unit_domain(3, 8), alpha=1e-6, nu=0.499)
    for said in ("going on with Direct", "solving with Direct"):
        assert oc.solve(restart(problem)).optimality < 1e-10
        assert said in capsys.readouterr().err


def test_multigrid_is_patient_with_a_body_too_large_for_factors(monkeypatch):
    monkeypatch.setattr("fetiocp.methods.incompressible._MODEST", {3: 0})
    result = oc.solve(volume_control(unit_domain(3, 8), nu=0.499))
    assert (result.method, result.iterations > 150) == ("Multigrid", True)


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
