"""Neumann cooling: draw heat off through one edge of a chip that has two hot spots.

    minimize  1/2 |y|^2 + alpha/2 |u|^2 on the top   subject to  -laplace(y) = f,

where the heat flux u >= 0 leaves through the top, and the bottom loses heat to the air (Robin).
"""

import fetiocp as oc

from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, exp, grad, inner

domain = oc.rectangle((0, 0), (2, 0.5), (128, 32))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, v, x = fem.Function(V), fem.Function(V), TestFunction(V), SpatialCoordinate(domain.mesh)
f = sum(q * exp(-80 * ((x[0] - at) ** 2 + (x[1] - 0.3) ** 2)) for q, at in [(60, 0.5), (30, 1.5)])
top, bottom = domain.ds("top"), domain.ds("bottom")

F = (inner(grad(y), grad(v)) - f * v) * dx + u * v * top + 2 * y * v * bottom
J = 0.5 * y**2 * dx + 0.5e-3 * u**2 * top
problem = oc.Problem(F, J, state=y, control=u, bounds=(0, None))

result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("neumann_cooling.png")
