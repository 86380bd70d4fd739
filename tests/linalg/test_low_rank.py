"""Woodbury's formula over an inexact solver, against NumPy's dense solve."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

from fetiocp.linalg.blocks import STATE, BlockMatrix
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.low_rank import LowRank

SIZE = 30


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("angle", [1.0, 1e-2, 1e-3])
def test_stiff_products_at_any_angle(seed, angle):
    rng = np.random.default_rng(seed)
    K = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE), format="csr")
    first, aside = rng.standard_normal((2, SIZE))
    A = np.stack([first, first + angle * aside])
    scatter = Scatter(MPI.COMM_SELF, SIZE, np.zeros(SIZE), np.arange(SIZE))
    outer = tuple((1e8, {STATE: a}) for a in A)
    matrix = BlockMatrix({(STATE, STATE): K}, {STATE: scatter}, outer=outer)

    def inexact(rhs, rtol):
        noise = rtol * rng.uniform(-1, 1, SIZE)
        return {STATE: np.linalg.solve(K.toarray(), rhs[STATE] * (1 + noise))}

    load = 1e8 * A.T @ [1.0, 2.0]
    expected = np.linalg.solve(K.toarray() + 1e8 * A.T @ A, load)
    low_rank = LowRank(matrix, {STATE: np.ones(SIZE, bool)}, None)
    found = low_rank.solve(inexact, {STATE: load}, 1e-2)[STATE]
    assert np.linalg.norm(found - expected) < 3e-2 * np.linalg.norm(expected)
