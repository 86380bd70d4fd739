"""Stokes inflow control: choose the inflow so that the flow in a short channel hugs the top wall.

    minimize  1/2 |y - y_d|^2 + alpha/2 |u|^2 at the inlet
    subject to  -laplace(y) + grad(r) = 0,  div(y) = 0,  y = u at the inlet,

with no slip on the walls and a free outlet. The state is a Taylor-Hood pair (y, r).
In the picture, part 0 is the velocity and part 1 the pressure, which peaks at an inlet corner.
Viscosity brings the flow back to the middle, so it can follow the target only near the inlet.
"""

import fetiocp as oc

from basix.ufl import element, mixed_element
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunctions, as_vector, div, dx, grad, inner, split

domain = oc.rectangle((0, 0), (1.5, 1), (36, 24))
velocity, pressure = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)
W = fem.functionspace(domain.mesh, mixed_element([velocity, pressure]))
state, u = fem.Function(W), fem.Function(fem.functionspace(domain.mesh, velocity))
(y, r), (v, q), x = split(state), TestFunctions(W), SpatialCoordinate(domain.mesh)
y_d = as_vector([10 * x[1] ** 3 * (1 - x[1]), 0])

F = (inner(grad(y), grad(v)) - r * div(v) - q * div(y)) * dx
J = 0.5 * inner(y - y_d, y - y_d) * dx + 0.5e-1 * inner(u, u) * domain.ds("left")
bcs = [
    oc.DirichletControl(u, domain.facets("left")),
    domain.dirichlet(W.sub(0), (0.0, 0.0), "top", "bottom"),
]
problem = oc.Problem(F, J, state=state, control=u, bcs=bcs)

result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("stokes_inflow.png", target=y_d)
