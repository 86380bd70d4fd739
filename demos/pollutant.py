"""Find where a pollutant started in a river, from what sensors downstream read later.

    dy/dt + w . grad(y) - kappa laplace(y) = 0,    y = u at time zero.

The spill u is one field for all times. Ten sensors stand in two rows
across the river. Their readings are simulated for a spill around (0.6, 0.35), and get noise.
"""

import fetiocp as oc

import numpy as np
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, grad, inner

river = oc.rectangle((0, 0), (3, 1), (42, 14))
V = fem.functionspace(river.mesh, ("Lagrange", 1))
y, u = fem.Function(V, name="concentration"), fem.Function(V, name="spill")
v, x = TestFunction(V), SpatialCoordinate(river.mesh)
speed, kappa = 0.5 + 2 * x[1] * (1 - x[1]), 0.02

points = [(along, across) for along in (1.5, 2.2) for across in np.linspace(0.1, 0.9, 5)]
times = np.linspace(0.3, 2, 25)
sensors = oc.Sensors(y, points, np.zeros((25, 10)), sigma=5e-3, times=times)
problem = oc.TransientProblem(
    y * v * dx,
    (speed * y.dx(0) * v + kappa * inner(grad(y), grad(v))) * dx,
    state=y,
    control=oc.Steady(u),
    initial=u,
    horizon=2,
    steps=20,
    scheme="crank-nicolson",
    final_cost=(100 * u**2 + inner(grad(u), grad(u)))
    * dx,  # of all spills that fit, a small and smooth one
    bcs=[river.dirichlet(V, 0.0, "left")],
    observations=[sensors],
)

u.interpolate(lambda x: np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.35) ** 2) / 0.03))
sensors.readings = np.random.default_rng(0).normal(oc.simulate(problem).readings[0].predicted, 5e-3)

u.x.array[:] = 0
result = oc.solve(problem)

grid = np.mgrid[0:3:61j, 0:1:21j].reshape(2, -1).T
peak = grid[oc.evaluate(result.control, grid).argmax()]
if river.mesh.comm.rank == 0:
    print(result)
    print(f"The spill peaks at {peak.round(2)}.")
result.plot("pollutant.png", step=12)
