"""Limits on stationary problems, against dense programs, SLSQP and exact solutions."""

import fetiocp as oc

import basix.ufl
import heat_sink_layout
import numpy as np
import pytest
import ufl
from cases import WORLD, dense_model, fields, integral, layers, restart, unit
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from limiting import (
    SELF,
    Plate,
    assert_is_the_price_of,
    dense_optimum,
    peak,
    slsqp,
    solve,
    total_of,
)
from scipy.optimize import linprog
from ufl import div, dx, grad, inner, sym

from fetiocp.optimizers import moving_walls
from fetiocp.optimizers.dual import Dual
from fetiocp.optimizers.first_price import first_price
from fetiocp.optimizers.simultaneous import NotContracting
from fetiocp.optimizers.step_sets import MovingSet

METHODS = [None, oc.FETIDP((2, 2)), oc.Multigrid(), oc.Reduced()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: m.name if m else "default")


def dense_plate(n, cap, power, floor=-np.inf):
    """The optimal cost, and the multipliers of the cap at each node and of the power."""
    plate = Plate(n, SELF)
    H, g, _, cost = dense_model(plate.problem())
    columns = []
    for unit_vector in np.eye(len(g)):
        cost(unit_vector)
        columns.append(plate.y.x.array.copy())
    S, areas = np.transpose(columns), np.full(len(g), 1 / len(g))
    rows, room = [S, [areas]], [np.full(len(S), cap), [power]]
    if np.isfinite(floor):
        rows, room = [*rows, -np.eye(len(g))], [*room, np.full(len(g), -floor)]
    x, multipliers = dense_optimum(H, g, np.vstack(rows), np.concatenate(room))
    return cost(x), multipliers[: len(S)], multipliers[len(S)]


def capped(plate, cap, power, **options):
    limits = oc.Constraint(plate.y, upper=cap), oc.Constraint(plate.u * dx, upper=power)
    return plate.problem(*limits, **options)


@pytest.mark.parallel
@each_method
def test_a_cap_and_a_budget_against_a_dense_program(method):
    result = solve(capped(Plate(8), 0.5, 4.5), method)
    cost, pointwise, price = dense_plate(8, 0.5, 4.5)
    assert result.cost == pytest.approx(cost, rel=1e-8)
    assert peak(result.state) == pytest.approx(0.5, rel=1e-8)
    assert integral(result.control * dx) == pytest.approx(4.5, rel=1e-8)
    assert total_of(result.constraint_multipliers[0]) == pytest.approx(pointwise.sum(), rel=1e-5)
    assert result.constraint_multipliers[1] == pytest.approx(price, rel=1e-5)
    multiplier = result.constraint_multipliers[0].x.array
    assert np.all(multiplier >= 0) and not multiplier[result.state.x.array < 0.4999].any()


@given(st.floats(0.05, 1.2), st.floats(0.5, 9), st.sampled_from([-np.inf, -5.0, 0.0]))
def test_any_cap_and_budget_with_a_bound(cap, power, floor):
    result = solve(capped(Plate(4, SELF), cap, power, bounds=(floor, None)))
    assert result.cost == pytest.approx(dense_plate(4, cap, power, floor)[0], rel=1e-7)


def test_a_manufactured_solution_converges_with_its_active_set():
    """y = 1 - (|x| - 0.4)^5 beyond |x| = 0.4, and 1 within, where the multiplier is 1."""
    errors = []
    for n in (40, 80):
        domain = oc.interval(-1, 1, n, comm=SELF)
        y, u, v, (x,) = fields(domain, control=("Lagrange", 1))
        beyond = ufl.max_value(abs(x) - 0.4, 0)
        exact, fourth, alpha = 1 - beyond**5, -120 * beyond, 1e-3
        wanted = exact + alpha * fourth + ufl.conditional(abs(x) < 0.4, 1.0, 0.0)
        # The control is measured from one that makes it, and so the adjoint, zero at the ends.
        rim = 20 * 0.6**3
        F = (y.dx(0) * v.dx(0) - (u + rim) * v) * dx
        J = 0.5 * ((y - wanted) ** 2 + alpha * u**2) * dx(degree=10)
        bcs, limit = [domain.dirichlet(y.function_space, 1 - 0.6**5)], oc.Constraint(y, upper=1)
        result = solve(oc.Problem(F, J, state=y, control=u, bcs=bcs, constraints=[limit]))
        errors.append(integral((y - exact) ** 2 * dx(degree=10)) ** 0.5)
        (multiplier,), places = result.constraint_multipliers, y.function_space
        places = abs(places.tabulate_dof_coordinates()[:, 0])
        assert multiplier.x.array[places < 0.2] * n / 2 == pytest.approx(1, rel=0.05)
        assert not multiplier.x.array[places > 0.5].any()
    assert np.log2(errors[0] / errors[1]) > 1.8


KINDS = {
    "at the nodes": lambda p, c: oc.Constraint(p.y, upper=c),
    "in a region": lambda p, c: oc.Constraint(p.y, upper=c, where=p.domain.dx("patch")),
    "from below": lambda p, c: oc.Constraint(-p.y, lower=-c),
    "a gradient": lambda p, c: oc.Constraint(inner(grad(p.y), grad(p.y)) / 6, upper=c),
    "with the control": lambda p, c: oc.Constraint(p.y / 4 + p.u / 30, upper=c),
    "an energy": lambda p, c: oc.Constraint(9 * p.y**2 * p.domain.dx("patch"), upper=c),
    "an equality": lambda p, c: oc.Constraint(p.y * dx, lower=c, upper=c),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_multiplier_is_the_price_of_its_limit(kind):
    plate = Plate(5)
    limit = plate.constant(0.5)
    problem = plate.problem(KINDS[kind](plate, limit))
    if kind != "from below":
        assert_is_the_price_of(limit, problem)
    else:
        upper = solve(plate.problem(oc.Constraint(-1 * -plate.y, upper=limit)))
        lower = solve(problem)
        assert lower.cost == pytest.approx(upper.cost, rel=1e-8)
        prices = [total_of(each.constraint_multipliers[0]) for each in (lower, upper)]
        assert -prices[0] == pytest.approx(prices[1], rel=1e-6) and prices[1] > 0


@pytest.mark.parallel
@pytest.mark.parametrize("method", [oc.Direct(), oc.FETIDP((2, 2))], ids=lambda m: m.name)
def test_a_limit_on_the_square_of_the_control_acts_as_a_larger_cost(method):
    plate = Plate(8)
    result = solve(plate.problem(oc.Constraint(plate.u**2 * dx, upper=30.0)), method)
    (price,), free = result.constraint_multipliers, Plate(8)
    plain = free.problem()
    J = plain.J + free.constant(price) * free.u**2 * dx
    dearer = oc.Problem(plain.F, J, state=free.y, control=free.u, bcs=plain.bcs)
    assert oc.solve(dearer).cost == pytest.approx(result.cost + 30 * price, rel=1e-8)
    assert integral(free.u**2 * dx) == pytest.approx(30, rel=1e-6)
    assert result.iterations <= 10


CURVED = {
    "the control's square": lambda plate: (plate.u**2 * dx, 30.0),
    "its fourth power": lambda plate: (plate.u**4 * dx, 2000.0),
    "the state's square": lambda plate: (plate.y**2 * dx, 0.05),
    "one that is undefined beyond the bounds": lambda plate: (-ufl.sqrt(8.5 - plate.u) * dx, -1.75),
}


@pytest.mark.parametrize("name", CURVED)
def test_a_curved_limit_with_bounds_against_slsqp(name):
    plate = Plate(4, SELF)
    form, limit = CURVED[name](plate)
    expected = slsqp(plate.problem(bounds=(2, 8)), lambda _: (limit - integral(form)) / abs(limit))
    plate = Plate(4, SELF)
    form, limit = CURVED[name](plate)
    result = solve(plate.problem(oc.Constraint(form, upper=limit), bounds=(2, 8)))
    assert result.cost == pytest.approx(expected, rel=1e-6)
    assert result.constraint_multipliers[0] > 0
    assert result.control.x.array.min() >= 2 and result.control.x.array.max() == 8


@pytest.mark.parallel
def test_the_active_set_moves_along_with_a_curved_limit(monkeypatch):
    """It takes about one set for each Newton step, where settling each would take four."""
    sets, minimize = [], Dual.minimize
    monkeypatch.setattr(Dual, "minimize", lambda *a, **k: sets.append(None) or minimize(*a, **k))
    oc.solve(Plate(32).problem(bounds=(0, 9)), oc.Direct())
    without, plate = len(sets), Plate(32)
    limit = oc.Constraint(plate.u**2 * dx, upper=30.0)
    result = solve(plate.problem(limit, bounds=(0, 9)), oc.Direct())
    assert peak(result.control) == 9 and result.iterations <= 12
    assert len(sets) - 2 * without <= result.iterations + 2


@pytest.mark.parallel
@pytest.mark.parametrize("method", [oc.Direct(), oc.Multigrid()], ids=["direct", "multigrid"])
def test_a_limit_that_another_makes_slack_costs_few_sets(monkeypatch, method):
    """Both are broken at first, and their slopes are nearly parallel."""
    sets, minimize, results = [], Dual.minimize, []
    monkeypatch.setattr(Dual, "minimize", lambda *a, **k: sets.append(None) or minimize(*a, **k))
    for count in (1, 2):
        plate = Plate(32)
        plate.u = fem.Function(plate.V)
        limits = oc.Constraint(plate.u**2 * dx, upper=30), oc.Constraint(plate.y**2 * dx, upper=0.1)
        sets.clear()
        results.append(solve(plate.problem(*limits[:count], bounds=(0, 16)), method))
    assert results[1].cost == pytest.approx(results[0].cost, rel=1e-8)
    assert results[1].constraint_multipliers[1] == 0
    assert len(sets) <= 30


@pytest.mark.parallel
@pytest.mark.parametrize("of_control", [True, False])
def test_the_first_price_of_a_norm_is_near_its_multiplier(monkeypatch, of_control):
    prices, plate = [], Plate(16)
    noted = lambda *given: prices.append(first_price(*given)) or prices[-1]
    monkeypatch.setattr(moving_walls, "first_price", noted)
    norm, limit = (plate.u**2, 30.0) if of_control else (plate.y**2, 0.1)
    slack = oc.Constraint(plate.u * dx, upper=7.0)  # it is broken too, but crossed later
    result = solve(plate.problem(oc.Constraint(norm * dx, upper=limit), slack), oc.Direct())
    assert list(prices[0]) == pytest.approx(result.constraint_multipliers, rel=0.02)
    assert result.iterations <= 6


def test_sets_are_settled_in_each_step_if_a_moving_one_fails(monkeypatch):
    def solved():
        plate = Plate(8)
        return solve(plate.problem(oc.Constraint(plate.u**2 * dx, upper=30.0), bounds=(0, 9)))

    def cycling(*_):
        failures.append(None)
        raise NotContracting

    expected, failures = solved(), []
    monkeypatch.setattr(MovingSet, "step", cycling)
    result = solved()
    assert failures and result.cost == pytest.approx(expected.cost, rel=1e-9)
    assert all(row.get("step", 1) == 1 for row in result.history) and result.iterations <= 12


def test_a_limit_on_a_fourth_power_takes_few_steps():
    plate = Plate(16)
    result = solve(plate.problem(oc.Constraint(plate.u**4 * dx, upper=2000.0)), oc.Direct())
    assert integral(result.control**4 * dx) == pytest.approx(2000, rel=1e-8)
    assert result.iterations <= 12


@pytest.mark.parametrize(("control", "method"), [(("DG", 0), "FETIDP"), (("P", 1), "Multigrid")])
def test_the_default_for_a_cap_on_a_nonlinear_state_suits_the_control(control, method):
    plate = Plate(72)
    plate.u = fem.Function(fem.functionspace(plate.domain.mesh, control))
    result = solve(plate.problem(oc.Constraint(plate.y, upper=0.5), reaction=True))
    assert peak(result.state) == pytest.approx(0.5, rel=1e-8)
    assert result.method == method and result.iterations <= 75


def test_a_limit_with_slack_changes_nothing():
    result = solve(capped(Plate(), 2.0, 20.0))
    assert result.cost == pytest.approx(oc.solve(Plate().problem()).cost, rel=1e-10)
    assert [total_of(each) for each in result.constraint_multipliers] == [0, 0]


@pytest.mark.parametrize("scale", [1e-9, 1e8])
def test_units_change_nothing(scale):
    plain, scaled = (solve(capped(Plate(scale=s), 0.5 * s, 4.5)) for s in (1.0, scale))
    assert scaled.cost == pytest.approx(plain.cost, rel=1e-8)
    assert abs(scaled.iterations - plain.iterations) <= 2


def test_the_steps_grow_slowly_with_the_mesh():
    coarse, fine = (solve(capped(Plate(n), 0.5, 20.0)) for n in (16, 64))
    assert fine.iterations <= 1.5 * coarse.iterations <= 30


@pytest.mark.parametrize("method", [None, oc.Reduced()], ids=["default", "Reduced"])
def test_a_nonlinear_equation_with_bounds_against_slsqp(method):
    plate = Plate(3, SELF)
    plate.u.x.array[:] = 30  # far beyond the cap
    problem = plate.problem(oc.Constraint(plate.y, upper=0.4), reaction=True, bounds=(2, 30))
    result = solve(problem, method)
    assert result.cost == pytest.approx(slsqp(problem, lambda _: 0.4 - plate.y.x.array), rel=1e-6)


def test_sparsity_against_its_price():
    plate = Plate(5)
    cap = plate.constant(0.5)
    result = assert_is_the_price_of(cap, capped(plate, cap, 20.0, sparsity=2e-3))
    assert (result.control.x.array == 0).sum() > 5


def test_a_function_with_infinite_values_limits_only_the_other_nodes():
    plate = Plate()
    cap = fem.Function(plate.V)
    cap.interpolate(lambda x: np.where(x[0] < 0.51, 0.5, 1e30))
    cap.x.array[cap.x.array > 1] = np.inf
    narrowed = oc.Constraint(plate.y, upper=0.5, where=plate.domain.dx("patch"))
    costs = [solve(plate.problem(c)).cost for c in (oc.Constraint(plate.y, upper=cap), narrowed)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)


@pytest.mark.parallel
def test_quadratic_elements_are_limited_at_all_their_nodes():
    plate = Plate(4, degree=2)
    result = solve(plate.problem(oc.Constraint(plate.y, upper=0.5)))
    multiplier = result.constraint_multipliers[0]
    assert peak(result.state) == pytest.approx(0.5, rel=1e-8)
    assert multiplier.x.index_map.size_global == 81


def beam(comm, stress):
    """A cantilever whose tip is to rise, with limits on the stress and on the top's lift."""
    domain = oc.rectangle((0, 0), (2, 1), (4, 2), comm=comm)
    y, u, v, x = fields(domain, ("Lagrange", 1, (2,)), ("DG", 0, (2,)))
    sigma = 2 * sym(grad(y)) + div(y) * ufl.Identity(2)
    miss = y - ufl.as_vector([0, x[0] ** 2 / 4])
    mises = ufl.sqrt(inner(ufl.dev(sigma), ufl.dev(sigma)))
    limits = [
        oc.Constraint(mises, upper=stress),
        oc.Constraint(y[1], upper=0.6, where=domain.ds("top")),
    ]
    F, J = (inner(sigma, grad(v)) - inner(u, v)) * dx, (inner(miss, miss) + 0.01 * inner(u, u)) * dx
    bcs = [domain.dirichlet(y.function_space, (0.0, 0.0), "left")]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs, constraints=limits), mises


def test_a_stress_against_slsqp():
    problem, mises = beam(SELF, 0.25)
    result, y = solve(problem), problem.state
    top = y.function_space.tabulate_dof_coordinates()[:, 1] > 0.99
    stress = fem.Expression(mises, np.full((1, 2), 1 / 3))

    def slacks(_):
        stresses = stress.eval(y.function_space.mesh, np.arange(16, dtype=np.int32))
        return np.append(0.25 - stresses, 0.6 - y.x.array[1::2][top])

    assert slacks(None).min() > -1e-8 * 0.25
    assert all(total_of(each) > 0 for each in result.constraint_multipliers)
    start = 0.5 * problem.reduced().x0
    assert result.cost == pytest.approx(slsqp(problem, slacks, start=start), rel=1e-6)


@pytest.mark.parallel
def test_a_stress_on_subdomains():
    result = solve(beam(WORLD, 0.25)[0], oc.FETIDP((2, 1)))
    assert result.cost == pytest.approx(solve(beam(SELF, 0.25)[0]).cost, rel=1e-8)


@pytest.mark.parallel
@each_method
def test_the_least_peak_is_a_parameter(method):
    """-y'' = 8 - u with y = 0 at the ends has a peak that is linear in u."""
    domain = unit("triangle", 8)
    y, _, v, _ = fields(domain)
    u, top = fem.Constant(domain.mesh, 0.0), fem.Constant(domain.mesh, 0.0)
    F, J = (inner(grad(y), grad(v)) - (8 - u) * v) * dx, (u**2 / 8 + top) * dx
    bcs = [domain.dirichlet(y.function_space, 0.0, side) for side in ("left", "right")]
    limits = [oc.Constraint(y - top, upper=0)]
    result = solve(oc.Problem(F, J, state=y, control=[u, top], bcs=bcs, constraints=limits), method)
    highest = (2 + 4 * 3 / 8 * 5 / 8) / 3  # of 4 x (1 - x), at the midpoint of a cell
    assert float(u) == pytest.approx(highest / 2, rel=1e-7)
    assert float(top) == pytest.approx(highest * (1 - float(u) / 8), rel=1e-7)
    assert total_of(result.constraint_multipliers[0]) == pytest.approx(1, rel=1e-7)


def test_a_fit_to_sensors_within_a_limit():
    """The reading asks for a source of 8, and the limit on the mean, u / 12, for 6."""
    domain = unit("interval", 4)
    y, _, v, _ = fields(domain, ("Lagrange", 2))
    u, bcs = fem.Constant(domain.mesh, 1.0), [domain.dirichlet(y.function_space, 0.0)]
    F, read = (y.dx(0) * v.dx(0) - u * v) * dx, [oc.Sensors(y, [0.5], [1.0], sigma=0.1)]
    limits = [oc.Constraint(y * dx, upper=0.5)]
    result = solve(
        oc.Problem(F, state=y, control=u, bcs=bcs, observations=read, constraints=limits)
    )
    assert float(u) == pytest.approx(6, rel=1e-8) and result.standard_errors is None
    assert result.constraint_multipliers[0] == pytest.approx(0.25 / 0.1**2 * 12 / 8, rel=1e-7)


def test_the_thinnest_wall_that_keeps_a_temperature():
    """The cost is linear and has no minimum without the limit. The peak is 1 / (8 k)."""
    domain = unit("interval", 20)
    y, _, v, _ = fields(domain)
    k = fem.Constant(domain.mesh, 5.0)
    F, bcs = (k * y.dx(0) * v.dx(0) - v) * dx, [domain.dirichlet(y.function_space, 0.0)]
    limits = [oc.Constraint(y, upper=0.1)]
    solve(
        oc.Problem(F, k * dx, state=y, control=k, bcs=bcs, bounds=(0.01, None), constraints=limits)
    )
    assert float(k) == pytest.approx(1.25, rel=1e-8)


def test_a_linear_program():
    """The least power that keeps a floor where the plate is not held."""
    plate = Plate(4, SELF)
    y, u, v = plate.y, plate.u, plate.v
    F = (inner(grad(y), grad(v)) - u * v) * dx
    bcs = [plate.domain.dirichlet(plate.V, 0.0, "left")]
    limits = [oc.Constraint(y, lower=plate.x[0] * plate.x[1])]
    problem = oc.Problem(F, u * dx, state=y, control=u, bcs=bcs, bounds=(0, 9), constraints=limits)
    functional, columns = problem.reduced(), []
    for unit_vector in np.eye(32):
        functional.value(unit_vector)
        columns.append(y.x.array.copy())
    floor = plate.V.tabulate_dof_coordinates()[:, :2].prod(axis=1)
    exact = linprog(np.full(32, 1 / 32), -np.transpose(columns), -floor, bounds=(0, 9)).fun
    assert solve(restart(problem)).cost == pytest.approx(exact, rel=1e-8)


@pytest.mark.parallel
def test_a_dirichlet_control_with_limits_on_the_values_that_it_sets():
    domain = unit("triangle", 4)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    cap, heat = fem.Constant(domain.mesh, 0.7), fem.Constant(domain.mesh, 0.25)
    bcs = [domain.dirichlet(y.function_space, 0.0, "left")]
    bcs += [oc.DirichletControl(u, domain.facets("right"))]
    J = (y - 2 * x[0] * x[1]) ** 2 * dx + 1e-2 * u**2 * domain.ds("right")
    limits = [oc.Constraint(y, upper=cap), oc.Constraint(y * dx, upper=heat)]
    F = inner(grad(y), grad(v)) * dx
    problem = oc.Problem(F, J, state=y, control=u, bcs=bcs, constraints=limits)
    assert peak(assert_is_the_price_of(cap, problem).control) == pytest.approx(0.7, rel=1e-8)
    assert_is_the_price_of(heat, problem, 1)


@pytest.mark.parallel
def test_tied_states_on_submeshes_have_the_optimum_of_one_state():
    def optimum(split):
        domain = layers("triangle", 4)
        parts = [domain.submesh("steel"), domain.submesh("glue", "foam")] if split else [domain]
        u, F, J, states, bcs = fields(domain)[1], [], 0, [], []
        for part in parts:
            y, _, v, _ = fields(part)
            F += [(inner(grad(y), grad(v)) - u * v) * part.dx()]
            J, states = J + ((y - 1) ** 2 + 1e-3 * u**2) * part.dx(), [*states, y]
        bcs = [parts[0].dirichlet(states[0].function_space, 0.0, "left")]
        bcs += [oc.Continuity(*states)] if split else []
        limits = [oc.Constraint(states[-1], upper=0.5, where=domain.dx("glue"))]
        limits += [oc.Constraint(states[-1], upper=0.55, where=domain.ds("right"))]
        return solve(oc.Problem(F, J, state=states, control=u, bcs=bcs, constraints=limits))

    whole, tied = optimum(False), optimum(True)
    assert tied.cost == pytest.approx(whole.cost, rel=1e-8)
    for ours, theirs in zip(tied.constraint_multipliers, whole.constraint_multipliers):
        assert total_of(ours) == pytest.approx(total_of(theirs), rel=1e-5) and total_of(ours) > 0


def test_a_component_of_a_mixed_state():
    domain = unit("triangle", 4)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    flow, u, test, x = fields(domain, basix.ufl.mixed_element(parts), ("DG", 0, (2,)))
    (w, p), (v, q), W = ufl.split(flow), ufl.split(test), flow.function_space
    F = (inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    miss = w - ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    J, bcs = (inner(miss, miss) + 1e-5 * inner(u, u)) * dx, [domain.dirichlet(W.sub(0), (0.0, 0.0))]

    def limited(what):
        limits = [oc.Constraint(what, upper=0.1)]
        return oc.Problem(F, J, state=flow, control=u, bcs=bcs, constraints=limits)

    result = solve(limited(w[1]))
    assert peak(result.state.sub(0).sub(1).collapse()) == pytest.approx(0.1, rel=1e-8)
    assert peak(result.state.sub(0).sub(0).collapse()) > 0.15
    with pytest.raises(oc.InputError, match=r"constraints\[0\] .* only up to a constant"):
        solve(restart(limited(p)))


def test_a_heat_sink_by_simp_is_as_good_as_that_of_slsqp():
    problem = heat_sink_layout.layout(6, SELF)
    start, result = problem.reduced().x0, solve(problem)
    assert integral(result.control * dx) == pytest.approx(0.4, rel=1e-8)
    assert result.cost < 1.02 * slsqp(problem, lambda x: 0.4 - x.mean(), start, of_state=False)
