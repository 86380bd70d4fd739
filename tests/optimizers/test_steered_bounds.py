"""Bounds on a control that sets the state on a boundary."""

import fetiocp as oc

import everyday
import numpy as np
import pytest
import ufl
from cases import least_within, restart
from dolfinx import fem

from fetiocp.linalg.krylov import Iteration
from fetiocp.linalg.multigrid.cycle import Cycle
from fetiocp.optimizers.dual import Dual

each_method = pytest.mark.parametrize(
    "method", [oc.Direct(), oc.Multigrid(), oc.Reduced()], ids=lambda m: m.name
)


def dense_cost(problem, bounds):
    """That of `everyday.lid`, whose state and control are numbered alike, by SciPy."""
    y, u, F, J = restart(problem).state, problem.control, problem.F, problem.J

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense()

    V = y.function_space
    height = V.tabulate_dof_coordinates()[:, 1].repeat(V.dofmap.bs)
    top, inside = height > 1 - 1e-9, (height > 1e-9) & (height < 1 - 1e-9)
    A, S = dense(ufl.derivative(F, y)), np.eye(len(top))[:, top]
    S[inside] = -np.linalg.solve(A[np.ix_(inside, inside)], A[np.ix_(inside, top)])
    in_y, in_u = (dense(ufl.derivative(ufl.derivative(J, f), f)) for f in (y, u))
    slope = S.T @ fem.assemble_vector(fem.form(ufl.derivative(J, y))).array
    values = least_within(S.T @ in_y @ S + in_u[np.ix_(top, top)], slope, bounds)
    y.x.array[:], u.x.array[top] = S @ values, values
    return fem.assemble_scalar(fem.form(J))


@each_method
@pytest.mark.parametrize("bounds", [(-0.3, 0.3), (-0.8, 0.8), (0, 1)], ids=str)
def test_few_sets_reach_the_optimum(bounds, method):
    problem = everyday.lid(2, 28, elastic=True, bounds=bounds)
    result = oc.solve(problem, method)
    assert result.iterations <= 9
    assert result.cost == pytest.approx(dense_cost(problem, bounds), rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "n"), [(2, 64), (3, 8)])
def test_the_sets_stay_few_on_finer_meshes(dim, n):
    problem = everyday.lid(dim, n, elastic=True, bounds=(-0.8, 0.8))
    result = oc.solve(problem)
    assert result.iterations <= 9
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)


@pytest.mark.parallel
def test_a_set_that_does_not_last_is_solved_for_loosely(monkeypatch):
    counts, advance = [], Iteration.advance
    monkeypatch.setattr(Iteration, "advance", lambda *given: counts.append(advance(*given)))
    oc.solve(everyday.lid(2, 64), oc.Multigrid())
    one_solve = len(counts)
    result = oc.solve(everyday.lid(2, 64, bounds=(0, 1)), oc.Multigrid())
    assert result.iterations >= 5
    assert len(counts) - one_solve < 0.6 * one_solve * result.iterations


def test_the_dual_goes_on_where_mending_gains_nothing(monkeypatch):
    calls = []
    monkeypatch.setattr(Dual, "mended", lambda _, held, *rest: calls.append(held) or held)
    problem = everyday.lid(2, 28, elastic=True, bounds=(0, 1))
    result = oc.solve(problem, oc.Direct())
    assert 0 < len(calls) <= 3
    assert result.cost == pytest.approx(dense_cost(problem, (0, 1)), rel=1e-9)


@pytest.mark.parallel
def test_the_cycle_is_kept_while_few_more_dofs_are_held(monkeypatch):
    made, factorize = [], Cycle.factorize
    monkeypatch.setattr(Cycle, "factorize", lambda cycle: made.append(factorize(cycle)))
    problem = everyday.lid(2, 64, bounds=(-1.3, 1.3))
    result = oc.solve(problem, oc.Multigrid())
    assert 0 < len(made) <= result.iterations - 2
    assert result.cost == pytest.approx(oc.solve(restart(problem), oc.Direct()).cost, rel=1e-9)
