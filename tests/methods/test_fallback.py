"""With no method, `solve` tries all that apply. A failure names its cause, and what is left."""

import fetiocp as oc

import everyday
import numpy as np
import pytest
import ufl
from cases import fields, general, poisson, restart, unit
from dolfinx import fem
from ufl import dot, dx, grad, inner, sin

from fetiocp.errors import SingularError
from fetiocp.linalg.direct import DirectSolver
from fetiocp.linalg.fetidp.subdomains import SubdomainFactors
from fetiocp.linalg.multigrid.solver import MultigridSolver


def failing(*_):
    raise SingularError("a zero pivot")


KINDS = {"bounded": {"bounds": (0, 3)}, "nonlinear": {"reaction": lambda y: y**3}, "linear": {}}


@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_where_the_subdomain_solver_fails(options, monkeypatch):
    problem = poisson(unit("triangle", 46), **options)
    reference = oc.solve(problem, oc.Direct())
    for backend in (SubdomainFactors, MultigridSolver):
        monkeypatch.setattr(backend, "factorize", failing)
    result = oc.solve(restart(problem))
    assert (result.method, result.cost) == ("Direct", pytest.approx(reference.cost, rel=1e-10))
    for method in (oc.FETIDP(), oc.AugmentedLagrangian()):
        with pytest.raises(oc.InputError, match=r"solver for the subdomains.*may be sound.*Direct"):
            oc.solve(restart(problem), method)


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:The optimality system is singular")
@pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)
def test_where_the_direct_solver_fails(options, monkeypatch):
    reference = oc.solve(poisson(unit("triangle", 6), **options), oc.Direct())
    monkeypatch.setattr(DirectSolver, "factorize", failing)
    result = oc.solve(poisson(unit("triangle", 6), **options))
    assert (result.method, result.cost) == ("Reduced", pytest.approx(reference.cost, rel=1e-10))


def test_one_of_many_optima_comes_with_a_warning():
    """Without a cost of the control, the state is the target's projection, by many controls."""
    with pytest.warns(UserWarning, match="other controls may cost the same"):
        result = oc.solve(poisson(unit("triangle", 4), alpha=0.0))
    nearly = oc.solve(poisson(unit("triangle", 4), alpha=1e-14), oc.Direct())
    assert result.cost == pytest.approx(nearly.cost, rel=1e-8)


def test_if_all_fail_the_error_and_the_fields_are_those_of_direct():
    domain = unit("interval", 3)
    y, u, v, _ = fields(domain)
    F, J = (inner(grad(y), grad(v)) - u * v) * dx, (abs(y - 0.1) + 1e-3 * (u - 0.3) ** 4) * dx
    problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])
    with pytest.raises(oc.ConvergenceError, match=r"^Direct did not.*Reduced failed too") as caught:
        oc.solve(problem)
    assert np.array_equal(caught.value.result.control.x.array, u.x.array)


@pytest.mark.parametrize("options", [{"bounds": (0, 1)}, {"nonlinear": True}], ids=str)
def test_no_method_is_advised_that_would_refuse(options):
    with pytest.raises(oc.ConvergenceError) as caught:
        oc.solve(general("cells", **options), oc.Reduced(max_iterations=1))
    assert not any(name in str(caught.value) for name in ("Direct", "FETIDP", "TimeWindows"))


def test_bounded_control_of_strong_advection():
    domain = unit("triangle", 48)
    y, u, v, x = fields(domain, control=("Lagrange", 1))
    F = (1e-4 * inner(grad(y), grad(v)) + dot(ufl.as_vector([1, 0.3]), grad(y)) * v) * dx
    F += (y - u) * v * domain.ds("left") + 0.3 * y * v * domain.ds("bottom")
    J = (y - x[1]) ** 2 * domain.ds("right") + 0.01 * u**2 * domain.ds("left")
    problem = oc.Problem(F, J, state=y, control=u, bounds=(-0.5, 0.5))
    found = oc.solve(problem).cost
    assert found == pytest.approx(oc.solve(restart(problem), oc.Reduced()).cost, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("contrast", [1e-8, 1e-6, 1e6])
def test_a_high_contrast_is_not_called_singular(contrast):
    domain = unit("quadrilateral", 23)
    y, u, v, x = fields(domain, ("Lagrange", 2), ("Lagrange", 2))
    k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where((abs(x[0] - 0.5) < 0.2) & (x[1] > 0.37), contrast, 1))
    F = k * inner(grad(y), grad(v)) * dx - u * v * domain.ds("right")
    J = 0.5 * (y - sin(4 * x[1])) ** 2 * dx + 0.5e-6 * u**2 * domain.ds("right")
    bcs = [domain.dirichlet(y.function_space, 0.0, "left")]
    problem = oc.Problem(F, J, state=y, control=u, bcs=bcs)
    found = oc.solve(problem, oc.Direct()).cost
    assert found == pytest.approx(oc.solve(restart(problem), oc.Reduced()).cost, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "n", "method"), [(2, 72, "Direct"), (3, 15, "Reduced")])
def test_where_multigrid_fails_on_a_dirichlet_control(dim, n, method, monkeypatch):
    problem = everyday.lid(dim, n)
    reference = oc.solve(problem, oc.Multigrid())
    monkeypatch.setattr(MultigridSolver, "factorize", failing)
    result = oc.solve(restart(problem))
    assert (result.method, result.cost) == (method, pytest.approx(reference.cost, rel=1e-10))
