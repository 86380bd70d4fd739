"""Solves without a set-up, against NumPy."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.krylov import KrylovError
from fetiocp.linalg.rough import RoughOperator

COMM, SIZE = MPI.COMM_WORLD, 60
BOUNDS = np.linspace(0, SIZE, COMM.size + 1).astype(int)
OWN = slice(*BOUNDS[COMM.rank : COMM.rank + 2])
FREE = np.arange(SIZE) % 20 > 0


def springs(seed):
    rng = np.random.default_rng(seed)
    stretch = np.diff(np.eye(SIZE), axis=0)
    return stretch.T @ (rng.uniform(1, 10, (SIZE - 1, 1)) * stretch)


def solved(matrix, limit=100, symmetric=True):
    """For a unit load, with an equal share of the matrix on each rank."""
    operator = RoughOperator(Scatter.to_numbers(COMM, BOUNDS, np.arange(SIZE)), limit)
    operator.factorize(sp.csr_array(matrix / COMM.size), FREE[OWN], symmetric)
    return np.concatenate(COMM.allgather(operator.solve(1.0 * FREE[OWN])))


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(4))
def test_it_gets_the_first_digits(seed):
    matrix, exact = springs(seed), np.zeros(SIZE)
    exact[FREE] = np.linalg.solve(matrix[FREE][:, FREE], np.ones(FREE.sum()))
    assert solved(matrix) == pytest.approx(exact, rel=0.03)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("matrix", "options", "cause"),
    [
        (springs(0), {"limit": 3}, "over 3 iterations"),
        (springs(0), {"symmetric": False}, "not positive definite"),
        (springs(0) * (np.arange(SIZE) != SIZE - 1), {}, "not positive definite"),
        (springs(0) - np.eye(SIZE), {}, "not positive definite"),
    ],
    ids=["slow", "unsymmetric", "a zero on the diagonal", "indefinite"],
)
def test_it_refuses_what_cg_does_not_solve(matrix, options, cause):
    with pytest.raises(KrylovError, match=cause):
        solved(matrix, **options)
