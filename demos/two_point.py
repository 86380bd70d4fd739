"""Adaptive precision on Pironneau and Polak's two-point problem, with Gauss-Seidel as solver.

    minimize  |y - sin(pi x)|^2 on (0, 2)   subject to  -y'' = u on (0, 1), and 0 on (1, 2),

with y = 0 at both ends. No control attains the infimum 1/2 - 3/pi^2 = 0.19604. The mesh is refined,
and the sweeps are increased, only when the descent has used up the precision that it has.

The best state follows the target up to x = 1, jumps, and is then a straight line. The control costs
nothing, so to make that jump it swings from cell to cell, and the more widely the finer the mesh.
The equation sees only its mean over the two cells at each node, so that is what the picture shows.
"""

import fetiocp as oc

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from ufl import SpatialCoordinate, TestFunction, conditional, dx, pi, sin


def build(domain):
    V, U = (fem.functionspace(domain.mesh, element) for element in (("Lagrange", 1), ("DG", 0)))
    y, u, v, (x,) = (
        fem.Function(V),
        fem.Function(U),
        TestFunction(V),
        SpatialCoordinate(domain.mesh),
    )
    F = (y.dx(0) * v.dx(0) - conditional(x < 1, u, 0) * v) * dx
    J = (y - sin(pi * x)) ** 2 * dx
    return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)])


def draw(result):
    x = np.linspace(0, 2, result.domain.mesh.topology.index_map(0).size_global)
    y = oc.evaluate(result.state, x[:, None])
    u = oc.evaluate(result.control, (x[:-1, None] + x[1:, None]) / 2)
    target, figure = np.sin(np.pi * x), Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(x, target, "k:", label="target")
    best = np.where(x < 1, target, 3 / np.pi * (x - 2))
    left.plot(x, best, color="orange", linewidth=5, alpha=0.5, label="limit on finer meshes")
    left.plot(x, y, ".-", label="state")
    left.set(title="The state follows the target as far as the control reaches", xlabel="x")
    right.plot(x[x < 1], np.pi**2 * target[x < 1], "k:", label="what the target needs")
    right.plot(x[1:-1], (u[:-1] + u[1:]) / 2, ".-", label="mean control at each node")
    right.set_yscale("symlog", linthresh=20)
    right.set(title="The jump at x = 1 takes ever larger forces", xlabel="x")
    left.legend(), right.legend()
    if result.domain.mesh.comm.rank == 0:
        figure.savefig("two_point.png", dpi=130)


if __name__ == "__main__":
    domain = oc.interval(0, 2, 8)
    result = oc.solve_adaptive(build, domain, tol=5e-2, solver="gauss-seidel", refinement="uniform")
    if domain.mesh.comm.rank == 0:
        print(f"cost        {result.cost:.11e}")
        print(f"estimate    {result.error_estimate:.1e}")
        print(f"unknowns    {result.history[-1]['unknowns']}")
    draw(result)
    result.plot_history("two_point_history.png", against="work")
