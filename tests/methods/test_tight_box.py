"""The default gives a control that ends almost wholly on its bounds to `Reduced`."""

import fetiocp as oc

from mpi4py import MPI

import everyday
import numpy as np
import pytest
from cases import dense_model, poisson, restart, unit
from scipy.optimize import lsq_linear

from fetiocp.assembly.loops import OwnLoop
from fetiocp.methods import tight_box
from fetiocp.objectives.state import StateError

TIGHT, LOOSE = (-1.0, 1.0), (-500.0, 500.0)


def source(n, bounds, comm=MPI.COMM_WORLD, **options):
    return poisson(unit("triangle", n, comm), 1e-6, bounds=bounds, **options)


def assert_is_optimum(result, problem):
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


@pytest.fixture
def descents(monkeypatch):
    """Those of all trials."""
    found, descent = [], tight_box._descent
    monkeypatch.setattr(tight_box, "_descent", lambda o: found.append(descent(o)) or found[-1])
    return found


@pytest.mark.parametrize("seed", range(6))
def test_the_trial_and_the_optimum_are_those_of_dense_matrices(seed, descents):
    rng = np.random.default_rng(seed)
    bounds = np.array([-1, 1]) * rng.uniform(0.5, 1, 2) * 4.0**seed
    problem = source(8, tuple(bounds), MPI.COMM_SELF)
    result = oc.solve(problem)
    H, g, _, cost = dense_model(problem)
    corner, root = np.select([g > 0, g < 0], list(bounds)), np.linalg.cholesky(H)
    exact, (rough, *by_factors) = -(g @ corner) / (corner @ H @ corner), descents
    assert rough == pytest.approx(exact, rel=0.05)
    assert by_factors == [pytest.approx(exact, rel=1e-8)] * bool(rough > 1)
    best = lsq_linear(root.T, -np.linalg.solve(root, g), bounds, "bvls", tol=1e-15).x
    assert result.cost == pytest.approx(cost(best), rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", [{}, {"reaction": lambda y: y**3}, {"sparsity": 1e-3}], ids=list
)
@pytest.mark.parametrize(("bounds", "method"), [(TIGHT, "Reduced"), (LOOSE, "Direct")])
def test_the_box_decides_the_method(bounds, method, options):
    problem = source(16, bounds, **options)
    result = oc.solve(problem)
    assert result.method == method
    assert method == "Direct" or result.iterations <= 3
    assert_is_optimum(result, problem)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("bounds", "method", "trials"), [(TIGHT, "Reduced", 2), (LOOSE, "Multigrid", 1)]
)
def test_factors_are_made_only_if_rough_solves_speak_for_them(bounds, method, trials, descents):
    problem = source(80, bounds)
    result = oc.solve(problem)
    assert (result.method, len(descents)) == (method, trials)
    assert descents[0] == pytest.approx(descents[-1], rel=0.05)
    assert_is_optimum(result, problem)


@pytest.mark.parallel
def test_a_method_goes_on_undisturbed_after_a_trial_that_says_no(monkeypatch, descents):
    monkeypatch.setattr(tight_box, "_least_descent", lambda _: np.inf)
    problem = source(80, TIGHT)
    result = oc.solve(problem)
    alone = oc.solve(source(80, TIGHT), oc.Multigrid())
    assert (result.method, len(descents)) == ("Multigrid", 1)
    assert [row["faults"] for row in result.history] == [row["faults"] for row in alone.history]
    assert result.cost == pytest.approx(alone.cost, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "method", "trials"), [(16, "Reduced", 1), (80, "Multigrid", 0)])
def test_only_a_small_problem_is_factorized_where_rough_solves_fail(
    n, method, trials, descents, monkeypatch
):
    monkeypatch.setattr(tight_box, "_ROUGH_ITERATIONS", 1)
    assert (oc.solve(source(n, TIGHT)).method, len(descents)) == (method, trials)


@pytest.mark.parallel
@pytest.mark.parametrize("bounds", [TIGHT, LOOSE])
def test_the_trial_assembles_no_matrix_of_its_own(bounds, monkeypatch):
    def count(method):
        calls.clear()
        return oc.solve(source(16, bounds), method).method, len(calls)

    calls, matrix = [], OwnLoop.matrix
    monkeypatch.setattr(OwnLoop, "matrix", lambda *a, **k: calls.append(1) or matrix(*a, **k))
    name, by_default = count(None)
    assert 0 < by_default == count(getattr(oc, name)())[1]


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "method"), [(16, "Direct"), (80, "Multigrid")])
def test_the_first_choice_follows_if_reduced_fails(n, method, monkeypatch):
    def failing(*_):
        raise oc.ConvergenceError("It stalls.")

    monkeypatch.setattr(oc.Reduced, "run", failing)
    problem = source(n, TIGHT)
    result = oc.solve(problem)
    assert result.method == method
    assert_is_optimum(result, problem)


def test_a_trial_that_fails_is_no_error(monkeypatch):
    def failing(objective):
        objective.move(objective.x + 1)
        raise StateError("no state")

    monkeypatch.setattr(tight_box, "_descent", failing)
    result, alone = oc.solve(source(8, LOOSE)), oc.solve(source(8, LOOSE), oc.Direct())
    assert (result.method, result.iterations) == ("Direct", alone.iterations)
    assert result.cost == pytest.approx(alone.cost, rel=1e-12)


def test_no_trial_frees_the_factors_of_an_earlier_solve(descents):
    problem = source(8, LOOSE)
    methods = [oc.solve(restart(problem)).method for _ in range(2)]
    assert (methods, len(descents)) == (["Direct", "Direct"], 1)


def test_a_box_that_is_open_on_one_side_is_not_tight(descents):
    assert (oc.solve(source(8, (None, 1.0))).method, descents) == ("Direct", [])


@pytest.mark.parallel
def test_a_dirichlet_control_of_a_displacement_is_tried_by_factors_alone(descents):
    problem = everyday.lid(2, 80, elastic=True, bounds=(-0.1, 0.1))
    result = oc.solve(problem)
    assert (result.method, len(descents)) == ("Reduced", 1)
    assert_is_optimum(result, problem)
