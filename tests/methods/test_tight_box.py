"""The default gives a control that ends almost wholly on its bounds to `Reduced`."""

import fetiocp as oc

from mpi4py import MPI

import everyday
import numpy as np
import pytest
from cases import dense_model, poisson, restart, unit
from elasticity import unit_domain, volume_control
from scipy.optimize import lsq_linear

from fetiocp.assembly.loops import OwnLoop
from fetiocp.methods import tight_box
from fetiocp.objectives.state import StateError
from fetiocp.optimizers.corner import WayToCorner
from fetiocp.problems.formulation import formulation_of

TIGHT, LOOSE = (-1.0, 1.0), (-500.0, 500.0)


def source(n, bounds, comm=MPI.COMM_WORLD, alpha=1e-6, **options):
    return poisson(unit("triangle", n, comm), alpha, bounds=bounds, **options)


def solid(bounds):
    """It is too large to be factorized on the off chance."""
    return poisson(unit("tetrahedron", 15), 1e-6, bounds=bounds)


def assert_is_optimum(result, problem):
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


@pytest.fixture
def descents(monkeypatch):
    """Those of all trials."""
    found = []

    def noted(objective):
        found.append((way := WayToCorner(objective)).descent)
        return way

    monkeypatch.setattr(tight_box, "WayToCorner", noted)
    return found


@pytest.mark.parametrize("alpha", [1e-4, 1e-6])
@pytest.mark.parametrize("seed", range(6))
def test_the_trial_and_the_optimum_are_those_of_dense_matrices(seed, alpha):
    rng = np.random.default_rng(seed)
    bounds = np.array([-1, 1]) * rng.uniform(0.5, 1, 2) * 4.0**seed
    problem = source(8, tuple(bounds), MPI.COMM_SELF, alpha)
    formulation = formulation_of(problem, "a test")
    rough = WayToCorner(tight_box._rough_objective(formulation))
    restart(problem)
    way = WayToCorner(oc.Reduced().objective_of(formulation))
    H, g, _, cost = dense_model(problem)
    corner, root = np.select([g > 0, g < 0], list(bounds)), np.linalg.cholesky(H)
    curvature, own = corner @ H @ corner, alpha * corner @ corner / len(corner)  # equal cells
    assert rough.descent == pytest.approx(-(g @ corner) / curvature, rel=0.05)
    assert way.descent == pytest.approx(-(g @ corner) / curvature, rel=1e-8)
    assert way.stiffness == pytest.approx(curvature / own, rel=1e-8)
    moving = corner != 0
    free = np.linalg.solve(H[np.ix_(moving, moving)], g[moving])
    reach = np.linalg.norm(free) / np.linalg.norm(corner)
    restart(problem)
    assert way.is_exceeded(0.999 * reach, 50) and not way.is_exceeded(1.001 * reach, 50)
    best = lsq_linear(root.T, -np.linalg.solve(root, g), bounds, "bvls", tol=1e-15).x
    assert oc.solve(problem).cost == pytest.approx(cost(best), rel=1e-9)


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
    problem = solid(bounds)
    result = oc.solve(problem)
    assert (result.method, len(descents)) == (method, trials)
    assert descents[0] == pytest.approx(descents[-1], rel=0.05)
    assert_is_optimum(result, problem)


@pytest.mark.parallel
def test_a_method_goes_on_undisturbed_after_a_trial_that_says_no(monkeypatch, descents):
    monkeypatch.setattr(tight_box, "_SURE", {2: np.inf})
    monkeypatch.setattr(tight_box, "_TINY", {2: 1e-9})
    problem = source(80, TIGHT)
    result = oc.solve(problem)
    alone = oc.solve(source(80, TIGHT), oc.Multigrid())
    assert (result.method, len(descents)) == ("Multigrid", 1)
    assert [row["faults"] for row in result.history] == [row["faults"] for row in alone.history]
    assert result.cost == pytest.approx(alone.cost, rel=1e-10)


@pytest.mark.parallel
def test_factors_decide_where_rough_solves_fail(descents, monkeypatch):
    monkeypatch.setattr(tight_box, "_ROUGH_ITERATIONS", 1)
    assert (oc.solve(solid(TIGHT)).method, len(descents)) == ("Reduced", 1)


@pytest.mark.parallel
def test_a_dear_control_goes_to_reduced_within_any_box():
    problem = source(16, LOOSE, alpha=1e-2)
    result = oc.solve(problem)
    assert result.method == "Reduced"
    assert_is_optimum(result, problem)


@pytest.mark.parallel
@pytest.mark.parametrize(("bound", "method"), [(0.4, "Reduced"), (50.0, "Direct")])
def test_a_cantilevers_softest_mode_does_not_hide_a_tight_box(bound, method, descents):
    problem = volume_control(unit_domain(2, 12), alpha=1e-4, bounds=(-bound, bound))
    result = oc.solve(problem)
    assert (result.method, descents[0] < 0.5) == (method, True)
    assert_is_optimum(result, problem)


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

    monkeypatch.setattr(tight_box, "WayToCorner", failing)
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
def test_a_dirichlet_control_of_a_displacement_is_tried_on_larger_meshes(descents):
    problem = everyday.lid(2, 104, elastic=True, bounds=(-0.1, 0.1))
    result = oc.solve(problem)
    assert (result.method, len(descents)) == ("Reduced", 1)
    assert_is_optimum(result, problem)
