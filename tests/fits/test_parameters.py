"""`Constant`s as controls of stationary problems, and their standard errors."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from cases import layers, unit
from dolfinx import fem
from fitting import POINTS, basics, blank, layered_wall, measure, named, values_of
from scipy.optimize import least_squares
from ufl import Identity, div, dx, grad, inner, sym

parallel = pytest.mark.parallel
METHODS = [None, oc.Reduced(), oc.Direct(), oc.FETIDP(4), oc.Multigrid(), oc.AugmentedLagrangian(2)]


def solve(problem, method=None, **options):
    return oc.solve(problem, method, progress=False, **options)


def bar_in_tension(**options):
    """Plane stress under 100 MPa, with the strains of steel: s / E along, and -nu s / E across."""
    domain = oc.rectangle((0, 0), (2, 0.1), (6, 2))
    V, y, v, _ = basics(domain, ("P", 1, (2,)))
    E, nu = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 0.0)
    stress = E / (1 + nu) * sym(grad(y)) + E * nu / (1 - nu**2) * div(y) * Identity(2)
    F = inner(stress, grad(v)) * dx - 1e8 * v[0] * domain.ds("right")
    bcs = [domain.dirichlet(V.sub(0), 0.0, "left"), domain.dirichlet(V.sub(1), 0.0, "bottom")]
    gauge = oc.Sensors([y[0].dx(0), y[1].dx(1)], [1.0, 0.05], [5e-4, -1.5e-4], sigma=1e-6)
    return oc.Problem(F, state=y, control=[E, nu], bcs=bcs, observations=[gauge], **options), E, nu


@parallel
def test_the_constants_of_a_bar_in_si_units_from_any_start():
    problem, E, nu = bar_in_tension()
    for E.value, nu.value in [(1e11, 0.2), (1.0, 0.0), (7e13, 0.45), (1e15, -0.5)]:
        result = solve(problem)
        assert (float(E), float(nu)) == pytest.approx((2e11, 0.3), rel=1e-9)
        assert result.optimality < 1e-9
    assert [type(c) for c in result.control] == [fem.Constant] * 2
    assert result.control[0] is not E and float(result.control[0]) == float(E)
    # E = s / e1 and nu = -e2 / e1, to first order in the noise
    assert result.standard_errors == pytest.approx([4e8, 2e-3 * np.hypot(1, 0.3)], rel=1e-6)
    assert result.correlations[0, 1] == pytest.approx(0.3 / np.hypot(1, 0.3), rel=1e-6)


def test_a_parameter_at_its_bound_has_no_error():
    problem, E, nu = bar_in_tension(bounds=[(1e9, None), (0, 0.25)])
    result, along = solve(problem), (5e-4 + 0.25 * 1.5e-4) / (1 + 0.25**2)
    assert float(nu) == 0.25 and float(E) == pytest.approx(1e8 / along, rel=1e-9)
    assert np.isfinite(result.standard_errors[0]) and np.isnan(result.standard_errors[1])


@parallel
@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_each_method_recovers_conductivities_and_a_boundary_value(method):
    wall = layered_wall()
    measure(wall.problem)
    wall.k.value, wall.g.value = [1, 1], 1
    result = solve(wall.problem, method)
    assert values_of(result) == pytest.approx([2, 5, 0.3], rel=1e-6)
    assert result.readings[0].predicted == pytest.approx(oc.evaluate(wall.y, POINTS), abs=1e-14)


@parallel
def test_derivatives_in_parameters():
    wall = layered_wall()
    wall.sensors.readings = np.zeros(len(POINTS))
    orders = oc.taylor_test(wall.problem)
    assert (orders.gradient, orders.hessian) == pytest.approx((2, 3), abs=0.1)
    assert list(wall.k.value) == [2, 5]


def test_a_solid_too_large_to_factorize_goes_to_multigrid(monkeypatch):
    monkeypatch.setattr("fetiocp.methods.choice._HUGE", 0)
    monkeypatch.setattr("fetiocp.linalg.direct.DirectOperator.factorize", None)
    domain = unit("tetrahedron", 9)
    V, y, v, _ = basics(domain)
    k = fem.Constant(domain.mesh, 2.0)
    F = k * inner(grad(y), grad(v)) * dx - v * domain.ds("right")
    bcs, sensors = [domain.dirichlet(V, 0.0, "left")], oc.Sensors(y, [1, 0.3, 0.6], 0.2)
    problem = oc.Problem(F, state=y, control=k, bcs=bcs, observations=[sensors])
    assert oc.simulate(problem).readings[0].predicted == pytest.approx(1 / 2)
    assert float(solve(problem).control) == pytest.approx(5)


def test_a_far_start_neither_crosses_a_pole_nor_runs_away():
    wall = layered_wall()
    measure(wall.problem)
    for wall.k.value, wall.g.value in [([60, 0.02], 2.5), ([0.02, 90], 0.1), ([80, 80], 1)]:
        assert values_of(solve(wall.problem)) == pytest.approx([2, 5, 0.3], rel=1e-8)


def test_noisy_fits_scatter_by_their_standard_errors():
    wall, rng, fits = layered_wall(3), np.random.default_rng(1), []
    measure(wall.problem)
    exact = wall.sensors.readings.copy()
    for _ in range(100):
        wall.sensors.readings = exact + 1e-4 * rng.normal(size=len(exact))
        fits.append(values_of(result := solve(wall.problem)))
    # The sampling errors of a spread and of a correlation are 0.07 and at most 0.1.
    assert np.std(fits, axis=0) == pytest.approx(np.hstack(result.standard_errors), rel=0.2)
    assert np.corrcoef(np.transpose(fits)) == pytest.approx(result.correlations, abs=0.2)


@pytest.mark.parametrize("upper", [np.inf, 4.0])
def test_a_noisy_fit_agrees_with_scipy(upper):
    wall = layered_wall(bounds=[((0.1, 0.1), (10, upper)), (0, None)])
    measure(wall.problem, np.random.default_rng(2))

    def misfits(x):
        wall.k.value, wall.g.value = x[:2], x[2]
        return oc.simulate(wall.problem).readings[0].misfit / 1e-4

    bounds = [0.1, 0.1, 0], [10, upper, np.inf]
    theirs = least_squares(
        misfits, [1, 1, 1], "3-point", bounds, xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    for method in (None, oc.FETIDP(4)):
        wall.k.value, wall.g.value = [1, 1], 1
        result = solve(wall.problem, method)
        assert values_of(result) == pytest.approx(theirs.x, rel=1e-6)
        assert result.cost == pytest.approx(theirs.cost, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_more_sources_than_sensors():
    """The reading is q0 / 2 + q1 / 3 + q2 / 6, so the cheapest source is q0 alone."""
    domain = unit("interval", 2)
    V, y, v, x = basics(domain)
    q = fem.Constant(domain.mesh, [0.0, 0.0, 0.0])
    F = inner(grad(y), grad(v)) * dx - (q[0] + q[1] * x[0] + q[2] * (1 - x[0])) * v * dx
    given = {
        "bcs": [domain.dirichlet(V, 0.0, "left")],
        "observations": oc.Sensors(y, 1, 1, sigma=1e-3),
    }
    for method in (oc.Reduced(), oc.Direct()):
        q.value = 0
        solve(oc.Problem(F, state=y, control=q, sparsity=1.0, **given), method)
        assert q.value == pytest.approx([2 - 4e-6, 0, 0], abs=1e-9)
        q.value = 0
        result = solve(
            oc.Problem(F, state=y, control=q, bounds=(-1e3, [1e3, None, 1e3]), **given), method
        )
        assert result.cost < 1e-12 and result.iterations < 6 and abs(q.value).max() < 10


def test_sources_that_cancel_within_bounds_that_are_far_away():
    """Only q0 + q2 and q1 - q2 are seen, and a corner of the bounds is as good as the start."""
    domain = oc.rectangle((0, 0), (1, 1), (6, 6))
    V, y, v, x = basics(domain)
    q = fem.Constant(domain.mesh, [1.0, 2.0, 3.0])
    F = inner(grad(y), grad(v)) * dx - (q[0] + q[1] * x[0] + q[2] * (1 - x[0])) * v * dx
    given = {"bcs": [domain.dirichlet(V, 0.0, "left")], "bounds": (-1e3, 1e3)}
    sensors = blank(y, POINTS[:12], sigma=1e-3)
    problem = oc.Problem(F, state=y, control=q, observations=sensors, **given)
    measure(problem)
    q.value = 0
    with pytest.warns(UserWarning, match="cannot tell"):
        assert solve(problem, oc.Reduced()).iterations < 6
    assert [q.value[0] + q.value[2], q.value[1] - q.value[2]] == pytest.approx([4, -1], rel=1e-6)


def test_a_parameter_on_meshes_that_are_refined():
    """The solution of -k y'' = pi**2 sin(pi x) has the mean square 1 / (2 k**2)."""

    def build(domain):
        V, y, v, x = basics(domain)
        k, mode = fem.Constant(domain.mesh, 1.0), ufl.sin(np.pi * x[0])
        F, J = (k * inner(grad(y), grad(v)) - np.pi**2 * mode * v) * dx, (y**2 + k**2 / 32) * dx
        return oc.Problem(F, J, state=y, control=k, bcs=[domain.dirichlet(V, 0.0)])

    result = oc.solve_adaptive(build, unit("interval", 4), tol=1e-4, progress=False)
    assert float(result.control) == pytest.approx(2, rel=1e-2)
    assert result.cost == pytest.approx(1 / 4, rel=2e-4)


def scaled_source(source):
    domain = unit("triangle", 4)
    V, y, v, x = basics(domain)
    k, q, g = (named(name, fem.Constant(domain.mesh, 2.0)) for name in "kqg")
    F = k * inner(grad(y), grad(v)) * dx - q * fem.Constant(domain.mesh, source) * v * dx
    bcs, sensors = [domain.dirichlet(V, g * x[0] ** 2)], [blank(y, POINTS, sigma=1e-3)]
    problem = oc.Problem(F, state=y, control=[k, q, g], bcs=bcs, observations=sensors)
    measure(problem, np.random.default_rng(0))
    k.value, q.value, g.value = 1, 3, 1
    return problem


@parallel
def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(UserWarning, match="cannot tell k and q apart"):
        result = solve(scaled_source(1.0))
    k, q, g = values_of(result)
    assert (q / k, g) == pytest.approx((1, 2), rel=0.05) and 0.1 < k < 10
    assert np.isinf(result.standard_errors[:2]).all() and result.standard_errors[2] < 1e-2
    assert "k = " in str(result) and "undetermined" in str(result)


def test_parameters_without_any_effect_stay_where_they_are():
    with pytest.warns(UserWarning, match="cannot tell k and q apart"):
        result = solve(scaled_source(0.0))
    assert values_of(result) == pytest.approx([1, 3, 2], rel=1e-2)


@parallel
def test_a_parameter_in_a_plain_dolfinx_condition_and_a_cost_that_is_no_misfit():
    """y = c + q x (2 - x) / 2, and J is its mean plus c**2 + 1 / q."""
    domain = unit("interval", 2)
    V, y, v, _ = basics(domain, ("P", 2))
    c, q = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 10.0)
    bc = fem.dirichletbc(c, fem.locate_dofs_topological(V, 0, domain.facets("left")), V)
    F, J = inner(grad(y), grad(v)) * dx - q * v * dx, (y + c**2 + 1 / q) * dx
    problem = oc.Problem(F, J, state=y, control=[c, q], bcs=[bc], bounds=[(None, None), (0.1, 20)])
    assert values_of(solve(problem)) == pytest.approx([-0.5, 3**0.5], rel=1e-8)


@parallel
def test_submeshes_with_a_contact_and_a_tie():
    """The flux through layers in series is the drop over the sum of their resistances."""
    domain = layers("triangle", 4)
    steel, glue, foam = map(domain.submesh, ("steel", "glue", "foam"))
    (V1, y1, v1, _), (_, y2, v2, _), (V3, y3, v3, _) = map(basics, (steel, glue, foam))
    h, hot = fem.Constant(steel.mesh, 1.0), fem.Constant(domain.mesh, 1.0)
    contact = domain.interface("steel", "glue")
    F = [
        inner(grad(y1), grad(v1)) * steel.dx() + h * (y1 - y2) * v1 * contact,
        inner(grad(y2), grad(v2)) * glue.dx() + h * (y2 - y1) * v2 * contact,
        inner(grad(y3), grad(v3)) * foam.dx(),
    ]
    bcs = [
        steel.dirichlet(V1, 0.0, "left"),
        foam.dirichlet(V3, hot, "right"),
        oc.Continuity(y2, y3),
    ]
    flux = 7 / (1 + 1 / 4)
    sensors = [oc.Sensors(y1, [0.5, 0.3], flux / 2), oc.Sensors(y3, [0.75, 1], 7 - flux / 4)]
    problem = oc.Problem(F, state=[y1, y2, y3], control=[h, hot], bcs=bcs, observations=sensors)
    assert values_of(solve(problem)) == pytest.approx([4, 7], rel=1e-8)


def test_a_parameter_in_the_flux_of_a_mixed_method():
    """With the inflow a**3 through the left, the pressure is a**3 (1 - x)."""
    domain = unit("triangle", 3, MPI.COMM_SELF)
    pair = mixed_element([element("RT", "triangle", 2), element("DG", "triangle", 1)])
    W, y, test, _ = basics(domain, pair)
    (w, p), (v, q), a = ufl.split(y), ufl.split(test), fem.Constant(domain.mesh, 1.0)
    bcs = [domain.dirichlet(W.sub(0), (a**3, 0), "left", "top", "bottom")]
    F = (inner(w, v) - p * div(v) + q * div(w)) * dx
    sensors = oc.Sensors(p, POINTS, 8 * (1 - POINTS[:, 0]))
    assert float(
        solve(oc.Problem(F, state=y, control=a, bcs=bcs, observations=sensors)).control
    ) == pytest.approx(2)
