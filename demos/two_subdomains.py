"""The augmented Lagrangian on the example of Vieira, Cocquet and Gander, with its convergence.

On (-1, 1) x (0, 1), cut along x = 0, with s = sin(2 pi x) sin(2 pi y):

    minimize  1/2 |y - s|^2 + alpha/2 |u|^2   subject to  -laplace(y) = 8 pi^2 s + u,

with y = 0 on the rim. The optimum is y = s and u = 0, with flux 2 pi sin(2 pi y) through the cut.
The control and the adjoint in the picture are thus only the discretization error.
"""

import fetiocp as oc

import numpy as np
from dolfinx import fem
from ufl import SpatialCoordinate, TestFunction, dx, grad, inner, pi, sin


def paper_problem(n, alpha=1.0, vertex_rule=False, amplitude=1.0):
    """Q1 elements of size 1 / n. The vertex rule turns them into the five-point scheme."""
    domain = oc.rectangle((-1, 0), (1, 1), (2 * n, n), cell_type="quadrilateral")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, v, x = fem.Function(V), fem.Function(V), TestFunction(V), SpatialCoordinate(domain.mesh)
    s = fem.Constant(domain.mesh, amplitude) * sin(2 * pi * x[0]) * sin(2 * pi * x[1])
    rule = dx(scheme="vertex", degree=1) if vertex_rule else dx

    F = (inner(grad(y), grad(v)) - (8 * pi**2 * s + u) * v) * rule
    J = 0.5 * ((y - s) ** 2 + fem.Constant(domain.mesh, alpha) * u**2) * rule
    return oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(V, 0.0)])


def errors(n, alpha=1.0, vertex_rule=False):
    """The result, and the L2 errors of its state, its control and its flux."""
    result = oc.solve(paper_problem(n, alpha, vertex_rule), oc.AugmentedLagrangian((2, 1)))
    mesh = result.domain.mesh
    x, cut = SpatialCoordinate(mesh), SpatialCoordinate(result.flux.function_space.mesh)
    differences = {
        "state": result.state - sin(2 * pi * x[0]) * sin(2 * pi * x[1]),
        "control": result.control,
        "flux": result.flux - 2 * pi * sin(2 * pi * cut[1]),
    }
    squares = {name: fem.assemble_scalar(fem.form(e**2 * dx)) for name, e in differences.items()}
    return result, {name: mesh.comm.allreduce(square) ** 0.5 for name, square in squares.items()}


def main():
    sizes = np.array([8, 16, 32, 64])
    results, tables = zip(*map(errors, sizes))
    sweep = [
        (rule, alpha, *errors(100, alpha, rule == "vertex"))
        for rule in ("Gauss", "vertex")
        for alpha in (10.0, 1.0, 1e-2, 1e-4, 1e-6)
    ]
    # Without data the optimum is zero, so the multiplier is its own error.
    method = oc.AugmentedLagrangian(
        (2, 1), penalty=3, fixed_penalty=True, multiplier=lambda x: np.sin(pi * x[1]), omega=1e-10
    )
    decay = [
        row["multiplier"] for row in oc.solve(paper_problem(100, amplitude=0.0), method).history
    ]
    factor = oc.contraction_factor(alpha=1.0, penalty=3, frequency=np.pi)

    if results[-1].domain.mesh.comm.rank == 0:
        from matplotlib.figure import Figure

        print("h = 0.01\nrule     alpha    state  control     flux  outer")
        for rule, alpha, result, error in sweep:
            print(
                f"{rule:6} {alpha:7.0e}",
                *(f"{e:8.1e}" for e in error.values()),
                f"{result.iterations:6}",
            )
        print(f"contraction {decay[2] / decay[1]:.5f}, predicted {factor:.5f}")
        print(f"cost {results[-1].cost:.11e}\noptimality {results[-1].optimality:.1e}")
        figure = Figure(figsize=(10, 4), layout="constrained")
        left, right = figure.subplots(1, 2)
        for name in tables[0]:
            left.loglog(1 / sizes, [table[name] for table in tables], "o-", label=name)
        left.loglog(1 / sizes, 0.2 / sizes**2, "k:", label="order 2")
        left.minorticks_off()
        left.set_xticks(1 / sizes, [f"1/{n}" for n in sizes])
        left.set(xlabel="h", ylabel="L2 error", title="Errors against the exact optimum")
        right.semilogy(decay, "o", label="measured")
        right.semilogy(decay[0] * factor ** np.arange(len(decay)), "k:", label="Fourier factor")
        right.set(xlabel="outer iteration", ylabel="error", title="The multiplier, for penalty 3")
        left.legend()
        right.legend()
        figure.savefig("two_subdomains_convergence.png")
    results[-1].plot("two_subdomains.png", subdomains=True)


if __name__ == "__main__":
    main()
