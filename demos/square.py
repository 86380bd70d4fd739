"""Stretch an elastic square by a volume force: the model problem of Herzog and Rheinbach.

The unit square is clamped on the left. Find the force density u that minimizes

    1/2 ||y - y_d||^2 + alpha/2 ||u||^2    subject to    -div sigma(y) = u,

where the target displacement y_d = 0.4 x enlarges the square by two fifths. The clamp forbids
that on the left, so the optimum is a compromise. The optimal cost is 1.29415587697e-2.
"""

import fetiocp as oc

from dolfinx import fem
from ufl import Identity, SpatialCoordinate, TestFunction, div, dx, grad, inner, sym

domain = oc.rectangle((0, 0), (1, 1), (32, 32))
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
U = fem.functionspace(domain.mesh, ("DG", 0, (2,)))
y, u, v = fem.Function(V), fem.Function(U), TestFunction(V)

E, nu, alpha = 1.0, 0.3, 1e-2
mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))  # plane strain
sigma = 2 * mu * sym(grad(y)) + lam * div(y) * Identity(2)
y_d = 0.4 * SpatialCoordinate(domain.mesh)

F = inner(sigma, grad(v)) * dx - inner(u, v) * dx
J = 0.5 * inner(y - y_d, y - y_d) * dx + 0.5 * alpha * inner(u, u) * dx
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, (0.0, 0.0), "left")])

result = oc.solve(problem, oc.FETIDP(subdomains=(4, 4)))
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("square.png", target=y_d, subdomains=True)
