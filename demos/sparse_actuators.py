"""Sparse actuators: an L1 cost on the control shows where to put them.

    minimize  1/2 |y - y_d|^2 + alpha/2 |u|^2 + beta |u|_L1   subject to  -laplace(y) = u,

with y = 0 on the rim. The optimal control is exactly zero on most of the square.
"""

import fetiocp as oc

from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, exp, grad, inner, pi, sin

domain = oc.rectangle((0, 0), (1, 1), (64, 64))
V, U = fem.functionspace(domain.mesh, ("Lagrange", 1)), fem.functionspace(domain.mesh, ("DG", 0))
y, u, v, x = fem.Function(V), fem.Function(U), TestFunction(V), SpatialCoordinate(domain.mesh)
y_d = sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(x[0]) / 3

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = 0.5 * (y - y_d) ** 2 * dx + 0.5e-5 * u**2 * dx
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)], sparsity=2.5e-3)

result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("sparse_actuators.png", target=y_d)
