"""Problems of the kinds that people bring, on the unit square or cube with n cells along a side.

Each function returns a problem. The benchmarks time them, and tests solve small ones.
"""

import fetiocp as oc

import basix.ufl
import ufl
from dolfinx import fem
from elasticity import elastic_energy, unit_domain
from ufl import dx, grad, inner

DG0, P1 = ("DG", 0), ("Lagrange", 1)


def unknowns(domain, state, control):
    """The state, the control and a test function."""
    y, u = (fem.Function(fem.functionspace(domain.mesh, each)) for each in (state, control))
    return y, u, ufl.TestFunction(y.function_space)


def ripple(y, height=1.0, tilt=0.0):
    """A target in the space of y, which no control reaches cheaply."""
    V = y.function_space
    x = ufl.SpatialCoordinate(V.mesh)
    shape = (
        ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]) * ufl.exp(x[V.mesh.geometry.dim - 1])
    )
    target = fem.Function(V)
    target.interpolate(fem.Expression(height * shape + tilt * x[0], V.element.interpolation_points))
    return target


def half_square(expression, measure=dx):
    return inner(expression, expression) / 2 * measure


def source(dim, n, alpha, cubic=0.0, mesher=unit_domain, **options):
    """A heat source on the cells, in a body that may radiate."""
    domain = mesher(dim, n)
    y, u, v = unknowns(domain, P1, DG0)
    loss = cubic * y**3 if cubic else 0
    F = inner(grad(y), grad(v)) * dx + (loss - u) * v * dx
    J = half_square(y - ripple(y)) + alpha * half_square(u)
    cold = domain.dirichlet(y.function_space, 0.0)
    return oc.Problem(F, J, state=y, control=u, bcs=[cold], **options)


def semilinear(dim, n):
    return source(dim, n, 1e-4, cubic=20.0)


def bounded(dim, n, alpha=1e-6):
    return source(dim, n, alpha, bounds=(-60, 60))


def conductivity(dim, n):
    """The logarithm of a conductivity, fitted to a temperature."""
    domain = unit_domain(dim, n)
    y, u, v = unknowns(domain, P1, P1)
    F = inner(ufl.exp(u) * grad(y), grad(v)) * dx
    J = half_square(y - ripple(y, 0.05, 1.0)) + 1e-6 * (half_square(grad(u)) + half_square(u))
    ends = [domain.dirichlet(y.function_space, k, side) for k, side in enumerate(["left", "right"])]
    return oc.Problem(F, J, state=y, control=u, bcs=ends)


def traction(dim, n, alpha=1e-4, nu=0.3, mesher=unit_domain, **options):
    """The load on top of a cantilever that bends its underside into a parabola."""
    domain = mesher(dim, n)
    y, u, v = unknowns(domain, (*P1, (dim,)), (*P1, (dim,)))
    top, sag = domain.ds("top"), 0.1 * ufl.SpatialCoordinate(domain.mesh)[0] ** 2
    F = elastic_energy(y, v, young=2.6, nu=nu) - inner(u, v) * top
    miss = y - sag * ufl.unit_vector(1, dim)
    J = half_square(miss, domain.ds("bottom")) + alpha * half_square(u, top)
    clamp = domain.dirichlet(y.function_space, 0.0, "left")
    return oc.Problem(F, J, state=y, control=u, bcs=[clamp], **options)


def lid(dim, n, elastic=False, alpha=1e-4, nu=0.3, mesher=unit_domain, **options):
    """The temperature, or the displacement, that is set on top of a body with a fixed base."""
    domain, element = mesher(dim, n), (*P1, (dim,)) if elastic else P1
    y, u, v = unknowns(domain, element, element)
    F = elastic_energy(y, v, young=2.6, nu=nu) if elastic else inner(grad(y), grad(v)) * dx
    wave = ripple(unknowns(domain, P1, P1)[0])
    miss = y - (wave * ufl.unit_vector(1, dim) if elastic else wave)
    J = half_square(miss) + alpha * half_square(u, domain.ds("top"))
    base = domain.dirichlet(y.function_space, 0.0, "bottom")
    bcs = [oc.DirichletControl(u, domain.facets("top")), base]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs, **options)


def taylor_hood(domain):
    cell, dim = domain.mesh.basix_cell(), domain.mesh.geometry.dim
    velocity = basix.ufl.element("Lagrange", cell, 2, shape=(dim,))
    return basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", cell, 1)])


def eddy(mesh):
    a, b = (ufl.SpatialCoordinate(mesh)[k] for k in range(2))
    turn = [b - 0.5, 0.5 - a] + [0] * (mesh.geometry.dim - 2)
    return 16 * a * b * (1 - a) * (1 - b) * ufl.as_vector(turn)


def stokes(dim, n, reynolds=0.0, alpha=1e-5, mesher=unit_domain, **options):
    """A body force that stirs a box of fluid, which is open on the right."""
    domain = mesher(dim, n)
    y, u, test = unknowns(domain, taylor_hood(domain), (*DG0, (dim,)))
    (w, p), (v, q) = ufl.split(y), ufl.split(test)
    force = u - reynolds * grad(w) * w if reynolds else u
    F = (inner(grad(w), grad(v)) - p * ufl.div(v) - ufl.div(w) * q - inner(force, v)) * dx
    J = half_square(w - eddy(domain.mesh)) + alpha * half_square(u)
    walls = [group.name for group in domain.groups if group.name not in (None, "right")]
    no_slip = domain.dirichlet(y.function_space.sub(0), 0.0, *walls)
    return oc.Problem(F, J, state=y, control=u, bcs=[no_slip], **options)


def navier_stokes(dim, n):
    return stokes(dim, n, reynolds=100.0)


def inflow(dim, n):
    """The velocity that is set at a channel's inlet, for a lopsided profile downstream."""
    domain = unit_domain(dim, n)
    pair = taylor_hood(domain)
    y, u, test = unknowns(domain, pair, pair.sub_elements[0])
    (w, p), (v, q), height = ufl.split(y), ufl.split(test), ufl.SpatialCoordinate(domain.mesh)[1]
    F = (inner(grad(w), grad(v)) - p * ufl.div(v) - ufl.div(w) * q) * dx
    profile = 10 * height**3 * (1 - height) * ufl.unit_vector(0, dim)
    J = half_square(w - profile) + 1e-2 * half_square(u, domain.ds("left"))
    no_slip = domain.dirichlet(y.function_space.sub(0), 0.0, "bottom", "top")
    bcs = [oc.DirichletControl(u, domain.facets("left")), no_slip]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs)


def heat(dim, n, steps=100, alpha=1e-6, cubic=0.0, **options):
    """A heat source that makes the temperature follow a target, which swells and fades."""
    domain = unit_domain(dim, n)
    (y, u, v), t = unknowns(domain, P1, P1), fem.Constant(domain.mesh, 0.0)
    loss, target = cubic * y**3 if cubic else 0, ufl.sin(ufl.pi * t) * ripple(y)
    return oc.TransientProblem(
        y * v * dx,
        inner(grad(y), grad(v)) * dx + (loss - u) * v * dx,
        state=y,
        control=u,
        initial=0.0,
        horizon=1.0,
        steps=steps,
        running_cost=half_square(y - target) + fem.Constant(domain.mesh, alpha) * half_square(u),
        bcs=[domain.dirichlet(y.function_space, 0.0)],
        time=t,
        **options,
    )


def bounded_heat(dim, n, **options):
    return heat(dim, n, bounds=(-60, 60), **options)


def reaction(dim, n):
    return heat(dim, n, cubic=20.0)
