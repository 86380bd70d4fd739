"""GMRES and QMR against dense solves and dense least squares."""

import functools

import numpy as np
import pytest
from cases import WORLD

from fetiocp.linalg import gmres
from fetiocp.linalg.krylov import Iteration, KrylovError
from fetiocp.linalg.qmr import qmr

pytestmark = pytest.mark.parallel
RIGHT = functools.partial(gmres.right_gmres, restart=50)
METHODS = pytest.mark.parametrize("method", [RIGHT, gmres.left_gmres, qmr])
SIZE = 40
MINE = np.array_split(np.arange(SIZE), WORLD.size)[WORLD.rank]


def whole(part):
    return np.concatenate(WORLD.allgather(part))


def system(seed, spread):
    """A matrix, a preconditioner that leaves eigenvalues within `spread` of one, and a load."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((SIZE, SIZE)) + np.diag(rng.choice([-20, 20], SIZE))
    noise = rng.standard_normal((SIZE, SIZE))
    M = np.linalg.solve(A, np.eye(SIZE) + spread * noise / np.linalg.norm(noise, 2))
    return A, M, rng.standard_normal(SIZE)


def solve(A, M, b, method=RIGHT, rtol=1e-10, limit=200, monitor=None, **options):
    operators = (lambda x: A[MINE] @ whole(x)), (lambda x: M[MINE] @ whole(x))
    return whole(method(Iteration(WORLD, rtol, limit, monitor), *operators, b[MINE], **options))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rtol", [1e-2, 1e-5, 1e-11])
@pytest.mark.parametrize("restart", [1, 4, 50])
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_the_true_residual_is_the_reported_one(seed, rtol, restart, unit):
    (A, M, b), sizes = system(seed, 0.8), []
    x = solve(A, M, unit * b, rtol=rtol, restart=restart, monitor=sizes.append) / unit
    assert sizes[-1] <= rtol < sizes[-2]
    assert np.linalg.norm(b - A @ x) / np.linalg.norm(b) == pytest.approx(sizes[-1], abs=1e-13)


@pytest.mark.parametrize("rtol", [1e-5, 1e-11])
def test_at_its_limit_it_raises_with_the_least_residual_of_the_krylov_space(rtol):
    A, M, b = system(0, 0.9)
    with pytest.raises(KrylovError, match="limit of iterations at iteration 4") as caught:
        solve(A, M, b, rtol=rtol, limit=4)
    space = M @ np.stack([np.linalg.matrix_power(A @ M, k) @ b for k in range(4)], axis=1)
    best = space @ np.linalg.lstsq(A @ space, b)[0]
    np.testing.assert_allclose(whole(caught.value.result), best, atol=1e-11)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", [gmres.left_gmres, qmr])
def test_on_the_left_the_preconditioned_residual_is_reported(seed, method):
    (A, M, b), sizes = system(seed, 0.3), []
    A, M = A + A.T, np.diag(1 / np.diag(A))
    x = solve(A, M, b, method, monitor=sizes.append)
    left = np.linalg.norm(M @ (b - A @ x)) / np.linalg.norm(M @ b)
    assert left == pytest.approx(sizes[-1], abs=1e-12) and sizes[-1] <= 1e-10


def test_a_large_fast_solve_restarts_halfway(monkeypatch):
    dimensions, combined = [], gmres._Arnoldi.combined

    def recorded(space):
        dimensions.append(space.dimension)
        return combined(space)

    monkeypatch.setattr(gmres._Arnoldi, "combined", recorded)
    A, M, b = system(0, 0.2)
    solve(A, M, b)
    monkeypatch.setattr(gmres, "_LARGE", SIZE - 1)
    np.testing.assert_allclose(solve(A, M, b), np.linalg.solve(A, b), atol=1e-10)
    unrestarted, *halves = dimensions
    assert len(halves) == 2 and max(halves) <= unrestarted / 2 + 1


@METHODS
def test_a_zero_load_and_an_exact_preconditioner(method):
    identity, b = np.eye(SIZE), np.eye(SIZE)[3]
    assert not solve(identity, identity, 0 * b, method).any()
    np.testing.assert_array_equal(solve(2 * identity, identity / 2, b, method), b / 2)


@pytest.mark.parametrize(
    ("entry", "load", "words"),
    [(0.0, 1.0, "broke down"), (np.nan, 1.0, "not finite"), (1.0, np.inf, "not finite")],
)
@METHODS
def test_a_failure_is_named(method, entry, load, words):
    with pytest.raises(KrylovError, match=words) as caught, np.errstate(invalid="ignore"):
        solve(entry * np.eye(SIZE), (entry or 1) * np.eye(SIZE), np.full(SIZE, load), method)
    assert np.isfinite(caught.value.result).all()
