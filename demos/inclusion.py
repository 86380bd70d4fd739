"""Find a well-conducting inclusion in a plate, from temperatures on its edge in six experiments.

Each experiment heats the edge in another pattern, and the edge loses heat to its surroundings:

    -div(exp(u) grad y) = 0  in the plate,    exp(u) dy/dn + y = heating  on the edge.

The logarithm u of the conductivity is shared by all. The readings are simulated on a finer mesh,
and get noise. Besides their misfits, J holds what is known beforehand: that u is small and smooth.
"""

import fetiocp as oc

import numpy as np
from dolfinx import fem
from ufl import TestFunction, ds, dx, exp, grad, inner

along = np.arange(10) / 5 - 1
sides = [(along, -1), (1, along), (-along, 1), (-1, -along)]
points = np.vstack([np.column_stack(np.broadcast_arrays(*side)) for side in sides])
sigma = 1e-3


def experiments(cells, readings):
    domain = oc.rectangle((-1, -1), (1, 1), (cells, cells))
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    u, v = fem.Function(V, name="log of the conductivity"), TestFunction(V)
    heatings = [fem.Function(V) for _ in readings]
    for k, heating in enumerate(heatings):
        heating.interpolate(
            lambda x, k=k: np.cos((1 + k // 2) * np.arctan2(x[1], x[0]) + k * np.pi / 2)
        )
    states = [fem.Function(V, name="temperature") for _ in heatings]
    F = [exp(u) * inner(grad(y), grad(v)) * dx + (y - q) * v * ds for y, q in zip(states, heatings)]
    J = 5 * (inner(grad(u), grad(u)) + 10 * u**2) * dx
    sensors = [oc.Sensors(y, points, each, sigma=sigma) for y, each in zip(states, readings)]
    return oc.Problem(F, J, state=states, control=u, observations=sensors)


truth = experiments(80, np.zeros((6, len(points))))
truth.control.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.4, x[1] - 0.3) < 0.3))
exact = [readings.predicted for readings in oc.simulate(truth).readings]

problem = experiments(32, np.random.default_rng(0).normal(exact, sigma))
result = oc.solve(problem)

grid = np.mgrid[-1:1:41j, -1:1:41j].reshape(2, -1).T
peak = grid[oc.evaluate(result.control, grid).argmax()]
if result.domain.mesh.comm.rank == 0:
    print(result)
    print(f"The conductivity peaks at {peak.round(2)}. The inclusion is around [0.4 0.3].")
result.plot("inclusion.png", states=[0])
