"""Adaptive precision on Pironneau and Polak's boundary control problem, with Schwarz as solver.

    minimize  |y - y_d|^2 in H1   subject to  y - laplace(y) = 0,  dy/dn = xi u on the hole,

with y = y_d = exp(-sqrt(2) x) sin(y) on the rim, and an oscillating weight xi. The two overlapping
subdomains are a disc and a rectangle. The paper's geometry is misprinted, and this is our reading.
The target solves the equation, so the cost tends to zero, and the accuracy asked for is absolute.
The relative estimate stays near 1, since all of the cost is discretization error.

In the picture the control lives on the hole's edge, and has spikes where xi vanishes. The adjoint
is almost zero, since the state meets the target.
"""

from pathlib import Path

import fetiocp as oc

from dolfinx import fem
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
    result.plot("disc_and_rectangle.png", target=target(result.domain.mesh))
    result.plot_history("disc_and_rectangle_history.png", against="work")
