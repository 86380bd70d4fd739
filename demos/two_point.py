"""Adaptive precision on Pironneau and Polak's two-point problem, with Gauss-Seidel as solver.

    minimize  |y - sin(pi x)|^2 on (0, 2)   subject to  -y'' = u on (0, 1), and 0 on (1, 2),

with y = 0 at both ends. No control attains the infimum 1/2 - 3/pi^2 = 0.19604. The mesh is refined,
and the sweeps are increased, only when the descent has used up the precision that it has.

The best state follows the target up to x = 1, jumps, and is then a straight line. The control costs
nothing, so to make that jump it swings from cell to cell, and the more widely the finer the mesh.
"""

import fetiocp as oc

from dolfinx import fem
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


if __name__ == "__main__":
    domain = oc.interval(0, 2, 8)
    result = oc.solve_adaptive(build, domain, tol=5e-2, solver="gauss-seidel", refinement="uniform")
    if domain.mesh.comm.rank == 0:
        print(f"cost        {result.cost:.11e}")
        print(f"estimate    {result.error_estimate:.1e}")
        print(f"unknowns    {result.history[-1]['unknowns']}")
    result.plot("two_point.png", target=sin(pi * SpatialCoordinate(result.domain.mesh)[0]))
    result.plot_history("two_point_history.png", against="work")
