"""Sensors, against a dense least-squares solve, and what they refuse."""

import fetiocp as oc

from mpi4py import MPI

import numpy as np
import pandas as pd
import pytest
import ufl
from cases import WORLD, unit
from dolfinx import fem
from fitting import POINTS, basics, blank, layered_wall
from scipy.linalg import block_diag
from ufl import dx, grad, inner

parallel = pytest.mark.parallel
N, ALPHA = 6, 1e-2
RNG = np.random.default_rng(3)
# On vertices and facets of cells and subdomains, on the boundary, twice at one place, and inside.
SPOTS = np.vstack(
    [[[0.5, 0.5], [0.5, 0.5], [0.5, 0.3], [1 / 3, 1], [0, 0.4], [0.25, 0.25]], POINTS]
)
READINGS, SIGMA = RNG.normal(size=len(SPOTS)), RNG.uniform(0.05, 0.2, len(SPOTS))
READINGS[7] = np.nan


def source_fit(with_offset):
    domain = unit("triangle", N)
    V, y, v, x = basics(domain)
    u, c = fem.Function(V), fem.Constant(domain.mesh, 0.0)
    F, J = inner(grad(y), grad(v)) * dx - u * v * dx, ALPHA / 2 * u**2 * dx
    bcs = [domain.dirichlet(V, c * x[1], "left")]
    sensors = oc.Sensors(y, SPOTS, READINGS, sigma=SIGMA)
    control = [u, c] if with_offset else u
    return oc.Problem(F, J, state=y, control=control, bcs=bcs, observations=[sensors])


def dense_fit(with_offset):
    """The cost, the predictions, and the variance of the last unknown."""
    msh = unit("triangle", N, MPI.COMM_SELF).mesh
    V = fem.functionspace(msh, ("P", 1))
    w, v, nodes = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()[:, :2]
    A, M = (
        fem.assemble_matrix(fem.form(a * dx)).to_dense() for a in (inner(grad(w), grad(v)), w * v)
    )
    fixed = nodes[:, 0] < 1e-9
    A[fixed] = np.eye(len(A))[fixed]
    loads = np.column_stack([M * ~fixed[:, None], nodes[:, 1] * fixed][: 1 + with_offset])
    a, b = np.moveaxis(N * (SPOTS[:, None] - nodes), 2, 0)  # hat functions, on rising diagonals
    S = np.maximum(1 - np.maximum.reduce(np.abs([a, b, a - b])), 0) @ np.linalg.solve(A, loads)
    weights, data = ~np.isnan(READINGS) / SIGMA**2, np.nan_to_num(READINGS)
    R = block_diag(ALPHA * M, np.zeros((1 * with_offset,) * 2))
    H = S.T @ (weights[:, None] * S) + R
    u = np.linalg.solve(H, S.T @ (weights * data))
    return (weights @ (S @ u - data) ** 2 + u @ R @ u) / 2, S @ u, np.linalg.inv(H)[-1, -1]


@parallel
@pytest.mark.parametrize("with_offset", [False, True])
@pytest.mark.parametrize(
    "method",
    [None, oc.Reduced(), oc.FETIDP((2, 2)), oc.Multigrid(), oc.AugmentedLagrangian((2, 1))],
    ids=repr,
)
def test_against_dense_least_squares(method, with_offset):
    result = oc.solve(source_fit(with_offset), method, progress=False)
    (cost, predicted, variance), (readings,) = dense_fit(with_offset), result.readings
    assert result.cost == pytest.approx(cost, rel=1e-9)
    assert readings.predicted == pytest.approx(predicted, abs=1e-6)
    assert readings.misfit == pytest.approx(predicted - READINGS, abs=1e-6, nan_ok=True)
    if with_offset:
        assert result.standard_errors == [None, pytest.approx(variance**0.5, rel=1e-6)]
    else:
        assert result.standard_errors is None


@parallel
def test_derivatives_of_a_reading_that_is_not_linear():
    domain = unit("triangle", N)
    V, y, v, x = basics(domain)
    u, gain = fem.Function(V), fem.Constant(domain.mesh, 1.5)
    u.x.array[:] = 1
    flux = gain * ufl.exp(u * y) * grad(y)
    sensors = oc.Sensors(flux, SPOTS, np.column_stack([READINGS, READINGS[::-1]]), sigma=[1, 2])
    F, J = inner(grad(y), grad(v)) * dx - u * v * dx, ALPHA / 2 * u**2 * dx
    bcs = [domain.dirichlet(V, x[1], "left")]
    orders = oc.taylor_test(
        oc.Problem(F, J, state=y, control=[u, gain], bcs=bcs, observations=[sensors])
    )
    assert (orders.gradient, orders.hessian) == pytest.approx((2, 3), abs=0.1)


def test_lists_masks_and_pandas_are_taken_by_position():
    y = basics(unit("triangle", 2))[1]
    frame = pd.DataFrame(
        {"x": [0.1, 0.7], "y": [0.2, 1], "T": pd.array([3, None], "Float64")}, index=[9, 4]
    )
    for readings in (frame["T"], frame[["T"]], [3, None], np.ma.array([3, 4], mask=[0, 1])):
        sensors = oc.Sensors(y, frame[["x", "y"]], readings, sigma=frame["x"])
        assert sensors.readings.ravel() == pytest.approx([3, np.nan], nan_ok=True)
        assert sensors.points.tolist() == [[0.1, 0.2], [0.7, 1]]
        assert sensors.sigma.ravel().tolist() == [0.1, 0.7]


TWO = [[0.5, 0.5], [0.2, 0.1]]


@parallel
@pytest.mark.parametrize(
    ("points", "readings", "options", "words"),
    [
        (
            [[0.5, 0.5], [1.3, 1.4]],
            [1, 2],
            {},
            r"points\[1\], at \(1.3, 1.4\), is outside the mesh, by 0.5\.",
        ),
        ([[0.5, 0.5, 0.25]], [1], {}, r"at \(0.5, 0.5, 0.25\), is outside the mesh, by 0.25"),
        ([[0.5], [0.2]], [1, 2], {}, r"points has the shape \(2, 1\)"),
        ([[0.5, np.nan]], [1], {}, r"points\[0\] is \(0.5, nan\)"),
        ([[0.5, 0.5], [0.1]], [1, 2], {}, "points is no array"),
        ([], [], {}, "points is empty"),
        (TWO, [1, 2, 3], {}, r"shape \(3,\), but needs \(2,\)"),
        (
            TWO,
            np.ones((2, 3)),
            {"times": [1, 2, 3]},
            r"shape \(2, 3\), but needs \(3, 2\), which is times x points",
        ),
        (TWO, [1, np.inf], {}, r"readings\[1\] is inf"),
        (TWO, ["a", "b"], {}, "readings is no array"),
        (TWO, [1, 2], {"sigma": 0}, "sigma is 0.0, which is not a positive"),
        (TWO, [1, 2], {"sigma": [1, -2]}, r"sigma\[1\] is -2"),
        (TWO, [1, 2], {"sigma": [1, 2, 3]}, r"sigma has the shape \(3,\)"),
        (TWO, np.ones((2, 2)), {"times": [1, -1]}, r"times\[1\] is -1"),
        (TWO, np.ones((2, 2)), {"times": pd.to_datetime(["2020", "2021"])}, "dates"),
    ],
)
def test_bad_numbers(points, readings, options, words):
    with pytest.raises(oc.InputError, match=words):
        oc.Sensors(basics(unit("triangle", 2))[1], points, readings, **options)


@parallel
def test_what_a_problem_refuses():
    wall = layered_wall()
    y, k, F, bcs = wall.y, wall.k, wall.problem.F, wall.problem.bcs
    (v,), unused = F.arguments(), fem.Constant(y.function_space.mesh, 1.0)
    for changes, words in [
        ({"observations": [blank(y, TWO, [1.0])]}, "has times, and the problem is stationary"),
        ({"observations": [blank(y.copy(), TWO)]}, "reads neither a state nor a control"),
        ({"observations": [y]}, r"observations\[0\] is a Function"),
        ({"observations": []}, "J is a NoneType"),
        ({"control": [k, unused]}, r"does not depend on control\[1\]"),
        (
            {"F": F + ufl.conditional(y < unused, 1, 2) * v * dx, "control": unused},
            "only in a condition",
        ),
        ({"control": [k, k]}, "given twice"),
        ({"bounds": (k, None)}, "A bound holds the state or a control"),
    ]:
        arguments = {"state": y, "control": k, "bcs": bcs, "observations": [wall.sensors]}
        with pytest.raises(oc.InputError, match=words):
            oc.Problem(**{"F": F} | arguments | changes)
    for expression, words in [(y * dx, "a form"), (v, "test function")]:
        with pytest.raises(oc.InputError, match=words):
            oc.Sensors(expression, TWO, [1, 2])
    with pytest.raises(oc.InputError, match="point sources"):
        _ = wall.problem.adjoint_form
    if WORLD.size > 1:
        with pytest.raises(oc.InputError, match="The ranks gave different readings"):
            oc.Sensors(y, TWO, [1, WORLD.rank])
