"""Heat a tumour by hyperthermia, while the healthy tissue around it stays under a cap.

The temperature T follows the bioheat equation of Pennes, in SI units and degrees Celsius:

    -div(k grad T) + w (T - 37) = u,    with T = 37 on the rim.

The applicator's power density u >= 0 cannot be focused sharply, which the H1 term of its cost
stands for. The tumour is to reach 45 degrees. No healthy tissue may pass 42, and the whole power is
limited too. Each multiplier says what relaxing its limit would save.
"""

import fetiocp as oc

from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

square = oc.rectangle((0, 0), (0.1, 0.1), (48, 48)).mesh
cells = mesh.locate_entities(square, 2, lambda x: x[0] > -1)
x, y, _ = mesh.compute_midpoints(square, 2, cells).T
inside = ((x - 0.055) / 0.022) ** 2 + ((y - 0.05 - 0.4 * (x - 0.055)) / 0.014) ** 2 < 1
tags = mesh.meshtags(square, 2, cells, (1 + inside).astype("int32"))
domain = oc.Domain(square, tags, names={"cells": {"healthy": 1, "tumour": 2}})

V = fem.functionspace(domain.mesh, ("Lagrange", 1))
T, u, v = fem.Function(V, name="temperature"), fem.Function(V, name="power"), TestFunction(V)
k, w, focus = 0.5, 2000.0, 0.005  # W/(m K), W/(m^3 K) and m

F = (k * inner(grad(T), grad(v)) + (w * (T - 37) - u) * v) * dx
J = (T - 45) ** 2 * domain.dx("tumour") + 1e-10 * (u**2 + focus**2 * inner(grad(u), grad(u))) * dx
limits = [oc.Constraint(T, upper=42, where=domain.dx("healthy")), oc.Constraint(u * dx, upper=38)]
bcs = [domain.dirichlet(V, 37.0)]
problem = oc.Problem(F, J, state=T, control=u, bcs=bcs, bounds=(0, None), constraints=limits)

result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(f"cost        {result.cost:.11e}")
    print(f"optimality  {result.optimality:.1e}")
    print(f"saved by one more W/m  {result.constraint_multipliers[1]:.3e}")
result.plot("tumour.png")
result.plot_history("tumour_history.png")
