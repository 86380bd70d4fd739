"""Bend a steel bracket into a given shape by a volume force, on a Gmsh mesh in SI units.

The bracket has three holes and is clamped to a wall. Find the force density u that minimizes

    1/2 ||y - y_d||^2 + alpha/2 ||u||^2    subject to    -div sigma(y) = u,

where the target displacement y_d lifts the bracket along a parabola, by 0.1 mm at the tip.
A smaller alpha makes force cheaper, and brings the displacement y nearer to the target.
"""

from pathlib import Path

import fetiocp as oc

from dolfinx import fem
from ufl import Identity, SpatialCoordinate, TestFunction, as_vector, div, dx, grad, inner, sym

domain = oc.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "bracket.msh")
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
U = fem.functionspace(domain.mesh, ("DG", 0, (2,)))
y, u, v, x = fem.Function(V), fem.Function(U), TestFunction(V), SpatialCoordinate(domain.mesh)

E, nu = 210e9, 0.3  # Pa
length, lift = 0.2, 1e-4  # m
alpha = 1e-4 * (length**2 / E) ** 2  # a force density u displaces by about u length^2 / E

mu, lam = E / (2 * (1 + nu)), E * nu / (1 - nu**2)  # plane stress
sigma = 2 * mu * sym(grad(y)) + lam * div(y) * Identity(2)
y_d = as_vector([0, lift * (x[0] / length) ** 2])

F = inner(sigma, grad(v)) * dx - inner(u, v) * dx
J = 0.5 * inner(y - y_d, y - y_d) * dx + 0.5 * alpha * inner(u, u) * dx
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, (0.0, 0.0), "clamp")])

result = oc.solve(problem, oc.FETIDP(subdomains=16))
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("elasticity.png", target=y_d, subdomains=True)
