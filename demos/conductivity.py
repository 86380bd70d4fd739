"""Conductivity inversion: find a hidden inclusion from the measured temperature.

    minimize  1/2 |y - y_d|^2 + alpha/2 |grad u|^2   subject to  -div(exp(u) grad y) = 10,

with y = 0 on the rim. The control is the logarithm of the conductivity, which keeps that positive.
The measurement y_d comes from a conductivity with a bump of height exp(1.5) at (0.7, 0.3).
"""

import fetiocp as oc

import numpy as np
from dolfinx import fem
from ufl import TestFunction, dx, exp, grad, inner

domain = oc.rectangle((0, 0), (1, 1), (48, 48))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, y_d, v = fem.Function(V), fem.Function(V), fem.Function(V), TestFunction(V)

F = (exp(u) * inner(grad(y), grad(v)) - 10 * v) * dx
J = 0.5 * (y - y_d) ** 2 * dx + 0.5e-7 * inner(grad(u), grad(u)) * dx
problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)])

# Evaluating the reduced cost solves the state equation: measure the true body, then forget it.
u.interpolate(lambda x: 1.5 * np.exp(-40 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2)))
problem.reduced().value()
y_d.x.array[:], u.x.array[:] = y.x.array, 0.0

result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"iterations  {result.iterations}")
    print(f"optimality  {result.optimality:.1e}")
result.plot("conductivity.png", target=y_d)
