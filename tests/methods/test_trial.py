"""The default looks at the bounds, and tries the state's factors, to see if `Reduced` wins."""

import fetiocp as oc

from mpi4py import MPI

import everyday
import numpy as np
import pytest
from cases import dense_model, least_within, poisson, restart, unit
from elasticity import unit_domain, volume_control
from ufl import dx, grad, inner

from fetiocp.assembly.cheapness import cheapness
from fetiocp.assembly.loops import OwnLoop
from fetiocp.methods import trial
from fetiocp.objectives.state import StateError
from fetiocp.optimizers.outlook import outlook_of
from fetiocp.problems.formulation import formulation_of

TIGHT, LOOSE, FAR = (-1.0, 1.0), (-80.0, 80.0), (-1e4, 1e4)


def source(n, bounds, comm=MPI.COMM_WORLD, alpha=1e-6, **options):
    return poisson(unit("triangle", n, comm), alpha, bounds=bounds, **options)


def assert_is_optimum(result, problem):
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


@pytest.fixture
def outlooks(monkeypatch):
    """Those of all trials."""
    found = []

    def noted(objective):
        found.append(outlook_of(objective))
        return found[-1]

    monkeypatch.setattr(trial, "outlook_of", noted)
    return found


def room_of(problem):
    return formulation_of(problem, "a test").room


def random_bounds(seed):
    return tuple(np.array([-1, 1]) * np.random.default_rng(seed).uniform(0.5, 1, 2) * 4.0**seed)


@pytest.mark.parametrize("alpha", [1e-4, 1e-6])
@pytest.mark.parametrize("seed", range(6))
def test_the_trial_and_the_optimum_are_those_of_dense_matrices(seed, alpha):
    lower, upper = bounds = random_bounds(seed)
    problem = source(8, bounds, MPI.COMM_SELF, alpha)
    outlook = outlook_of(oc.Reduced().objective_of(formulation_of(problem, "a test")))
    H, g, _, cost = dense_model(problem)
    second = H @ g - (g @ H @ H @ g) / (g @ H @ g) * g  # conjugate to g, as the cells are equal
    own = alpha * second @ second / len(g)
    assert outlook.stiffness == pytest.approx(second @ H @ second / own, rel=1e-7)
    iterate = -sum((d @ g) / (d @ H @ d) * d for d in (g, second))
    assert outlook.held == pytest.approx(np.mean((iterate < lower) | (iterate > upper)))
    best = least_within(H, g, bounds)
    assert oc.solve(restart(problem)).cost == pytest.approx(cost(best), rel=1e-9)


@pytest.mark.parametrize("alpha", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("seed", range(4))
def test_a_free_optimum_lies_within_half_of_what_the_room_is_measured_by(seed, alpha):
    bounds = random_bounds(seed)
    problem = source(8, bounds, MPI.COMM_SELF, alpha)
    room, nearer = room_of(problem), min(map(abs, bounds))
    H, g, _, cost = dense_model(problem)
    assert room == pytest.approx(nearer * np.sqrt(alpha / 2 / cost(0 * g)), rel=1e-9)
    assert np.sqrt(np.mean(np.linalg.solve(H, g) ** 2)) <= 0.5 * nearer / room


@pytest.mark.parallel
def test_there_is_no_room_where_the_start_tells_nothing():
    assert room_of(source(8, FAR)) > 1 and room_of(source(8, None)) == np.inf
    unsolved = source(8, FAR)
    unsolved.state.x.array[:] = 1.0
    others = source(8, (0, 1e4)), source(8, FAR, sparsity=1e-3), unsolved
    assert [room_of(problem) for problem in others] == [0, 0, 0]
    assert (unsolved.state.x.array == 1).all() and not unsolved.control.x.array.any()


@pytest.mark.parallel
@pytest.mark.parametrize(("bounds", "method"), [(LOOSE, "Multigrid"), (FAR, "Direct")])
def test_bounds_that_are_far_off_get_no_trial_and_count_as_none(bounds, method, outlooks):
    problem = source(40, bounds)
    result = oc.solve(problem)
    assert (result.method, len(outlooks)) == (method, bounds is LOOSE)
    assert_is_optimum(result, problem)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", [{}, {"reaction": lambda y: y**3}, {"sparsity": 1e-5}], ids=list
)
@pytest.mark.parametrize(("bounds", "method"), [(TIGHT, "Reduced"), (LOOSE, "Direct")])
def test_the_box_decides_the_method(bounds, method, options):
    problem = source(16, bounds, **options)
    result = oc.solve(problem)
    assert result.method == method
    assert method == "Direct" or result.iterations <= 3
    assert_is_optimum(result, problem)


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "method", "trials"), [(10, "Reduced", 1), (20, "Multigrid", 0)])
def test_a_solid_is_factorized_on_the_off_chance_only_if_small(n, method, trials, outlooks):
    problem = poisson(unit("tetrahedron", n), 1e-6, bounds=TIGHT)
    result = oc.solve(problem)
    assert (result.method, len(outlooks)) == (method, trials)
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Reduced()).cost, rel=1e-9)


@pytest.mark.parallel
def test_a_method_goes_on_undisturbed_after_a_trial_that_says_no(monkeypatch, outlooks):
    monkeypatch.setattr(trial, "_LIMITED", 0.0)
    problem = source(80, TIGHT)
    result = oc.solve(problem)
    alone = oc.solve(source(80, TIGHT), oc.Multigrid())
    assert (result.method, len(outlooks)) == ("Multigrid", 1)
    assert [row["faults"] for row in result.history] == [row["faults"] for row in alone.history]
    assert result.cost == pytest.approx(alone.cost, rel=1e-10)


@pytest.mark.parallel
def test_a_dear_control_goes_to_reduced_even_if_much_of_it_is_free(outlooks):
    problem = source(16, (-1.0, 1.0), alpha=1e-2)
    result = oc.solve(problem)
    assert result.method == "Reduced" and outlooks[0].held < 0.7
    assert_is_optimum(result, problem)


@pytest.mark.parallel
@pytest.mark.parametrize(("bound", "method"), [(0.2, "Reduced"), (3.0, "Direct")])
def test_a_cantilevers_softest_mode_does_not_hide_a_tight_box(bound, method, outlooks):
    problem = volume_control(unit_domain(2, 12), alpha=1e-4, bounds=(-bound, bound))
    result = oc.solve(problem)
    assert (result.method, len(outlooks)) == (method, 1)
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

    monkeypatch.setattr(trial, "outlook_of", failing)
    result, alone = oc.solve(source(8, LOOSE)), oc.solve(source(8, LOOSE), oc.Direct())
    assert (result.method, result.iterations) == ("Direct", alone.iterations)
    assert result.cost == pytest.approx(alone.cost, rel=1e-12)


def test_no_trial_frees_the_factors_of_an_earlier_solve(outlooks):
    problem = source(8, LOOSE)
    methods = [oc.solve(restart(problem)).method for _ in range(2)]
    assert (methods, len(outlooks)) == (["Direct", "Direct"], 1)


@pytest.mark.parametrize("bounds", [(None, 1.0), (0.0, None)])
def test_one_bound_that_holds_much_goes_to_reduced(bounds):
    problem = source(8, bounds, alpha=1e-3)
    result = oc.solve(problem)
    assert result.method == "Reduced"
    assert_is_optimum(result, problem)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["cost of gradients", "one direction"])
def test_the_outlook_of_a_dear_control_is_not_stiff(kind):
    domain = unit_domain(2, 8)
    y, u, v = everyday.unknowns(domain, everyday.P1, everyday.P1)
    F, J = (inner(grad(y), grad(v)) + (y - u) * v) * dx, (y - 1) ** 2 * dx + u**2 * dx
    if kind == "cost of gradients":
        J += (y - everyday.ripple(y)) ** 2 * dx + inner(grad(u), grad(u)) * dx
    problem = formulation_of(oc.Problem(F, J, state=y, control=u), "a test")
    outlook = outlook_of(oc.Reduced().objective_of(problem))
    assert 0.9 < outlook.stiffness < 3 and outlook.held == 0


@pytest.mark.parallel
def test_a_dirichlet_control_of_a_displacement_is_tried_on_larger_meshes(outlooks):
    problem = everyday.lid(2, 104, elastic=True, bounds=(-0.1, 0.1))
    result = oc.solve(problem)
    assert (result.method, len(outlooks)) == ("Reduced", 1)
    assert_is_optimum(result, problem)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(3))
def test_cheapness_is_that_of_the_five_point_stencil(seed):
    """A node has h**2 / 2 of the tracking term, h**2 / (3 alpha) of the control, and 4 of A."""
    rng = np.random.default_rng(seed)
    n, alpha = int(rng.integers(4, 20)), 10 ** rng.uniform(-8, 0)
    found = cheapness(formulation_of(source(n, None, alpha=alpha), "a test").system)
    assert found == pytest.approx(((n + 1) / n) ** 4 / (96 * alpha), rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "n"), [(2, 12), (3, 4)])
@pytest.mark.parametrize(("alpha", "method"), [(1e-2, "Reduced"), (1e-5, "Direct")])
def test_a_small_flow_has_a_trial_only_if_its_control_looks_dear(dim, n, alpha, method, outlooks):
    problem = everyday.stokes(dim, n, alpha=alpha)
    result = oc.solve(problem)
    assert (result.method, len(outlooks)) == (method, method == "Reduced")
    assert_is_optimum(result, problem)
