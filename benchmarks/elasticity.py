"""The model problem of Herzog and Rheinbach, which the benchmarks and many tests share."""

import fetiocp as oc

import ufl
from dolfinx import fem
from ufl import dx, inner


def graded(x):
    """A modulus that makes no two subdomains alike."""
    return 1 + 0.5 * x[0] + 0.3183 * x[1] + 0.1414 * x[len(x) - 1]


def elastic_energy(w, v, young, nu=0.3):
    mu, lam = young / (2 * (1 + nu)), young * nu / ((1 + nu) * (1 - 2 * nu))
    strain, virtual = ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(v))
    return (2 * mu * inner(strain, virtual) + lam * ufl.div(w) * ufl.div(v)) * dx


def unit_domain(dim, n, **options):
    return (oc.rectangle if dim == 2 else oc.box)((0,) * dim, (1,) * dim, (n,) * dim, **options)


def volume_control(
    domain, alpha=1e-2, young=1.0, nu=0.3, stretch=0.4, clamp="left", degree=1, **options
):
    """Stretch a clamped body by a body force. `young` may be a function of the position."""
    mesh, dim = domain.mesh, domain.mesh.geometry.dim
    V = fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
    y, u = fem.Function(V), fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,))))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    if isinstance(young, float):
        young = fem.Constant(mesh, young)
    elif not isinstance(young, ufl.core.expr.Expr):
        young = young(x)
    if isinstance(stretch, float):
        stretch = fem.Constant(mesh, stretch)
    F = elastic_energy(y, v, young, nu) - inner(u, v) * dx
    miss = y - stretch * x
    J = 0.5 * inner(miss, miss) * dx + 0.5 * fem.Constant(mesh, alpha) * inner(u, u) * dx
    bcs = [domain.dirichlet(V, (0,) * dim, clamp)]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs, **options)
