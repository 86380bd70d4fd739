"""Find the modulus and Poisson's ratio of a bracket from strain gauges, under two loads.

The bracket is clamped to a wall, and its tip is first pushed down and then pulled. Four rosettes
each read the strain at 0, 45 and 90 degrees, with a noise of 2 microstrain. The readings here are
simulated for steel. The fit starts from a guess for aluminium, in SI units, with no scaling and no
regularization, and gives each constant with its standard error.
"""

from pathlib import Path

import fetiocp as oc

import numpy as np
from dolfinx import fem
from ufl import Identity, TestFunction, as_vector, div, dot, dx, grad, inner, sym

domain = oc.read_mesh(Path(__file__).resolve().parents[1] / "meshes" / "bracket.msh")
V = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
E, nu, v = fem.Constant(domain.mesh, 210e9), fem.Constant(domain.mesh, 0.3), TestFunction(V)
E.name, nu.name = "E", "nu"

tractions = {"pushed down": (0, -2e7), "pulled": (6e7, 0)}  # Pa
rosettes = [(0.02, 0.09), (0.02, 0.015), (0.07, 0.085), (0.12, 0.09)]  # m
states = [fem.Function(V, name=name) for name in tractions]
F, gauges = [], []
for y, traction in zip(states, tractions.values()):
    strain = sym(grad(y))
    stress = E / (1 + nu) * strain + E * nu / (1 - nu**2) * div(y) * Identity(2)  # plane stress
    F.append(inner(stress, grad(v)) * dx - dot(as_vector(traction), v) * domain.ds("tip"))
    read = [strain[0, 0], (strain[0, 0] + strain[1, 1]) / 2 + strain[0, 1], strain[1, 1]]
    gauges.append(oc.Sensors(read, rosettes, np.zeros((4, 3)), sigma=2e-6))

clamp = domain.dirichlet(V, (0.0, 0.0), "clamp")
problem = oc.Problem(F, state=states, control=[E, nu], bcs=[[clamp], [clamp]], observations=gauges)

noise = np.random.default_rng(0)
for sensors, simulated in zip(gauges, oc.simulate(problem).readings):
    sensors.readings = noise.normal(simulated.predicted, sensors.sigma)

E.value, nu.value = 70e9, 0.33
result = oc.solve(problem)
if domain.mesh.comm.rank == 0:
    print(result)
result.plot("strain_gauges.png")
