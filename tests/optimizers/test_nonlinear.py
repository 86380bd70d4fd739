"""Newton's method: hard starts, saddle points, and equations without a solution."""

import fetiocp as oc

import everyday
import kinds
import numpy as np
import pytest
from cases import assert_same, each_method, fields, poisson, restart, unit, with_cost
from ufl import dx, exp, grad, inner, pi, sin


@each_method
@pytest.mark.parametrize("reaction", [lambda y: y**3, exp], ids=["cube", "exp"])
def test_a_distant_target_from_a_zero_guess(reaction, method):
    problem = with_cost(lambda y, x: (y - 12 * x[0]) ** 2, reaction, alpha=1e-6)
    result = oc.solve(problem, method)
    assert result.state.x.array.max() > 5
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-5)


def test_convergence_is_quadratic_near_the_optimum():
    history = oc.solve(kinds.neo_hookean(8)[0], oc.Direct()).history
    errors = [step["optimality"] for step in history if 1e-13 < step["optimality"] < 1e-2]
    assert len(errors) >= 2
    assert np.log(errors[-1]) / np.log(errors[-2]) > 1.7
    assert np.all(np.diff([step["cost"] for step in history]) < 1e-15)


@pytest.mark.parallel
@each_method
def test_a_start_on_a_saddle_point(method):
    """Zero is stationary, with cost 1. The two minima are mirror images."""
    problem = with_cost(lambda y, x: (y**2 - 1) ** 2, n=8)
    result = oc.solve(problem, method)
    problem.control.x.array[:] = 10.0
    assert result.cost < 0.7
    assert_same(result, oc.solve(problem, oc.Direct()), 1e-6)


def test_a_kink_is_not_taken_for_a_linear_term():
    problem = poisson(unit("triangle", 8), 1e-4, reaction=lambda y: 15 * abs(y - 0.3))
    assert oc.solve(problem, oc.Direct()).optimality < 1e-10
    assert oc.solve(problem, oc.Reduced()).iterations == 0


@pytest.mark.parallel
@each_method
def test_a_state_equation_without_a_solution(method):
    problem = with_cost(lambda y, x: y**2, lambda y: -20 * exp(y), n=8)
    with pytest.raises(oc.ConvergenceError, match=r"state equation.*start") as caught:
        oc.solve(problem, method)
    assert not caught.value.result.converged
    assert np.isfinite(problem.state.x.array).all()


@each_method
def test_too_few_steps_raise_with_the_last_iterate(method):
    problem = kinds.neo_hookean(8)[0]
    method = type(method)(*[(2, 2)] * hasattr(method, "subdomains"), max_iterations=1)
    with pytest.raises(oc.ConvergenceError, match="max_iterations") as caught:
        oc.solve(problem, method)
    assert caught.value.result.iterations == 1
    assert np.array_equal(caught.value.result.control.x.array, problem.control.x.array)
    assert caught.value.result.optimality > 1e-6


def test_a_conductivity_of_zero_names_the_remedy():
    domain = unit("triangle", 8)
    y, u, v, _ = fields(domain)
    F, J = (u * inner(grad(y), grad(v)) - v) * dx, (y - 0.1) ** 2 * dx + 1e-4 * (u - 1) ** 2 * dx
    problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])
    with pytest.raises(oc.InputError, match=r"state equation.*coefficient"):
        oc.solve(problem)
    u.x.array[:] = 1.0
    assert oc.solve(problem).optimality < 1e-9


def test_a_hessian_that_is_indefinite_in_spots_does_not_hold_the_steps_short():
    """The logarithm of an absorption. Shifted steps alone are far from done after 200."""
    domain = unit("triangle", 12)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    F = (inner(grad(y), grad(v)) + (exp(u) * y - 10) * v) * dx
    J = ((y - 0.003 * sin(pi * x[0]) * sin(pi * x[1]) * (1 + x[0])) ** 2 + 1e-6 * u**2) * dx
    problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])
    result = oc.solve(problem, oc.Direct())
    assert result.iterations < 80

    cost = problem.reduced()
    for step in 1e-3 * np.random.default_rng(0).standard_normal((3, len(cost.x0))):
        assert min(cost(cost.x0 + step), cost(cost.x0 - step)) > result.cost


def test_simultaneous_steps_that_go_round_in_circles_are_given_up_before_their_limit():
    result = oc.solve(everyday.conductivity(3, 4), oc.Direct())
    assert result.iterations < 20
    assert_same(result, oc.solve(everyday.conductivity(3, 4), oc.Reduced()), 1e-5)
