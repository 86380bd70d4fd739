"""Terms with a one-point rule beside terms with a finer one, in one kernel."""

import fetiocp as oc

import baselines
import numpy as np
import pytest
import ufl
from cases import fields, unit
from dolfinx import fem
from elasticity import graded, unit_domain, volume_control
from ufl import dx, grad, inner


@pytest.mark.parametrize("source", ["position", "function"])
@pytest.mark.parametrize("rule", [dx, dx(degree=1)], ids=["exact", "midpoint"])
def test_the_coefficient_and_the_target_share_their_data(source, rule):
    domain = unit("triangle", 6)
    y, u, v, x = fields(domain)
    V, U, f = y.function_space, u.function_space, x[0]
    if source == "function":
        f = fem.Function(V)
        f.interpolate(lambda x: x[0] ** 2 + x[1])
    w, bc = ufl.TrialFunction(V), domain.dirichlet(V, 0.0, "left")
    F = (1 + f) * inner(grad(y), grad(v)) * rule - u * v * dx
    J = 0.5 * (y - f) ** 2 * dx + 0.005 * u**2 * dx
    oc.solve(oc.Problem(F, J, state=y, control=u, bcs=[bc]), oc.Direct())

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    free = np.setdiff1d(np.arange(len(y.x.array)), bc.dof_indices()[0])
    A = dense((1 + f) * inner(grad(w), grad(v)) * rule)[np.ix_(free, free)]
    S = np.linalg.solve(A, dense(ufl.TrialFunction(U) * v * dx)[free])
    hessian = S.T @ dense(w * v * dx)[np.ix_(free, free)] @ S
    hessian += 0.01 * dense(ufl.TrialFunction(U) * ufl.TestFunction(U) * dx)
    best = np.linalg.solve(hessian, S.T @ fem.assemble_vector(fem.form(f * v * dx)).array[free])
    np.testing.assert_allclose(u.x.array, best, atol=1e-10 * abs(best).max(), rtol=0)


def test_a_graded_body_has_the_optimum_of_the_hand_written_solver():
    domain = unit_domain(2, 6)
    x = ufl.SpatialCoordinate(domain.mesh)
    _, y, q = baselines.mumps(domain.mesh, graded(x), 0.4 * x, 0.1)()
    result = oc.solve(volume_control(domain, young=graded), oc.Direct())
    assert result.cost == pytest.approx(baselines.cost(y, q, 0.4 * x), rel=1e-12)


def test_the_adjoint_form_is_right_under_the_plain_compiler():
    domain = unit_domain(2, 6)
    problem = volume_control(domain, young=graded)
    oc.solve(problem, oc.Direct())
    for owner in problem, problem.on(oc.decompose(domain, 1).submesh(0)):
        residual = fem.assemble_vector(fem.form(owner.adjoint_form)).array
        for bc in owner.bcs:
            residual[bc.dof_indices()[0]] = 0
        assert abs(residual).max() < 1e-12
