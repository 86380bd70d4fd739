"""The reduced functional, its optimizers, and sweeps over the data."""

import fetiocp as oc

import everyday
import ffcx.codegeneration.jit
import kinds
import pytest
from cases import assert_same, fields, gap, integral, poisson, restart, unit
from dolfinx import fem
from scipy.optimize import minimize
from ufl import dx, grad, inner, pi, sin

from fetiocp.linalg.mumps import Mumps
from fetiocp.objectives.reduction import Reduction


def graded(n, power):
    domain = unit("triangle", n)
    domain.mesh.geometry.x[:] **= power
    return domain


def test_the_outside_check():
    alpha, domain = 1e-6, unit("triangle", 32)
    y, u, v, x = fields(domain, ("Lagrange", 2), ("Lagrange", 2))
    s = sin(pi * x[0]) * sin(pi * x[1])
    F, J = (inner(grad(y), grad(v)) - u * v) * dx, ((y - s / (2 * pi**2)) ** 2 + alpha * u**2) * dx
    problem = oc.Problem(F, J, state=y, control=u, bcs=[domain.dirichlet(y.function_space, 0)])
    oc.solve(problem, oc.Reduced())
    assert integral((u - s / (1 + 4 * alpha * pi**4)) ** 2 * dx) ** 0.5 < 1e-5


@pytest.mark.parametrize("space", [("DG", 0), ("Lagrange", 1)], ids=str)
def test_the_iterations_grow_neither_with_the_mesh_nor_with_its_grading(space):
    meshes = [(16, 1), (64, 1), (64, 3)]
    problems = [poisson(graded(*mesh), 1e-4, control=space) for mesh in meshes]
    counts = [oc.solve(problem, oc.Reduced()).iterations for problem in problems]
    assert max(counts) <= counts[0] + 3
    counts = [
        minimize(**restart(p).reduced().scaled().scipy(), method="L-BFGS-B").nit for p in problems
    ]
    assert max(counts) <= counts[0] + 3


@pytest.mark.parallel
def test_the_gradient_is_in_the_l2_metric():
    problem = poisson(graded(8, 2), 1e-2, control=("Lagrange", 1))
    functional = problem.reduced()
    gradient = functional.gradient(functional.x0 + 2.0)
    assert gradient == pytest.approx(0.02 - problem.adjoint.x.array[: len(gradient)], abs=1e-12)


@pytest.mark.parametrize(
    ("build", "method", "hessian"),
    [(kinds.bounded, "L-BFGS-B", False), (kinds.semilinear, "trust-ncg", True)],
)
def test_scipy_finds_the_optimum(build, method, hessian):
    problem, _ = build(8)
    scaled = problem.reduced().scaled()
    cost = scaled.accept(minimize(**scaled.scipy(hessian), method=method, tol=1e-12).x)
    found, reference = problem.control.copy(), oc.solve(restart(problem), oc.Direct())
    assert cost == pytest.approx(reference.cost, rel=1e-8)
    assert gap(found, reference.control) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(("build", "kind"), [(kinds.bounded, "bqnls"), (kinds.semilinear, "nls")])
def test_tao_finds_the_optimum(build, kind):
    problem, _ = build(8)
    scaled = problem.reduced().scaled()
    tao = scaled.tao(kind)
    tao.setTolerances(gatol=1e-6, grtol=0)
    tao.solve()
    assert tao.getConvergedReason() > 0
    cost = scaled.accept(tao.getSolution())
    tao.destroy()
    assert cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


def test_the_taylor_test_catches_wrong_derivatives(monkeypatch):
    problem, _ = kinds.semilinear(8)
    for name, order in (("hessian", 2), ("gradient", 1)):
        right = getattr(Reduction, name)
        monkeypatch.setattr(Reduction, name, lambda *args, right=right: 1.05 * right(*args))
        assert getattr(oc.taylor_test(problem), name) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    "make",
    [oc.Direct, oc.Reduced, lambda: oc.FETIDP(4), lambda: oc.AugmentedLagrangian(4)],
    ids=["Direct", "Reduced", "FETIDP", "AugmentedLagrangian"],
)
def test_a_sweep_compiles_nothing_and_factorizes_only_what_changed(make, monkeypatch):
    def build(level, k):
        domain = unit("triangle", 12)
        y, u, v, _ = fields(domain)
        target, k = y.copy(), fem.Constant(domain.mesh, k)
        target.x.array[:] = level
        F, J = (k * inner(grad(y), grad(v)) - u * v) * dx, ((y - target) ** 2 + 1e-3 * u**2) * dx
        bcs = [domain.dirichlet(y.function_space, 0)]
        return oc.Problem(F, J, state=y, control=u, bcs=bcs), target, k

    references = [oc.solve(build(2.0, k)[0], oc.Direct()) for k in (1.0, 3.0)]
    problem, target, k = build(1.0, 1.0)
    oc.solve(problem, make())
    factorizations, factorize = [], Mumps.factorize
    monkeypatch.delattr(ffcx.codegeneration.jit, "compile_forms")
    monkeypatch.setattr(
        Mumps, "factorize", lambda *a, **k: factorizations.append(factorize(*a, **k))
    )
    target.x.array[:] = 2.0
    assert_same(oc.solve(problem, make()), references[0], 1e-6)
    assert not factorizations
    k.value = 3.0
    assert_same(oc.solve(problem, make()), references[1], 1e-6)
    assert len(factorizations) == 1


def test_a_sweep_starts_warm():
    problem = poisson(unit("triangle", 12), 1e-5, reaction=lambda y: 50 * y**3, bounds=(0, 40))
    cold = oc.solve(problem, oc.Direct()).iterations
    (alpha,) = problem.J.constants()
    alpha.value = 1.1e-5
    assert 0 < oc.solve(problem, oc.Direct()).iterations < cold


def test_sketches_spare_products_and_give_the_same_optimum(monkeypatch):
    def counted():
        calls.clear()
        return oc.solve(everyday.bounded(2, 16), oc.Reduced()), len(calls)

    calls, hessian = [], Reduction.hessian
    monkeypatch.setattr(Reduction, "hessian", lambda *a: calls.append(1) or hessian(*a))
    sketched, fewer = counted()
    monkeypatch.setattr("fetiocp.optimizers.krylov_model._SKETCH", 0.0)
    exact, more = counted()
    assert fewer < 0.85 * more
    assert sketched.cost == pytest.approx(exact.cost, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("elastic", [False, True])
def test_a_dirichlet_control_spends_no_products_on_convexity(elastic, monkeypatch):
    calls, hessian = [], Reduction.hessian
    monkeypatch.setattr(Reduction, "hessian", lambda *a: calls.append(1) or hessian(*a))
    problem = everyday.lid(2, 16, elastic)
    result = oc.solve(problem, oc.Reduced())
    assert len(calls) <= result.iterations + 2
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, oc.Reduced(), oc.Direct()])
@pytest.mark.parametrize("kind", ["state", "gradient", "mixed term"])
def test_a_dirichlet_control_whose_cost_is_not_convex_is_refused(kind, method):
    """Zero is stationary, so CG would meet no curvature by itself."""
    domain = unit("tetrahedron", 9)
    y, u, v, _ = fields(domain, ("Lagrange", 1), ("Lagrange", 1))
    top = domain.ds("top")
    costs = {
        "state": -(y**2) * dx,
        "gradient": (y**2 - 0.1 * inner(grad(y), grad(y))) * dx,
        "mixed term": y**2 * dx - y * u * top,
    }
    base = domain.dirichlet(y.function_space, 0.0, "bottom")
    F, bcs = inner(grad(y), grad(v)) * dx, [oc.DirichletControl(u, domain.facets("top")), base]
    problem = oc.Problem(F, costs[kind] + 1e-3 * u**2 * top, state=y, control=u, bcs=bcs)
    with pytest.raises(oc.InputError, match="not convex"):
        oc.solve(problem, method)
