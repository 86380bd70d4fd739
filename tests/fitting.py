"""Fits that several test files use."""

from types import SimpleNamespace

import fetiocp as oc

import numpy as np
from cases import WORLD, unit
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, conditional, dx, grad, inner

POINTS = np.random.default_rng(0).uniform(0, 1, (24, 2))


def named(name, constant):
    constant.name = name
    return constant


def basics(domain, element=("P", 1)):
    V = fem.functionspace(domain.mesh, element)
    return V, fem.Function(V), TestFunction(V), SpatialCoordinate(domain.mesh)


def blank(expression, points, times=None, **options):
    """Sensors that have read nothing yet."""
    shape = (*np.shape([] if times is None else times)[: times is not None], len(points))
    return oc.Sensors(
        expression, points, np.full(shape + expression.ufl_shape, np.nan), times=times, **options
    )


def measure(problem, noise=None):
    """Give the sensors what the controls predict as they stand, with noise from a generator."""
    for sensors, readings in zip(problem.observations, oc.simulate(problem).readings):
        error = noise.normal(size=sensors.sigma.shape) if noise else 0
        sensors.readings = readings.predicted + sensors.sigma * error


def layered_wall(n=6, comm=WORLD, **options):
    """Two conductivities in one Constant, and a boundary value that is not linear in another."""
    domain = unit("triangle", n, comm)
    V, y, v, x = basics(domain)
    k = named("k", fem.Constant(domain.mesh, [2.0, 5.0]))
    g = named("g", fem.Constant(domain.mesh, 0.3))
    F = conditional(x[0] < 0.5, k[0], k[1]) * inner(grad(y), grad(v)) * dx - v * dx
    bcs = [domain.dirichlet(V, 0.0, "left"), domain.dirichlet(V, g**2 * x[1], "right")]
    sensors = blank(y, POINTS, sigma=1e-4)
    problem = oc.Problem(
        F, None, state=y, control=[k, g], bcs=bcs, observations=[sensors], **options
    )
    return SimpleNamespace(problem=problem, k=k, g=g, y=y, sensors=sensors)


def heated_rod(comm=WORLD, steps=4, **options):
    """A steady conductivity and initial amplitude, and a power at each step."""
    domain = unit("interval", 12, comm)
    V, y, v, x = basics(domain)
    k, a, q = (named(name, fem.Constant(domain.mesh, 1.0)) for name in "kaq")
    sensors = blank(y, [0.2, 0.5, 0.9], np.linspace(0, 0.4, 13), sigma=1e-3)
    problem = oc.TransientProblem(
        y * v * dx,
        k * inner(grad(y), grad(v)) * dx - q * x[0] * v * dx,
        state=y,
        control=[oc.Steady(k), oc.Steady(a), q],
        initial=a * x[0] * (1 - x[0]),
        horizon=0.4,
        steps=steps,
        bcs=[domain.dirichlet(V, 0.0, "left")],
        observations=[sensors],
        **options,
    )
    return SimpleNamespace(problem=problem, k=k, a=a, q=q, y=y, sensors=sensors)


def values_of(result):
    return np.concatenate([np.ravel(control.value) for control in result.control])
