"""Bounds and L1 sparsity against SciPy, and their iteration counts."""

import fetiocp as oc

from mpi4py import MPI

import everyday
import numpy as np
import pytest
from cases import (
    assert_same,
    dense_model,
    each_method,
    fields,
    least_within,
    poisson,
    restart,
    unit,
)
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx, grad, inner

each_space = pytest.mark.parametrize("space", [("DG", 0), ("Lagrange", 1)], ids=str)


@given(
    st.sampled_from([("DG", 0), ("DG", 1), ("Lagrange", 1), ("Lagrange", 2)]),
    st.integers(-8, -1),
    st.floats(-5, 5),
    st.floats(0.1, 10),
)
def test_bounds_against_bounded_least_squares(space, exponent, lower, width):
    domain, bounds = unit("triangle", 5), (lower, lower + width)
    problem = poisson(domain, 10.0**exponent, control=space, bounds=bounds)
    result = oc.solve(problem, oc.Direct())
    H, g, _, cost = dense_model(problem)
    assert result.cost == pytest.approx(cost(least_within(H, g, bounds)), rel=1e-9)


@pytest.mark.parallel
@each_method
@each_space
def test_bounds_and_zeros_are_exact(space, method):
    problem = poisson(unit("triangle", 8), 1e-3, control=space, bounds=(-1, 8), sparsity=5e-3)
    result = oc.solve(problem, method)
    values = np.concatenate(MPI.COMM_WORLD.allgather(result.control.x.array))
    assert (values.min(), values.max()) == (0, 8)
    assert not np.any((values != 0) & (values < 1e-4))
    assert_same(result, oc.solve(restart(problem), oc.Direct()), 1e-6)


def test_a_sparse_control_is_the_soft_threshold_of_the_adjoint():
    alpha, beta = 1e-4, 2e-3
    problem = poisson(unit("triangle", 12), alpha, sparsity=beta)
    result = oc.solve(problem, oc.Direct())
    mean = result.adjoint.x.array[problem.state.function_space.dofmap.list].mean(axis=1)
    control = result.control.x.array[problem.control.function_space.dofmap.list[:, 0]]
    assert control == pytest.approx((mean - np.clip(mean, -beta, beta)) / alpha, abs=1e-9)
    smooth = fem.assemble_scalar(fem.form(problem.J))
    assert result.cost == pytest.approx(smooth + beta * abs(control).mean(), rel=1e-12)


@each_method
def test_a_high_price_switches_the_control_off(method):
    result = oc.solve(poisson(unit("triangle", 8), sparsity=10.0), method)
    assert not result.control.x.array.any()
    assert result.optimality < 1e-7


@each_space
@pytest.mark.parametrize("options", [{"bounds": (-2, 10)}, {"sparsity": 1e-3}], ids=str)
def test_the_steps_do_not_grow_with_the_mesh(space, options):
    problems = (
        poisson(unit("triangle", n), 1e-4, control=space, **options) for n in (8, 16, 32, 64)
    )
    counts = [oc.solve(problem, oc.FETIDP((2, 2))).iterations for problem in problems]
    assert max(counts) <= counts[0] + 2


@each_method
def test_a_small_alpha_gets_continuation(method):
    problem = poisson(unit("triangle", 12), 1e-8, bounds=(-2, 10))
    result = oc.solve(problem, method)
    reference = oc.solve(restart(problem), oc.Direct())
    assert result.cost == pytest.approx(reference.cost, rel=1e-8)
    assert max(step["continuation"] for step in reference.history) > 100
    assert reference.iterations < 30


@pytest.mark.parallel
def test_interior_points_take_over_before_continuation_has_crept_for_long():
    problem = everyday.bounded(2, 40, 1e-10)
    exact, loose = (oc.solve(restart(problem), kind()) for kind in (oc.Direct, oc.Multigrid))
    assert exact.iterations < 35 and loose.iterations < 35
    assert loose.cost == pytest.approx(exact.cost, rel=1e-9)


def test_bounds_for_each_control_follow_their_functions():
    domain = unit("triangle", 8)
    y, u, v, _ = fields(domain)
    w, cap = u.copy(), fem.Function(y.function_space)
    F, J = (inner(grad(y), grad(v)) - (u - w) * v) * dx, (1e4 * (y - 1) ** 2 + u**2 + w**2) * dx
    bcs = [domain.dirichlet(y.function_space, 0)]
    problem = oc.Problem(F, J, state=y, control=[u, w], bcs=bcs, bounds=[(0, cap), (-0.5, None)])
    for level in (1.0, 2.0):
        cap.x.array[:] = level
        result = oc.solve(problem, oc.FETIDP(4))
        assert result.control[0].x.array.max() == pytest.approx(level, rel=1e-14)
        assert result.control[1].x.array.min() == -0.5
    cap.x.array[:] = -1.0
    with pytest.raises(oc.InputError, match="crossed"):
        oc.solve(problem)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "crossed"),
        ({"bounds": (np.nan, 0)}, "NaN"),
        ({"bounds": 3}, "not a pair"),
        ({"bounds": ("low", None)}, "does not fit"),
        ({"sparsity": -1.0}, "negative"),
        ({"sparsity": [1.0, 2.0]}, "one for each"),
    ],
)
def test_bad_limits(options, message):
    with pytest.raises(oc.InputError, match=message):
        poisson(unit("triangle", 4), **options)
