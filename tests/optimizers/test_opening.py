"""A cold start needs few active sets, whether the bounds hold little or nearly everything."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import pytest
from cases import dense_model, fields, least_within, poisson, restart, unit
from elasticity import unit_domain, volume_control
from ufl import dx, grad, inner, pi, sin

KINDS = oc.Direct, oc.Multigrid, oc.FETIDP, oc.Reduced
each_kind = pytest.mark.parametrize("kind", KINDS)


def rod(domain, alpha, height, **options):
    """Held at one end, so that its softest mode is far softer than the others."""
    y, u, v, x = fields(domain)
    F = (inner(grad(y), grad(v)) - u * v) * dx
    J = ((y - height - 0.1 * sin(2 * pi * x[0]) * sin(pi * x[1])) ** 2 + alpha * u**2) * dx
    bcs = [domain.dirichlet(y.function_space, 0.0, "left")]
    return oc.Problem(F, J, state=y, control=u, bcs=bcs, **options)


@pytest.mark.parallel
@each_kind
def test_bounds_that_are_never_reached_never_hold_anything(kind):
    domain = unit("triangle", 16)
    result = oc.solve(rod(domain, 1e-5, 1.0, bounds=(-3000, 3000)), kind())
    assert {row["active"] for row in result.history} == {0}
    assert result.cost == pytest.approx(oc.solve(rod(domain, 1e-5, 1.0)).cost, rel=1e-9)


@pytest.mark.parallel
@each_kind
def test_a_cheap_control_that_ends_on_its_bound_takes_few_sets(kind):
    """The state is below the target everywhere, even at full power. Sets alone would take 30."""
    result = oc.solve(rod(unit("triangle", 24), 1e-9, 1.0, bounds=(None, 0.5)), kind())
    assert result.iterations <= 6
    assert MPI.COMM_WORLD.allreduce(abs(result.control.x.array - 0.5).sum()) == 0


@pytest.mark.parallel
@each_kind
def test_a_start_on_the_bound_that_is_the_optimum_is_found_again(kind):
    result = oc.solve(rod(unit("triangle", 12), 1e-4, -1.0, bounds=(0, None)), kind())
    assert MPI.COMM_WORLD.allreduce(abs(result.control.x.array).sum()) == 0
    assert result.cost == pytest.approx(1 + 0.01 / 4, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_state_that_only_the_control_determines(kind):
    """With all of the control held there is no state, so that half of the opening is left out."""
    y, u, v, x = fields(unit("triangle", 16))
    F = (inner(grad(y), grad(v)) - u * v) * dx
    J = ((y - 5 * sin(pi * (x[0] - 0.5))) ** 2 + 1e-5 * u**2) * dx
    result = oc.solve(oc.Problem(F, J, state=y, control=u, bounds=(-1, 1)), kind())
    # The control is the sign of x - 1/2, so y is s (1 - |s|) / 2 with s = x - 1/2.
    s = (np.arange(4000) + 0.5) / 4000 - 0.5
    exact = np.mean((s * (1 - abs(s)) / 2 - 5 * np.sin(np.pi * s)) ** 2) + 1e-5
    assert result.cost == pytest.approx(exact, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("alpha", "nu", "bound"), [(1e-5, 0.3, 30), (1e-5, 0.49, 10), (1e-6, 0.3, 30)]
)
def test_loose_solves_by_cg_cost_few_more_sets_than_exact_ones(alpha, nu, bound):
    problem = volume_control(unit_domain(2, 16), alpha, nu=nu, bounds=(-bound, bound))
    exact = oc.solve(problem, oc.Direct())
    loose = oc.solve(restart(problem), oc.Reduced())
    assert loose.iterations <= exact.iterations + 4
    assert loose.cost == pytest.approx(exact.cost, rel=1e-9)


@each_kind
@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_that_of_dense_matrices(seed, kind):
    rng = np.random.default_rng(seed)
    bounds = (0.0, -np.inf, -rng.uniform(0.1, 20))[seed % 3], 10 ** rng.uniform(-0.5, 1.7)
    space = ("DG", 0) if seed < 3 else ("Lagrange", 1)
    domain, alpha = unit("triangle", 8, MPI.COMM_SELF), 10 ** rng.uniform(-7, -3)
    problem = poisson(domain, alpha, control=space, bounds=bounds)
    H, g, _, cost = dense_model(problem)
    best = cost(least_within(H, g, bounds))
    assert oc.solve(restart(problem), kind()).cost == pytest.approx(best, rel=1e-9)
