"""Riahi's problems P1 to P4: the heat equation on the unit square, steered to a final state."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, exp, grad, inner, min_value, pi, sin

SIGMA, HORIZON = 0.01, 6.4
NAMES = ("P1", "P2", "P3", "P4", "P4-dirichlet")


def square(n, comm):
    """The unit square, with the group `heater`: the cells in (0, 1/3) x (0, 1/3)."""
    plain = oc.rectangle((0, 0), (1, 1), (n, n), comm=comm)
    cells = plain.cells()
    inside = mesh.compute_midpoints(plain.mesh, 2, cells)[:, :2].max(axis=1) < 1 / 3
    tags = mesh.meshtags(plain.mesh, 2, cells, np.where(inside, 1, 2).astype(np.int32))
    sides = {group.name: group.number for group in plain.groups}
    return oc.Domain(
        plain.mesh, tags, plain.facet_tags, names={"cells": {"heater": 1}, "facets": sides}
    )


def heat_problem(name, n=24, steps=640, alpha=None, comm=MPI.COMM_WORLD, **options):
    """P1, P2 and P4 have a distributed control. P3 and P4-dirichlet control the bottom's value."""
    domain = square(n, comm)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    (a, b), t = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 0.0)
    alpha = fem.Constant(domain.mesh, alpha or (1e-8 if name.startswith("P4") else 1e-2))
    ridges, bubble = pi * (sin(pi * a) + sin(pi * b)), sin(pi * a) * sin(pi * b)
    growing = exp(2 * pi**2 * SIGMA * t) * ridges
    initial, target = {
        "P1": [exp(-10 * pi * ((a - c) ** 2 + (b - c) ** 2)) for c in (0.7, 0.3)],
        "P2": (bubble, np.exp(-2 * pi**2 * SIGMA * HORIZON) * bubble),
        "P3": (ridges, growing),
        "P4": (ridges, min_value(min_value(a, b), min_value(1 - a, 1 - b))),
    }[name[:2]]
    F = SIGMA * inner(grad(y), grad(v)) * dx
    if name == "P3":
        F -= 3 * pi**2 * SIGMA * growing * v * dx
    if name in ("P3", "P4-dirichlet"):
        where = domain.ds("bottom")
        rim = domain.dirichlet(V, growing if name == "P3" else 0.0, "left", "right", "top")
        bcs = [oc.DirichletControl(u, domain.facets("bottom")), rim]
    else:
        where, bcs = domain.dx("heater"), [domain.dirichlet(V, 0.0)]
        F -= u * v * where
    return oc.TransientProblem(
        y * v * dx,
        F,
        state=y,
        control=u,
        initial=initial,
        horizon=HORIZON,
        steps=steps,
        running_cost=0.5 * alpha * u**2 * where,
        final_cost=0.5 * (y - target) ** 2 * dx,
        bcs=bcs,
        time=t,
        **options,
    )


def attempt(problem, method):
    """The result, converged or not."""
    try:
        return oc.solve(problem, method, progress=False)
    except oc.ConvergenceError as error:
        return error.result
