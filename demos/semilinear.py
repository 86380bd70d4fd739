"""A semilinear state, solved from a zero guess by Newton's method around FETI-DP.

    minimize  1/2 |y - y_d|^2 + alpha/2 |u|^2   subject to  -laplace(y) + 10 y^3 = u,

with y = 0 on the rim. No derivative is written by hand.
"""

import fetiocp as oc

from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, grad, inner, pi, sin

domain = oc.rectangle((0, 0), (1, 1), (64, 64))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, v, x = fem.Function(V), fem.Function(V), TestFunction(V), SpatialCoordinate(domain.mesh)
y_d = 4 * sin(2 * pi * x[0]) * x[1]

F = (inner(grad(y), grad(v)) + 10 * y**3 * v - u * v) * dx
J = 0.5 * (y - y_d) ** 2 * dx + 0.5e-5 * u**2 * dx
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)])

result = oc.solve(problem, oc.FETIDP(subdomains=16))
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("semilinear.png", target=y_d)
