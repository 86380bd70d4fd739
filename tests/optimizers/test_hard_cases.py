"""Units that differ within the state, costs that are barely convex, and singular derivatives."""

import gc
import weakref

import fetiocp as oc

import hard
import numpy as np
import pytest
import ufl
from cases import METHODS, each_method, fields, integral, restart, unit, with_cost
from dolfinx import fem
from kinds import taylor_hood
from ufl import dx, grad, inner


def costs(problem, methods):
    return [oc.solve(restart(problem), method).cost for method in methods]


@pytest.mark.parallel
def test_stokes_flow_from_a_gas_to_the_earths_mantle():
    domain = unit("triangle", 6)
    state, y, _, flow = taylor_hood(domain.mesh)
    viscosity = fem.Constant(domain.mesh, 1.0)
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    F = ufl.replace(flow, {state: ufl.as_vector([viscosity * y[0], viscosity * y[1], state[2]])})
    J = (y[0] - 1) ** 2 * dx + 0.01 * inner(u, u) * domain.ds("left")
    walls = domain.dirichlet(state.function_space.sub(0), (0, 0), "top", "bottom")
    bcs = [walls, oc.DirichletControl(u, domain.facets("left"))]
    problem, found = oc.Problem(F, J, state=state, control=u, bcs=bcs), []
    for viscosity.value in (1.0, 1e-9, 1e21):
        found += costs(problem, [oc.Direct(), oc.Reduced()])
    assert found == pytest.approx([found[0]] * 6, rel=1e-9)


def test_components_with_different_units():
    domain = unit("triangle", 10)
    y, u, v, x = fields(domain, ("Lagrange", 1, (2,)))
    scale = fem.Constant(domain.mesh, 1.0)
    z = ufl.as_vector([y[0], scale * y[1]])
    F = (inner(grad(z), grad(v)) - 5 * z[0] * v[1] - u * v[0]) * dx
    J = ((z[1] - x[0]) ** 2 + 1e-4 * u**2) * dx
    problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])
    found = []
    for scale.value in (1.0, 1e8, 1e-8):
        found += costs(problem, [oc.Direct(), oc.FETIDP((2, 2)), oc.Reduced()])
    assert found == pytest.approx([found[0]] * 9, rel=1e-9)


def with_bounds(problem, bounds, **options):
    given = {"state": problem.state, "control": problem.control, "bcs": problem.bcs} | options
    return oc.Problem(problem.F, problem.J, bounds=bounds, **given)


@each_method
def test_a_concave_cost_is_refused_unless_the_control_is_boxed(method):
    problem = with_cost(lambda y, x: -(y**2), alpha=1e-3, n=8)  # zero is stationary
    with pytest.raises(oc.InputError, match="not convex"):
        oc.solve(problem, method)
    result = oc.solve(with_bounds(problem, (-1, 1)), method)
    assert result.cost < 0
    assert abs(result.control.x.array).max() == 1


@each_method
def test_a_saddle_point_on_a_bound(method):
    problem = with_cost(lambda y, x: (y**2 - 1) ** 2, n=8)
    assert oc.solve(with_bounds(problem, (0, None)), method).cost < 0.7


def test_bounds_without_any_control_cost():
    problem = with_bounds(with_cost(lambda y, x: (y - x[0] + 0.3) ** 2, alpha=0.0, n=6), (-1, 1))
    found = costs(problem, [oc.Direct(), oc.FETIDP((2, 2)), oc.Reduced()])
    assert found == pytest.approx([found[0]] * 3, rel=1e-8)
    assert np.mean(abs(problem.control.x.array) == 1) > 0.8


def test_a_state_that_only_the_cost_fixes():
    problem = with_cost(lambda y, x: (y - x[0]) ** 2, lambda y: 1 + 0 * y, n=8)
    problem = with_bounds(problem, (0, 2), bcs=[])
    assert np.ptp(costs(problem, METHODS[:2])) < 1e-12
    assert problem.control.x.array.mean() == pytest.approx(1)
    with pytest.raises(oc.InputError, match=r"Neumann.*Direct"):
        oc.solve(problem, oc.Reduced())


@each_method
def test_a_derivative_that_is_singular_at_the_zero_guess(method):
    problem = with_cost(lambda y, x: (y - 2) ** 2, lambda y: y**3 - 1, alpha=1e-9, n=6)
    result = oc.solve(with_bounds(problem, None, bcs=[]), method)
    assert result.control.x.array == pytest.approx(7, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [oc.Direct(), oc.Reduced()], ids=lambda m: m.name)
@pytest.mark.parametrize("alpha", hard.ALPHAS)
def test_a_step_to_another_branch_of_the_state_is_undone(alpha, method):
    """The target has both signs, and a positive state misses it by more than zero does."""
    problem = hard.problem("allen_cahn", 12, alpha, (0, None))
    of_zero = integral(problem.J)
    assert oc.solve(problem, method).cost < of_zero / 2


@each_method
def test_a_tracking_weight_of_zero(method):
    domain = unit("triangle", 8)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    J = (fem.Constant(domain.mesh, 0.0) * (y - 1) ** 2 + (u - x[0]) ** 2 + 1) * dx
    F, bcs = (inner(grad(y), grad(v)) - u * v) * dx, [domain.dirichlet(y.function_space, 0)]
    result = oc.solve(oc.Problem(F, J, state=y, control=u, bcs=bcs), method)
    assert result.cost == pytest.approx(1, abs=1e-13)


@each_method
def test_a_solved_problem_lets_go_of_its_mesh(method):
    problem = with_cost(lambda y, x: (y - 1) ** 2, n=4)
    oc.solve(problem, method)
    mesh = weakref.ref(problem.state.function_space.mesh)
    del problem
    gc.collect()
    assert mesh() is None
