"""Limits on transient problems."""

import fetiocp as oc

import numpy as np
import pytest
from cases import WORLD, fields, integral, unit
from dolfinx import fem
from limiting import SELF, Plate, assert_is_the_price_of, dense_optimum, peak, solve, total_of
from ufl import TrialFunction, dx, grad, inner

LIMITS = {"always": 0.2, "end": 0.15, "total": 0.15}


def dense_course(scheme, when, integrated):
    """The optimal cost, from a simulation for each unknown of the control."""
    plate = Plate(3, SELF)
    problem = plate.in_time(scheme=scheme)
    functional, size = problem.reduced(), 3 * 18
    g = functional.derivative(np.zeros(size))
    H = np.array([functional.hessian(None, unit_vector) for unit_vector in np.eye(size)])
    mass, stiffness, load = (
        fem.assemble_matrix(fem.form(form)).to_dense() for form in matrices_of(plate)
    )
    inner_nodes = np.setdiff1d(np.arange(16), problem.bcs[0].dof_indices()[0])
    theta, inside = (0.5 if scheme == "crank-nicolson" else 1.0), np.ix_(inner_nodes, inner_nodes)
    new, old = ((3 * mass + part * stiffness)[inside] for part in (theta, theta - 1))
    states = [np.zeros((4, size))]
    for controls in np.eye(size).reshape(3, 18, size):
        states.append(np.linalg.solve(new, old @ states[-1] + load[inner_nodes] @ controls))
    states = np.array(states)
    states = mass.sum(axis=0)[inner_nodes][None] @ states if integrated else states
    total = (theta * states[1:] + (1 - theta) * states[:-1]).mean(axis=0)
    G = {"always": np.vstack(states[1:]), "end": states[-1], "total": total}[when]
    x, multipliers = dense_optimum(H, g, G, np.full(len(G), LIMITS[when]))
    return functional.value(x), multipliers.sum()


def matrices_of(plate):
    trial, control = TrialFunction(plate.V), TrialFunction(plate.u.function_space)
    return trial * plate.v * dx, inner(grad(trial), grad(plate.v)) * dx, control * plate.v * dx


@pytest.mark.parametrize(
    ("when", "integrated"),
    [
        pytest.param(when, integrated, marks=[pytest.mark.parallel] * (when == "total"))
        for when in LIMITS
        for integrated in (False, True)
    ],
)
def test_against_a_dense_program(when, integrated):
    plate, scheme = Plate(3), "crank-nicolson" if when == "total" else "implicit-euler"
    limit = oc.Constraint(plate.y * dx if integrated else plate.y, upper=LIMITS[when], when=when)
    cost, price = dense_course(scheme, when, integrated)
    for method in (None, oc.Reduced()):
        result = solve(plate.in_time(limit, scheme=scheme), method)
        (multiplier,) = result.constraint_multipliers
        assert result.cost == pytest.approx(cost, rel=1e-8)
        assert total_of(multiplier) == pytest.approx(price, rel=1e-5) and price > 0
        assert isinstance(multiplier, float | fem.Function) == (when != "always")


def test_a_cap_that_follows_the_time_by_space_time():
    plate = Plate(8)
    limit = oc.Constraint(plate.y, upper=0.8 - 0.5 * plate.t)
    result = solve(plate.in_time(limit, steps=[0.2, 0.5, 0.7, 1.0], scheme="bdf2"))
    assert result.method == "SpaceTime"
    peaks = np.array([peak(state) for state in result.state])
    assert peaks[1:] == pytest.approx(0.8 - 0.5 * result.times[1:], rel=1e-8) and peaks[0] < 0.6
    assert [total_of(step) > 0 for step in result.constraint_multipliers[0]] == [0, 1, 1, 1]


def test_a_limit_from_a_table():
    plate, caps = Plate(3), [0.3, 0.1, 0.2]
    cap = plate.constant(0.0)
    result = solve(plate.in_time(oc.Constraint(plate.y, upper=cap), data={cap: caps}))
    assert [peak(state) for state in result.state] == pytest.approx(caps, rel=1e-8)


@pytest.mark.parametrize("options", [{"bounds": (0, 9)}, {"memory": 1000}], ids=str)
def test_a_budget_of_energy(options):
    plate = Plate(3)
    budget = plate.constant(20.0)
    problem = plate.in_time(oc.Constraint(plate.u**2 * dx, upper=budget, when="total"), **options)
    result = assert_is_the_price_of(budget, problem)
    assert sum(integral(u**2 * dx) for u in result.control) / 3 == pytest.approx(20, rel=1e-8)


def test_a_steady_parameter_in_a_nonlinear_equation():
    """y' = u - y^2 by implicit Euler is to end as high as it may, at 1/2."""
    domain = unit("interval", 3, WORLD)
    y, _, v, _ = fields(domain)
    u = fem.Constant(domain.mesh, 0.1)
    problem = oc.TransientProblem(
        y * v * dx,
        (y.dx(0) * v.dx(0) + (y**2 - u) * v) * dx,
        state=y,
        control=oc.Steady(u),
        initial=0.0,
        horizon=1,
        steps=4,
        final_cost=(y - 1) ** 2 * dx,
        constraints=[oc.Constraint(y, upper=0.5)],
    )
    solve(problem)
    value = 0.0
    for _ in range(4):
        value = 2 * (np.sqrt(1 + value + float(u) / 4) - 1)
    assert value == pytest.approx(0.5, rel=1e-8)
