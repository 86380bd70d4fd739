"""The README's kind of problem on 64 x 64 cells, as a whole script, for `run.py` to time."""

import fetiocp as oc

from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, grad, inner, pi, sin

domain = oc.rectangle((0, 0), (1, 1), (64, 64))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
U = fem.functionspace(domain.mesh, ("DG", 0))
y, u, v, x = fem.Function(V), fem.Function(U), TestFunction(V), SpatialCoordinate(domain.mesh)
F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - sin(pi * x[0]) * x[1]) ** 2 * dx + 0.5e-4 * u**2 * dx
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)])
print(oc.solve(problem, oc.FETIDP(subdomains=64)).cost)
