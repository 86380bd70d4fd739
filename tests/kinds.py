"""One manufactured problem of each kind, with its exact optimum.

Each builder takes the number of cells along a side, and returns the problem and a function that
gives the L2 error of its state and control.
"""

import fetiocp as oc

import basix.ufl
import numpy as np
import ufl
from cases import WORLD, fields, integral, unit
from dolfinx import fem
from ufl import cos, div, dx, exp, grad, inner, pi, sin


def distance(*terms):
    return lambda: integral(sum(inner(e, e) * measure for e, measure in terms)) ** 0.5


def distributed(n, comm, flux, reaction, space=("Lagrange", 1), law=lambda q: q, **options):
    """-div(flux(y)) + reaction(y) = u + f, with alpha = 1/100 and u = law(p / alpha)."""
    domain = unit("triangle", n, comm)
    y, u, v, x = fields(domain, control=space)
    exact, p = sin(pi * x[0]) * sin(pi * x[1]), 0.05 * sin(2 * pi * x[0]) * sin(pi * x[1])
    control = law(p / 0.01)
    value, slope = ufl.variable(exact), ufl.variable(grad(exact))
    work = inner(flux(value, slope), grad(p)) + reaction(value) * p
    source = -div(flux(exact, grad(exact))) + reaction(exact) - control
    target = exact + ufl.diff(work, value) - div(ufl.diff(work, slope))
    rule = dx(degree=4)
    F = (inner(flux(y, grad(y)), grad(v)) + (reaction(y) - u - source) * v) * rule
    J = (0.5 * (y - target) ** 2 + 0.005 * u**2) * rule
    bcs = [domain.dirichlet(y.function_space, 0)]
    problem = oc.Problem(F, J, state=y, control=u, bcs=bcs, **options)
    return problem, distance((y - exact, rule), (u - control, rule))


def semilinear(n, comm=WORLD):
    return distributed(n, comm, lambda y, g: g, lambda y: 10 * y**3 + exp(y))


def quasilinear(n, comm=WORLD):
    return distributed(n, comm, lambda y, g: (1 + 2 * y**2) * g, lambda y: y)


def clipped(q, lower, upper):
    return ufl.max_value(lower, ufl.min_value(upper, q))


def bounded(n, comm=WORLD):
    law = lambda q: clipped(q, -2, 3)
    return distributed(n, comm, lambda y, g: g, lambda y: y, law=law, bounds=(-2, 3))


def sparse(n, comm=WORLD):
    """Also nonlinear, and bounded on one side."""
    law = lambda q: ufl.min_value(q - clipped(q, -2, 2), 2.5)
    options = {"sparsity": 0.02, "bounds": (None, 2.5)}
    return distributed(n, comm, lambda y, g: g, lambda y: y**3, ("DG", 0), law, **options)


def robin(n, comm=WORLD):
    """Two controls at once: one on a Robin boundary and one in the cells."""
    domain = unit("triangle", n, comm)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    w, ds, normal = u.copy(), domain.ds(), ufl.FacetNormal(domain.mesh)
    exact, p = exp(x[0]) * cos(x[1]), 0.1 * cos(pi * x[0]) * (1 + x[1])
    F = (inner(grad(y), grad(v)) + (y - w - exact + p) * v) * dx
    F += (y - u - inner(grad(exact), normal) - exact + 10 * p) * v * ds
    J = 0.5 * ((y - exact + div(grad(p)) - p) ** 2 + w**2) * dx
    J += (0.05 * u**2 - (inner(grad(p), normal) + p) * y) * ds
    problem = oc.Problem(F, J, state=y, control=[u, w])
    return problem, distance((y - exact, dx), (u - 10 * p, ds), (w - p, dx))


def dirichlet(n, comm=WORLD):
    """At the optimum, alpha u is minus the adjoint's normal derivative."""
    domain = unit("triangle", n, comm)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    exact, p = sin(pi * x[0]) * x[1], 0.5 * sin(pi * x[0]) * x[1] * (1 - x[1])
    F = (inner(grad(y), grad(v)) + div(grad(exact)) * v) * dx
    J = 0.5 * (y - exact + div(grad(p))) ** 2 * dx + 0.25 * u**2 * domain.ds("top")
    bcs = [
        oc.DirichletControl(u, domain.facets("top")),
        domain.dirichlet(y.function_space, 0, "left", "right", "bottom"),
    ]
    problem = oc.Problem(F, J, state=y, control=u, bcs=bcs)
    return problem, distance((y - exact, dx), (u - exact, domain.ds("top")))


def coefficient(n, comm=WORLD):
    """The conductivity exp(u), with an H1 cost."""
    domain = unit("triangle", n, comm)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    exact, control = sin(pi * x[0]) * sin(pi * x[1]), 0.5 * cos(pi * x[0])
    p, k, rule = 0.002 * exact, exp(control), dx(degree=4)
    pull = 0.01 * (control - div(grad(control))) + k * inner(grad(exact), grad(p))
    F = (exp(u) * inner(grad(y), grad(v)) + div(k * grad(exact)) * v) * rule
    J = 0.5 * (y - exact + div(k * grad(p))) ** 2 * rule
    J += (0.005 * (u**2 + inner(grad(u), grad(u))) - pull * u) * rule
    problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])
    return problem, distance((y - exact, rule), (u - control, rule))


def taylor_hood(mesh):
    velocity = basix.ufl.element("P", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("P", "triangle", 1)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([velocity, pressure]))
    state = fem.Function(W)
    (y, r), (v, q) = ufl.split(state), ufl.TestFunctions(W)
    return state, y, v, (inner(grad(y), grad(v)) - r * div(v) - q * div(y)) * dx


def stokes(n, comm=WORLD):
    domain = unit("triangle", n, comm)
    state, y, v, flow = taylor_hood(domain.mesh)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    x, rule = ufl.SpatialCoordinate(domain.mesh), dx(degree=5)
    stream = (sin(pi * x[0]) ** 3 * sin(pi * x[1]) ** 2) / 10
    exact = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    traction = ufl.dot(grad(exact), ufl.FacetNormal(domain.mesh))
    F = (
        flow
        - inner(u - div(grad(exact)) - exact, v) * rule
        - inner(traction, v) * domain.ds("right")
    )
    miss = y - exact + 0.01 * div(grad(exact))
    J = (0.5 * inner(miss, miss) + 0.005 * inner(u, u)) * rule
    J -= 0.01 * inner(traction, y) * domain.ds("right")
    bcs = [domain.dirichlet(state.function_space.sub(0), (0, 0), "left", "top", "bottom")]
    problem = oc.Problem(F, J, state=state, control=u, bcs=bcs)
    return problem, distance((y - exact, rule), (u - exact, rule))


def neo_hookean(n, comm=WORLD):
    """One end is pushed in by more than a cell, so the zero guess has cells inside out."""
    domain = unit("triangle", n, comm)
    y, u, v, x = fields(domain, ("Lagrange", 1, (2,)), ("DG", 0, (2,)))
    V, deformation = y.function_space, ufl.Identity(2) + grad(y)
    volume, rule = ufl.ln(ufl.det(deformation)), dx(degree=2)
    energy = (0.2 * inner(deformation, deformation) - 0.4 * volume + 0.3 * volume**2) * rule
    F = ufl.derivative(energy, y, v) - inner(u, v) * rule
    miss = y - ufl.as_vector([-0.15 * x[0], 0.4 * sin(pi * x[0])])
    J = (0.5 * inner(miss, miss) + 0.005 * inner(u, u)) * rule
    bcs = [domain.dirichlet(V, (0, 0), "left"), domain.dirichlet(V, np.array([-0.15, 0]), "right")]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs), None
