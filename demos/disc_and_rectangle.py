"""Adaptive precision on Pironneau and Polak's boundary control problem, with Schwarz as solver.

    minimize  |y - y_d|^2 in H1   subject to  y - laplace(y) = 0,  dy/dn = xi u on the hole,

with y = y_d = exp(-sqrt(2) x) sin(y) on the rim, and an oscillating weight xi. The two overlapping
subdomains are a disc and a rectangle. The paper's geometry is misprinted, and this is our reading.
The target solves the equation, so the cost tends to zero, and the accuracy asked for is absolute.
The relative estimate stays near 1, since all of the cost is discretization error.

The picture unrolls the hole's edge. The flux xi u comes close to the target's own, so the control
has a spike wherever xi changes its sign.
"""

from pathlib import Path

import fetiocp as oc

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import SpatialCoordinate, TestFunction, dx, exp, grad, inner, sin


def target(mesh):
    x = SpatialCoordinate(mesh)
    return exp(-(2**0.5) * x[0]) * sin(x[1])


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v, x = fem.Function(V), fem.Function(V), TestFunction(V), SpatialCoordinate(domain.mesh)
    y_d = target(domain.mesh)
    xi = sin(30 * (x[0] - 1.15)) + sin(30 * (x[1] - 0.5))
    F = (y * v + inner(grad(y), grad(v))) * dx - xi * u * v * domain.ds("hole")
    J = ((y - y_d) ** 2 + inner(grad(y - y_d), grad(y - y_d))) * dx
    return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, y_d, "rim")])


def draw(grid):
    (x, y, _), u = grid.points.T, grid["control"]
    figure = Figure(figsize=(12, 5), layout="constrained")
    axes = figure.subplot_mosaic([["state", "flux"], ["state", "control"]])
    triangles = grid.cell_connectivity.reshape(-1, 3)
    colours = axes["state"].tricontourf(x, y, triangles, grid["state"], 35, cmap="RdBu_r")
    figure.colorbar(colours, shrink=0.7)
    axes["state"].set(title="state", aspect="equal")

    angles, edge = np.degrees(np.arctan2(y - 0.5, x - 1.15)), np.flatnonzero(abs(u) > 1e-9)
    edge = edge[np.argsort(angles[edge])]
    x, y, u, angles = x[edge], y[edge], u[edge], angles[edge]
    tx, ty = np.gradient(x), np.gradient(y)
    wanted = np.exp(-(2**0.5) * x) * (2**0.5 * np.sin(y) * ty + np.cos(y) * tx) / np.hypot(tx, ty)
    xi = np.sin(30 * (x - 1.15)) + np.sin(30 * (y - 0.5))
    axes["flux"].plot(angles, xi * u, label="xi u")
    axes["flux"].plot(angles, wanted, "k:", label="the target's")
    axes["flux"].set(title="flux through the hole's edge")
    axes["control"].plot(angles, u, label="u")
    axes["control"].plot(angles, xi, color="grey", linewidth=1, label="xi")
    axes["control"].set(title="control", xlabel="degrees around the hole")
    axes["flux"].legend(), axes["control"].legend()
    figure.savefig("disc_and_rectangle.png", dpi=130)


MESH = Path(__file__).parent / "../meshes/disc_and_rectangle.msh"
SCHWARZ = oc.Schwarz(["disc", "rectangle"])

if __name__ == "__main__":
    domain = oc.read_mesh(MESH)
    result = oc.solve_adaptive(
        build, domain, tol=1e-2, atol=1e-3, solver=SCHWARZ, refinement="uniform"
    )
    if domain.mesh.comm.rank == 0:
        print(f"cost        {result.cost:.11e}")
        print(f"estimate    {result.error_estimate:.1e}")
        print(f"absolute    {result.error_estimate * result.cost:.1e}")
        print(f"unknowns    {result.history[-1]['unknowns']}")
    if (grid := result.to_pyvista()) is not None:
        draw(grid)
    result.plot_history("disc_and_rectangle_history.png", against="work")
