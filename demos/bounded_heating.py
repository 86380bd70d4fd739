"""Bounded heating: keep a plate warm with a heater that cannot cool and has a greatest power.

    minimize  1/2 |y - y_d|^2 + alpha/2 |u|^2   subject to  -laplace(y) = u,  0 <= u <= 25,

with y = 0 on the rim. The target is a warm stripe, which the heater cannot quite follow.
"""

import fetiocp as oc

from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, exp, grad, inner

domain = oc.rectangle((0, 0), (1, 1), (64, 64))
V, U = fem.functionspace(domain.mesh, ("Lagrange", 1)), fem.functionspace(domain.mesh, ("DG", 0))
y, u, v, x = fem.Function(V), fem.Function(U), TestFunction(V), SpatialCoordinate(domain.mesh)
y_d = exp(-20 * (x[0] - x[1]) ** 2)

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - y_d) ** 2 * dx + 0.5e-4 * u**2 * dx
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)], bounds=(0, 25))

result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("bounded_heating.png", target=y_d)
