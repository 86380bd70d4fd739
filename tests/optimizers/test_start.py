"""A further solve does the work that its change of the data calls for."""

import fetiocp as oc

import pytest
from cases import assert_same
from dolfinx import fem
from elasticity import unit_domain, volume_control

from fetiocp.assembly.system import System

pytestmark = pytest.mark.parallel


@pytest.fixture(params=[oc.FETIDP(9), oc.Multigrid()], ids=str)
def solved_for(request):
    """Solves one problem again and again, for other stretches, and checks each against Direct."""
    domain = unit_domain(2, 24)
    stretch = fem.Constant(domain.mesh, 0.0)
    problem = volume_control(domain, stretch=stretch)

    def solve(value):
        stretch.value = value
        reference = oc.solve(volume_control(domain, stretch=stretch), oc.Direct())
        result = oc.solve(problem, request.param)
        assert_same(result, reference, 1e-7)
        return result

    return solve


def test_a_small_change_starts_warm_at_any_scale(solved_for):
    for size in (0.4, -3e5, 2e-3):
        cold = solved_for(size).iterations
        assert 0 < solved_for(size * (1 + 1e-5)).iterations < 0.75 * cold


def test_a_large_change_is_measured_only_at_its_end(solved_for, monkeypatch):
    solved_for(0.4)
    calls, measure = [], System.optimality

    def counted(self, *arguments):
        calls.append(self)
        return measure(self, *arguments)

    monkeypatch.setattr(System, "optimality", counted)
    assert solved_for(-0.3).optimality < 1e-8
    assert calls.count(calls[-1]) == 1
