"""Lay out a heat sink: where should metal go, if it may fill 40% of a heated plate?

This is topology optimization by SIMP. The density u is between 0 and 1. A second equation filters
it, so that no branch is thinner than about the filter's radius:

    minimize  the mean of T   subject to  -div(k(f) grad T) = 1,  -r^2 laplace(f) + f = u,

with k(f) = 0.001 + 0.999 f^3, and T = 0 on a quarter of the left side. The power of three makes
grey densities wasteful, and the problem not convex: the answer is a local optimum.
"""

import fetiocp as oc

from mpi4py import MPI

from dolfinx import fem
from ufl import TestFunction, dx, grad, inner


def layout(n, comm=MPI.COMM_WORLD):
    domain = oc.rectangle((0, 0), (1, 1), (n, n), comm=comm)
    V, U = fem.functionspace(domain.mesh, ("P", 1)), fem.functionspace(domain.mesh, ("DG", 0))
    T, f = fem.Function(V, name="temperature"), fem.Function(V, name="filtered density")
    u, v, radius = fem.Function(U, name="density"), TestFunction(V), 0.02
    F = [
        ((0.001 + 0.999 * f**3) * inner(grad(T), grad(v)) - v) * dx,
        (radius**2 * inner(grad(f), grad(v)) + (f - u) * v) * dx,
    ]
    sink = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.5) < 0.13))
    u.x.array[:] = 0.4
    return oc.Problem(
        F,
        T * dx,
        state=[T, f],
        control=u,
        bcs=[[fem.dirichletbc(0.0, sink, V)], []],
        bounds=(0, 1),
        constraints=[oc.Constraint(u * dx, upper=0.4)],
    )


if __name__ == "__main__":
    problem = layout(20)
    even, result = oc.simulate(problem), oc.solve(problem)
    if MPI.COMM_WORLD.rank == 0:
        print(f"cost of an even density  {even.cost:.3f}")
        print(f"cost        {result.cost:.11e}")
        print(f"optimality  {result.optimality:.1e}")
    result.plot("heat_sink_layout.png")
