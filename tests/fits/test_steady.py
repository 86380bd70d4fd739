"""Transient fits: `Steady`, `data=`, and sensors between the steps."""

import fetiocp as oc

import numpy as np
import pandas as pd
import pytest
import ufl
from cases import unit
from dolfinx import fem
from fitting import basics, blank, heated_rod, measure, values_of
from ufl import dx, grad, inner, pi, sin

parallel = pytest.mark.parallel
SCHEMES = ["implicit-euler", "crank-nicolson", "bdf2"]


def solve(problem, method=None):
    return oc.solve(problem, method, progress=False)


def rod(n=8):
    domain = unit("interval", n)
    return domain, *basics(domain)


@parallel
def test_the_amplitude_and_the_rate_of_a_decaying_mode():
    domain, V, y, v, x = rod(n := 16)
    a = fem.Constant(domain.mesh, 1.0)
    k = fem.Constant(domain.mesh, 1.0)
    times = np.arange(1, 6) / 25
    # The mode is one of the discrete problem too, which each implicit step divides by 1 + dt rate.
    rate = 0.4 * 6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))
    readings = 3 / (1 + 0.02 * rate) ** (times / 0.02)
    problem = oc.TransientProblem(
        y * v * dx,
        k * inner(grad(y), grad(v)) * dx,
        state=y,
        control=[oc.Steady(a), oc.Steady(k)],
        initial=a * sin(pi * x[0]),
        horizon=0.2,
        steps=10,
        bcs=[domain.dirichlet(V, 0.0)],
        observations=[oc.Sensors(y, [0.5], readings, times=times, sigma=0.01)],
    )
    result = solve(problem)
    assert (float(a), float(k)) == pytest.approx((3, 0.4), rel=1e-8)
    slopes = np.array([readings / 3, -readings * times * rate / 0.4 / (1 + 0.02 * rate)]) / 0.01
    errors = np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal())
    assert result.standard_errors == pytest.approx(errors, rel=1e-6)


@parallel
def test_steady_controls_beside_one_that_varies():
    fit = heated_rod()
    fit.k.value, fit.a.value, fit.q.value = 0.7, 2, 3
    measure(fit.problem)
    fit.k.value, fit.a.value, fit.q.value = 1, 1, 0
    result = solve(fit.problem)
    assert values_of(result) == pytest.approx([0.7, 2, *[3] * 4], rel=1e-6)
    assert isinstance(result.control[0], fem.Constant) and float(result.control[2][-1]) == float(
        fit.q
    )
    assert result.standard_errors[2].shape == (4,) and result.correlations.shape == (6, 6)
    assert oc.simulate(fit.problem).cost == pytest.approx(result.cost, abs=1e-12)


@parallel
def test_readings_between_steps_are_interpolated():
    fit, rng = heated_rod(steps=5), np.random.default_rng(0)
    readings = np.where(rng.uniform(size=(13, 3)) < 0.2, np.nan, rng.normal(size=(13, 3)))
    fit.sensors.readings, fit.sensors.sigma = readings, (sigma := rng.uniform(1, 2, (13, 3)))
    result, points = oc.simulate(fit.problem), fit.sensors.points
    nodes = np.linspace(0, 1, 13)
    at_steps = [np.interp(points[:, 0], nodes, nodes * (1 - nodes))]
    at_steps += [oc.evaluate(state, points) for state in result.state]
    expected = [
        np.interp(fit.sensors.times, [0, *result.times], each) for each in np.transpose(at_steps)
    ]
    assert result.readings[0].predicted == pytest.approx(np.transpose(expected), abs=1e-13)
    assert result.cost == pytest.approx(
        np.nansum(((np.transpose(expected) - readings) / sigma) ** 2) / 2
    )


@parallel
@pytest.mark.parametrize(("scheme", "memory"), [("crank-nicolson", None), ("bdf2", 600)])
def test_derivatives_with_steady_controls_in_every_place(scheme, memory):
    domain, V, y, v, x = rod()
    c, t, f = (fem.Constant(domain.mesh, 0.8) for _ in range(3))
    w, u = fem.Function(V), fem.Function(V)
    w.x.array[:], times = 0.5, [0.0, 0.13, 0.17, 0.5]
    problem = oc.TransientProblem(
        (1 + c**2) * y * v * dx,
        (ufl.exp(w) * inner(grad(y), grad(v)) - f * u * v) * dx,
        state=y,
        control=[u, oc.Steady(w), oc.Steady(c)],
        initial=c * w**2 + f * x[0],
        steps=[0.1, 0.2, 0.25, 0.4, 0.5, 0.6, 0.7, 0.8],
        running_cost=(u**2 + w * y) * dx,
        final_cost=((y - c) ** 2 + w**2) * dx,
        bcs=[domain.dirichlet(V, sin(c * (1 + t)) * f, "left")],
        observations=[oc.Sensors(c * y.dx(0) ** 2, [0.3, 0.5], np.ones((4, 2)), times=times)],
        data={f: lambda t: 1 + t},
        time=t,
        scheme=scheme,
        memory=memory,
    )
    orders = oc.taylor_test(problem)
    assert (orders.gradient, orders.hessian) == pytest.approx((2, 3), abs=0.1)


@parallel
@pytest.mark.parametrize("bounds", [None, (0, 1)])
def test_an_initial_state_is_charged_once(bounds):
    """Without diffusion y = u / (1 + dt)**4 = d u, and the cost is (d u - 1)**2 + u**2 / 10."""
    _, V, y, v, _ = rod()
    u, d = fem.Function(V), 1.25**-4
    problem = oc.TransientProblem(
        y * v * dx,
        y * v * dx,
        state=y,
        control=oc.Steady(u),
        initial=u,
        horizon=1,
        steps=4,
        final_cost=((y - 1) ** 2 + u**2 / 10) * dx,
        bounds=bounds,
    )
    result, best = solve(problem), 1 if bounds else d / (d**2 + 0.1)
    assert isinstance(result.control, fem.Function)
    assert oc.evaluate(result.control, [0, 0.4, 1]) == pytest.approx([best] * 3, rel=1e-8)
    assert result.cost == pytest.approx((d * best - 1) ** 2 + best**2 / 10)
    for method in (oc.SpaceTime(), oc.TimeWindows(2)):
        with pytest.raises(oc.InputError, match="Steady"):
            solve(problem, method)


def tracking(scheme, data=None):
    """With a capacity, a target and a boundary value that `data` sets, or else the time."""
    domain, V, y, v, x = rod()
    t, u, target = fem.Constant(domain.mesh, 0.0), fem.Function(V), fem.Function(V)
    c, g = fem.Constant(domain.mesh, 1.0), fem.Constant(domain.mesh, 0.0)
    tables = data(c, g, target) if data else None
    c, g, target = (c, g, target) if data else (1 + t, t**2, t * x[0])
    return oc.TransientProblem(
        c * y * v * dx,
        (inner(grad(y), grad(v)) - u * v) * dx,
        state=y,
        control=u,
        initial=0.0,
        horizon=1,
        steps=4,
        running_cost=((y - target) ** 2 + 1e-2 * u**2) * dx,
        bcs=[domain.dirichlet(V, g, "left")],
        time=t,
        data=tables,
        scheme=scheme,
    )


def formulas(c, g, target):
    return {c: lambda t: 1 + t, g: lambda t: t**2, target: lambda t: lambda x: t * x[0]}


@parallel
@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_data_follow_the_scheme_as_the_time_does(scheme):
    expected = solve(tracking(scheme), oc.Reduced()).cost
    for method in (oc.Reduced(), oc.SpaceTime(), oc.TimeWindows(2)):
        assert solve(tracking(scheme, formulas), method).cost == pytest.approx(expected, rel=1e-8)


def test_tables_of_any_kind_and_bad_ones():
    times = np.arange(1, 5) / 4

    def tables(c, g, target):
        x = target.function_space.tabulate_dof_coordinates()[:, 0]
        frames = [target.copy() for _ in times]
        for t, frame in zip(times, frames):
            frame.x.array[:] = t * x
        frames[1] = frames[1].x.array
        return {c: pd.Series(1 + times, index=[7, 5, 3, 1]), g: list(times**2), target: frames}

    def with_table(table):
        return tracking("crank-nicolson", lambda c, g, target: formulas(c, g, target) | {c: table})

    euler = "implicit-euler"
    expected = solve(tracking(euler, formulas)).cost
    assert solve(tracking(euler, tables)).cost == pytest.approx(expected, rel=1e-10)
    for table, words in [
        ([1, 2, 3], "has 3 entries, and there are 4 steps"),
        (np.ones((4, 2)), r"in row 0, has the shape \(2,\)"),
        ([1, 2, np.nan, 4], "in row 2, is not finite"),
        (lambda t: 1 / t, "raised ZeroDivisionError at t = 0"),
        (2.0, "is a float"),
    ]:
        with pytest.raises(oc.InputError, match=words):
            with_table(table)
    with pytest.raises(oc.InputError, match="does not read"):
        tracking(euler, lambda c, g, target: {target.copy(): times})


def test_a_functional_reads_tables_and_readings_as_they_stand():
    """With y' = f, the last state is the mean of the table."""
    domain, _, y, v, _ = rod()
    f, k, table = fem.Constant(domain.mesh, 0.0), fem.Constant(domain.mesh, 1.0), [1.0, 1.0]
    sensors = oc.Sensors(y, [0.5], 0.0, times=1.0)
    functional = oc.TransientProblem(
        y * v * dx,
        -k * f * v * dx,
        state=y,
        control=oc.Steady(k),
        initial=0.0,
        steps=[0.5, 1],
        data={f: table},
        observations=[sensors],
    ).reduced()
    assert float(k) == 1 and functional.value() == pytest.approx(1 / 2)
    table[0] = 5.0
    assert functional.value() == pytest.approx(9 / 2)
    sensors.readings = 1.0
    assert functional.derivative() == pytest.approx([2 * 3])


def test_what_a_transient_fit_refuses():
    domain, _, y, v, _ = rod()
    k = table = fem.Constant(domain.mesh, 1.0)
    for row in range(2000):
        table = ufl.conditional(y < row, row, table)
    for changes, words in [
        (
            {"observations": [blank(y, [0.5], [0.5, 1.2])]},
            r"times\[1\] is 1.2, which is beyond the horizon 1",
        ),
        ({"observations": [blank(y, [0.5])]}, "has no times"),
        ({"control": k, "initial": k}, r"control=Steady\(u\)"),
        ({"control": k, "final_cost": k * y * dx}, r"final_cost holds the control.*Steady"),
        ({"initial": lambda x: float(k) * x[0]}, "not differentiated"),
        ({"data": {k: [1, 2]}}, "would set the state, a control or the time"),
        ({"running_cost": table * dx}, "nested too deeply"),
        ({"time": k}, "time is given as a control"),
    ]:
        arguments = {"state": y, "control": oc.Steady(k), "initial": 1.0, "horizon": 1, "steps": 2}
        arguments["observations"] = [blank(y, [0.5], [1.0])]
        with pytest.raises(oc.InputError, match=words):
            oc.TransientProblem(y * v * dx, k * y * v * dx, **arguments | changes)
