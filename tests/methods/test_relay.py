"""The default may change its method between active sets, which changes no optimum."""

import fetiocp as oc

from mpi4py import MPI

import everyday
import numpy as np
import pytest
from cases import assert_same, dense_model, fields, least_within, poisson, restart, transport, unit
from elasticity import unit_domain, volume_control
from ufl import dx, grad, inner

from fetiocp.errors import SingularError
from fetiocp.linalg.fetidp.subdomains import SubdomainFactors
from fetiocp.linalg.multigrid.solver import MultigridSolver, TooSlow
from fetiocp.methods.relayed import Relayed
from fetiocp.optimizers.relay import Relay
from fetiocp.optimizers.team import Team

KINDS = oc.Multigrid, oc.FETIDP, oc.Direct, oc.Reduced


@pytest.fixture
def in_rotation(monkeypatch):
    """Each set goes to the next member. It gives their names."""
    names = []

    def choose(team, is_long_run):
        members = team._members
        team._change_to(members[(members.index(team.current) + 1) % len(members)])
        names.append(team.current.name)

    monkeypatch.setattr(Team, "choose", choose)
    monkeypatch.setattr(Team, "allowance", lambda _: np.inf)
    monkeypatch.setattr("fetiocp.methods.default.reduced_if_promising", lambda *_: [])
    return names


def led_by(first):
    others = [kind() for kind in KINDS[:3] if kind is not first]
    return Relayed(first(), others)


def going_on(capsys):
    lines = MPI.COMM_WORLD.bcast(capsys.readouterr().err).splitlines()
    return [line.split()[-1] for line in lines if "going on with" in line]


@pytest.mark.parametrize("first", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_optimum_is_that_of_dense_matrices_whoever_takes_which_set(seed, first, in_rotation):
    rng = np.random.default_rng(seed)
    bounds, alpha = (-rng.uniform(1, 20), rng.uniform(10, 30)), 10 ** rng.uniform(-8, -6)
    problem = poisson(unit("triangle", 8, MPI.COMM_SELF), alpha, bounds=bounds)
    H, g, _, cost = dense_model(problem)
    best = cost(least_within(H, g, bounds))
    restart(problem).control.x.array[:] = seed % 2 * rng.uniform(-1, 1, len(g))
    result = oc.solve(problem, led_by(first))
    assert len(set(in_rotation)) == 4 and result.method == in_rotation[-1]
    assert result.cost == pytest.approx(best, rel=1e-9)
    assert (result.subdomains is None) == (result.method != "FETIDP")


PROBLEMS = {
    "advection": lambda: transport(unit("triangle", 12), bounds=(-1, 1)),
    "sparse": lambda: poisson(unit("triangle", 12), 1e-6, sparsity=1e-4, bounds=(None, 20)),
    "continuous": lambda: poisson(unit("triangle", 12), 1e-6, control=("P", 1), bounds=(0, 20)),
    "lid": lambda: everyday.lid(2, 12, elastic=True, bounds=(-0.5, 0.5)),
    "flow": lambda: everyday.stokes(2, 6, bounds=(-20, 20)),
    "solid": lambda: volume_control(unit_domain(3, 6), 1e-4, bounds=(0, 1)),
}


@pytest.mark.parallel
@pytest.mark.parametrize("build", PROBLEMS.values(), ids=PROBLEMS)
def test_all_fields_are_those_of_direct(build, in_rotation):
    problem = build()
    result = oc.solve(problem)
    assert len(set(in_rotation)) > 1
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)


@pytest.mark.parallel
def test_no_set_is_lost_when_multigrid_gives_up(monkeypatch, capsys):
    def slow_from_the_third(self, *args, **options):
        calls.append(1)
        if len(calls) >= 3:
            raise TooSlow("It is slow.")
        return solve(self, *args, **options)

    problem, calls, solve = everyday.bounded(2, 48), [], MultigridSolver.solve
    alone = oc.solve(problem, oc.Direct())
    monkeypatch.setattr(MultigridSolver, "solve", slow_from_the_third)
    monkeypatch.setattr("fetiocp.methods.default.reduced_if_promising", lambda *_: [])
    result = oc.solve(restart(problem))
    assert going_on(capsys)[0] == "FETIDP" and len(calls) == 3
    assert [row["active"] for row in result.history].count(0) == 1
    assert_same(result, alone, 1e-7)


@pytest.mark.parallel
def test_direct_follows_if_the_method_that_takes_over_fails_too(monkeypatch):
    def failing(error):
        def call(*_):
            raise error

        return call

    monkeypatch.setattr(MultigridSolver, "factorize", failing(TooSlow("It is slow.")))
    monkeypatch.setattr(SubdomainFactors, "factorize", failing(SingularError("a zero pivot")))
    monkeypatch.setattr("fetiocp.methods.default.reduced_if_promising", lambda *_: [])
    for bounds in (-60, 60), (0, None):
        problem = everyday.source(2, 40, 1e-6, bounds=bounds)
        result = oc.solve(problem)
        assert result.method in ("Direct", "Reduced")
        assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)


@pytest.mark.parallel
def test_cg_takes_over_where_few_unknowns_are_free(monkeypatch, capsys):
    monkeypatch.setattr("fetiocp.methods.default.reduced_if_promising", lambda *_: [])
    problem = everyday.traction(2, 20, 1e-6, bounds=(-0.1, 0.1))
    result = oc.solve(problem)
    assert going_on(capsys)[0] == "Reduced"
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)


@pytest.mark.parallel
def test_cg_gives_way_where_many_are_free_and_cheap(capsys):
    problem = poisson(unit("triangle", 24), 1e-9, bounds=(-100, 100))
    method = Relayed(oc.Reduced(), [oc.Direct()])
    result = oc.solve(problem, method)
    assert going_on(capsys)[0] == "Direct"
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("first", [oc.Multigrid, oc.FETIDP])
def test_a_solve_that_is_interrupted_is_ended_by_the_next_method(first, monkeypatch, capsys):
    monkeypatch.setattr(Team, "allowance", lambda _: 1)
    problem = everyday.bounded(2, 32)
    result = oc.solve(problem, Relayed(first(), [oc.Direct()]))
    assert going_on(capsys)[0] == "Direct"
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-7)
    assert_same(result, oc.solve(restart(problem), first()), 1e-7)  # with what that has kept


@pytest.mark.parallel
def test_a_state_that_only_the_control_determines_is_kept_from_cg(in_rotation):
    y, u, v, x = fields(unit("triangle", 8))
    F, J = (inner(grad(y), grad(v)) - u * v) * dx, ((y - x[0] ** 2) ** 2 + 1e-4 * u**2) * dx
    problem = oc.Problem(F, J, state=y, control=u, bounds=(-3, 3))
    result = oc.solve(problem)
    assert (in_rotation.count("Reduced"), result.method != "Reduced") == (1, True)
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


@pytest.mark.parallel
def test_direct_has_the_last_word(in_rotation, monkeypatch):
    def spoilt(self, controls):
        return {i: 2 * part for i, part in fields_at(self, controls).items()}

    fields_at, problem = Relay.fields_at, poisson(unit("triangle", 8), 1e-6, bounds=(0, 20))
    monkeypatch.setattr(Relay, "fields_at", spoilt)
    result = oc.solve(problem)
    assert result.method == "Direct" and len(set(in_rotation)) > 1
    assert_same(result, oc.solve(restart(problem), oc.Direct()))
