"""Bend the steel bracket of the demo `elasticity`, with a cap on the von Mises stress.

Without the cap the stress peaks at the holes and at the wall. The force now bends the bracket
where it can bear that. The stress is limited at the midpoint of each cell, in pascals.
"""

from pathlib import Path

import fetiocp as oc

from dolfinx import fem
from ufl import (
    Identity,
    SpatialCoordinate,
    TestFunction,
    as_vector,
    div,
    dx,
    grad,
    inner,
    sqrt,
    sym,
)

domain = oc.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "bracket.msh")
V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
U = fem.functionspace(domain.mesh, ("DG", 0, (2,)))
y, u, v, x = fem.Function(V), fem.Function(U), TestFunction(V), SpatialCoordinate(domain.mesh)

E, nu = 210e9, 0.3  # Pa
length, lift, cap = 0.2, 1e-4, 30e6  # m, m and Pa
alpha = 1e-4 * (length**2 / E) ** 2

mu, lam = E / (2 * (1 + nu)), E * nu / (1 - nu**2)  # plane stress
s = 2 * mu * sym(grad(y)) + lam * div(y) * Identity(2)
mises = sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
y_d = as_vector([0, lift * (x[0] / length) ** 2])

F = inner(s, grad(v)) * dx - inner(u, v) * dx
J = 0.5 * inner(y - y_d, y - y_d) * dx + 0.5 * alpha * inner(u, u) * dx
bcs = [domain.dirichlet(V, (0.0, 0.0), "clamp")]
problem = oc.Problem(
    F, J, state=y, control=u, bcs=bcs, constraints=[oc.Constraint(mises, upper=cap)]
)

result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("stress_cap.png", target=y_d)
