"""A large mass matrix is solved with by CG, until its factors would have been cheaper."""

import fetiocp as oc

import numpy as np
import pytest
from cases import poisson, unit
from dolfinx import fem
from ufl import dx, grad, inner

from fetiocp.linalg.direct import DirectOperator
from fetiocp.parallel import largest
from fetiocp.problems.formulation import formulation_of


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize(("degree", "n", "smoothness"), [(1, 56, 0.0), (3, 19, 0.0), (1, 56, 1.0)])
def test_each_solve_gives_back_what_was_multiplied(degree, n, smoothness, scale, monkeypatch):
    problem = poisson(unit("triangle", n), 1.0, control=("Lagrange", degree))
    u, weight = problem.control, fem.Constant(problem.control.function_space.mesh, smoothness)
    J = (problem.state**2 + u**2 + weight * inner(grad(u), grad(u))) * dx
    problem = oc.Problem(problem.F, J, state=problem.state, control=u, bcs=problem.bcs)
    objective = oc.Reduced().objective_of(formulation_of(problem, "a test"))
    objective.move(objective.x)
    objective.gradient()
    (gram,), rng = objective.grams.values(), np.random.default_rng(degree)
    made, factorize = [], DirectOperator.factorize
    monkeypatch.setattr(
        DirectOperator, "factorize", lambda *a, **k: made.append(factorize(*a, **k))
    )
    free, counts = rng.random(len(objective.x)) < 0.8 + smoothness, []
    for _ in range(20):
        x = free * rng.uniform(-1, 1, len(free))
        assert largest(objective.comm, abs(gram.solve(gram @ x * scale, free) / scale - x)) < 1e-9
        counts.append(len(made))
    assert (counts[0], counts[-1]) == (smoothness, 1)
