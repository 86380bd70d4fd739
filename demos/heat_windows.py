"""Steer the heat equation to a final state, with one step length for each time window.

    minimize  1/2 |y(T) - y_d|^2 + alpha/2 |u|^2   subject to  dy/dt - 0.01 laplace(y) = u,

where the heater u covers the lower left ninth of the square, and y = 0 on the rim. A warm spot is
to fade and another to appear. This is Riahi's problem P1. Under mpiexec each rank holds the whole
mesh, and the ranks share the windows.

The picture shows the last step. The target reaches beyond the heater, so the heater works hardest
in its upper right corner. heat_windows.gif shows the whole run.
"""

import fetiocp as oc

from mpi4py import MPI

from dolfinx import fem
from ufl import And, SpatialCoordinate, TestFunction, conditional, dx, exp, grad, inner, pi

domain = oc.rectangle((0, 0), (1, 1), (24, 24), comm=MPI.COMM_SELF)
V, U = fem.functionspace(domain.mesh, ("Lagrange", 1)), fem.functionspace(domain.mesh, ("DG", 0))
y, u, v, x = fem.Function(V), fem.Function(U), TestFunction(V), SpatialCoordinate(domain.mesh)
heater = conditional(And(x[0] < 1 / 3, x[1] < 1 / 3), 1, 0)
y_0, y_d = (exp(-10 * pi * ((x[0] - c) ** 2 + (x[1] - c) ** 2)) for c in (0.7, 0.3))

problem = oc.TransientProblem(
    y * v * dx,
    (0.01 * inner(grad(y), grad(v)) - heater * u * v) * dx,
    state=y,
    control=u,
    initial=y_0,
    horizon=6.4,
    steps=160,
    running_cost=0.5e-2 * u**2 * dx,
    final_cost=0.5 * (y - y_d) ** 2 * dx,
    bcs=[domain.dirichlet(V, 0.0)],
)

result = oc.solve(problem, oc.TimeWindows(8, comm=MPI.COMM_WORLD))
if MPI.COMM_WORLD.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
    result.plot("heat_windows.png", target=y_d)
    result.animate("heat_windows.gif")
    result.save("heat_windows")
