"""Problems that several test files use, and references that owe nothing to fetiocp's solvers."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.optimize import lsq_linear
from ufl import dot, dx, grad, inner, pi, sin

WORLD = MPI.COMM_WORLD


def unit(cell, n, comm=WORLD):
    if cell == "interval":
        return oc.interval(0, 1, n, comm=comm)
    if cell in ("triangle", "quadrilateral"):
        return oc.rectangle((0, 0), (1, 1), (n, n), cell_type=cell, comm=comm)
    return oc.box((0, 0, 0), (1, 1, 1), (n, n, n), cell_type=cell, comm=comm)


def tag_cells(msh, rule):
    dim = msh.topology.dim
    cell_map = msh.topology.index_map(dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    msh.topology.create_connectivity(dim, dim)
    values = rule(mesh.compute_midpoints(msh, dim, cells).T)
    return mesh.meshtags(msh, dim, cells, np.asarray(values, np.int32))


def with_patch(domain):
    """The same domain with the cell groups `patch` (x < 1/2) and `rest`."""
    tables = domain.tables()
    tags = tag_cells(domain.mesh, lambda x: 1 + (x[0] > 0.5))
    facets = {group.name: group.number for group in domain.groups}
    assert not tables["cells"]
    names = {"cells": {"patch": 1, "rest": 2}, "facets": facets}
    return oc.Domain(domain.mesh, tags, domain.facet_tags, names=names)


def layers(cell, n, comm=WORLD):
    """The unit cube as `steel` up to x = 1/2, `glue` up to 3/4, and `foam`.

    The foam's far `corner`, a cube of side 1/4, is a group too. `seam` is the facets at x = 1/2.
    """
    domain = unit(cell, n, comm)
    msh, dim = domain.mesh, domain.mesh.topology.dim
    tags = tag_cells(msh, lambda x: 1 + (x[0] > 0.5) + (x[0] > 0.75) + (x[:dim] > 0.75).all(axis=0))
    values = {"steel": [1], "glue": [2], "foam": [3, 4], "corner": [4]}
    cells = [{"name": name, "number": v[0], "values": v} for name, v in values.items()]
    seam = mesh.locate_entities(msh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    facets = np.concatenate([domain.facet_tags.indices, seam])
    marks, order = np.append(domain.facet_tags.values, np.full(len(seam), 9)), np.argsort(facets)
    facet_tags = mesh.meshtags(msh, dim - 1, facets[order], marks[order].astype(np.int32))
    sides = [*domain.tables()["facets"], {"name": "seam", "number": 9, "values": [9]}]
    return oc.Domain(msh, tags, facet_tags, tables={"cells": cells, "facets": sides})


def fields(domain, state=("Lagrange", 1), control=("DG", 0)):
    V, U = fem.functionspace(domain.mesh, state), fem.functionspace(domain.mesh, control)
    return fem.Function(V), fem.Function(U), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)


def poisson(domain, alpha=1e-2, degree=1, control=("DG", 0), reaction=None, **options):
    y, u, v, x = fields(domain, ("Lagrange", degree), control)
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    if reaction:
        F += reaction(y) * v * dx
    target = sin(pi * x[0]) * (0.2 + x[len(x) - 1])
    J = 0.5 * (y - target) ** 2 * dx + 0.5 * fem.Constant(domain.mesh, alpha) * u**2 * dx
    bcs = [domain.dirichlet(y.function_space, 0.0)]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs, **options)


def transport(domain, degree=1, control=("DG", 0), **options):
    """Advection, a varying coefficient, all three boundary conditions, and regions."""
    domain = with_patch(domain)
    y, u, v, x = fields(domain, ("Lagrange", degree), control)
    k = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    k.interpolate(lambda x: 1 + x[0] + x[1] ** 2)
    wind = fem.Constant(domain.mesh, np.array([3.0, -2.0, 1.0][: len(x)]))
    F = (k * inner(grad(y), grad(v)) + dot(wind, grad(y)) * v) * dx - u * v * domain.dx("patch")
    F += (2 * y - 1) * v * domain.ds("right")
    J = 0.5 * (y - x[0]) ** 2 * domain.dx("rest") + (y - 2) ** 2 * domain.ds("right")
    J += 0.5e-2 * u**2 * domain.dx("patch") + 1e-3 * u * y * domain.dx("patch") + y**2 * dx
    bcs = [domain.dirichlet(y.function_space, lambda x: 1 + x[1], "left")]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs, **options)


METHODS = [oc.Direct(), oc.FETIDP((2, 2)), oc.AugmentedLagrangian((2, 2)), oc.Reduced()]


each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


def with_cost(tracking, reaction=lambda y: 0 * y, alpha=1e-4, n=12):
    domain = unit("triangle", n)
    y, u, v, x = fields(domain)
    F = (inner(grad(y), grad(v)) + (reaction(y) - u) * v) * dx
    J = (tracking(y, x) + fem.Constant(domain.mesh, alpha) * u**2) * dx
    return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])


def general(control, comm=MPI.COMM_WORLD, nonlinear=False, **options):
    """Advection, with an operator, a source, a target and boundary values that all change."""
    domain = unit("triangle", 4, comm)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    t = fem.Constant(domain.mesh, 0.0)
    F = ((0.1 + t) * inner(grad(y), grad(v)) + y.dx(1) * v - sin(3 * t) * v) * dx
    mass, final = y * v * dx, (y - x[1]) ** 2 * dx
    bcs = [domain.dirichlet(y.function_space, t * x[1], "left")]
    where = dx if control == "cells" else domain.ds("right")
    if control == "dirichlet":
        bcs.append(oc.DirichletControl(u, domain.facets("right")))
    else:
        F -= t * u * v * where
    if nonlinear:
        F, mass, final = F + 5 * y**3 * v * dx, (y + y**3) * v * dx, (y - x[1]) ** 4 * dx
    running = (y - t) ** 2 * dx + 0.01 * u**2 * where
    given = {"initial": x[0], "horizon": 1.0, "steps": 5, "running_cost": running} | options
    return oc.TransientProblem(
        mass, F, state=y, control=u, final_cost=final, bcs=bcs, time=t, **given
    )


def smooth(domain, degree=1, alpha=1e-3):
    y, u, v, x = fields(domain, ("Lagrange", degree), ("Lagrange", degree))
    J = 0.5 * ((y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 + alpha * u**2) * dx
    F = (inner(grad(y), grad(v)) - u * v) * dx
    return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def gap(a, b):
    """The largest difference of two Functions on one mesh, relative to the second."""
    if isinstance(a, list):
        return max(map(gap, a, b))
    comm = a.function_space.mesh.comm
    difference = comm.allreduce(abs(a.x.array - b.x.array).max(initial=0), MPI.MAX)
    return difference / comm.allreduce(abs(b.x.array).max(initial=0), MPI.MAX)


def restart(problem):
    for role in (problem.state, problem.adjoint, problem.control):
        for function in role if isinstance(role, list) else [role]:
            function.x.array[:] = 0
    return problem


def assert_same(result, reference, tolerance=1e-8):
    assert abs(result.cost - reference.cost) <= tolerance * abs(reference.cost)
    for name in ("state", "control", "adjoint"):
        assert gap(getattr(result, name), getattr(reference, name)) < tolerance, name


def least_within(H, g, bounds):
    """The minimizer of a dense convex model within bounds, by SciPy's bounded least squares."""
    scale = abs(H).max()
    root = np.linalg.cholesky(H / scale)
    return lsq_linear(root.T, -np.linalg.solve(root, g / scale), bounds, "bvls", tol=1e-15).x


def dense_model(problem):
    """Hessian and gradient at u = 0 of a serial linear-quadratic problem, in its control alone.

    Also returns the unknown dofs, and a function that gives the cost of their values.
    """
    y, u, F, J = problem.state, problem.control, problem.F, problem.J

    def dense(form, *functions):
        for function in functions:
            form = ufl.algorithms.expand_derivatives(ufl.derivative(form, function))
        if form.empty():
            return np.zeros([f.x.array.size for f in functions])
        if len(form.arguments()) == 1:
            return fem.assemble_vector(fem.form(form)).array
        return fem.assemble_matrix(fem.form(form)).to_dense()

    restart(problem)
    free = np.ones(y.x.array.size, bool)
    for bc in problem.bcs:
        bc.set(y.x.array)
        free[bc.dof_indices()[0]] = False
    A, B = dense(F, y)[np.ix_(free, free)], dense(F, u)
    acts = np.flatnonzero(B.any(axis=0))
    S = np.zeros((len(free), len(acts)))
    S[free] = -np.linalg.solve(A, B[np.ix_(free, acts)])
    y.x.array[free] = -np.linalg.solve(A, dense(F)[free])
    rest, mixed = y.x.array.copy(), S.T @ dense(J, y, u)[:, acts]
    H = S.T @ dense(J, y, y) @ S + mixed + mixed.T + dense(J, u, u)[np.ix_(acts, acts)]
    g = S.T @ dense(J, y) + dense(J, u)[acts]

    def cost(values):
        y.x.array[:], u.x.array[acts] = rest + S @ values, values
        return integral(J)

    return H, g, acts, cost


def dense_cost(problem):
    H, g, _, cost = dense_model(problem)
    return cost(np.linalg.solve(H, -g))
