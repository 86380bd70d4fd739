"""The elimination of a cellwise control, against NumPy's Schur complement."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

from fetiocp.linalg.blocks import ADJOINT, CONTROL, STATE, BlockMatrix
from fetiocp.linalg.condensation import Condensation
from fetiocp.linalg.exchange import Scatter

STATES, CELLS = 90, 40


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("width", [1, 3])
def test_each_new_active_set_gives_the_schur_complement(seed, width):
    rng, size = np.random.default_rng(seed), CELLS * width
    roots = rng.standard_normal((CELLS, width, width))
    R = sp.csr_array(block_diag(*(roots @ roots.mT + np.eye(width))))
    pair = STATE, ADJOINT
    B = {i: sp.random_array((size, STATES), density=0.02, format="csr", rng=rng) for i in pair}
    sizes = {STATE: STATES, ADJOINT: STATES, CONTROL: size}
    scatters = {i: Scatter(MPI.COMM_SELF, n, np.zeros(n), np.arange(n)) for i, n in sizes.items()}
    matrix = BlockMatrix({(CONTROL, i): B[i] for i in pair} | {(CONTROL, CONTROL): R}, scatters)
    free, condensed = {i: np.ones(n, bool) for i, n in sizes.items()}, None
    for changes in (0, 1, 2, 30, 1, 0, 3):
        kept = free[CONTROL] = free[CONTROL].copy()
        kept[rng.choice(size, changes, replace=False)] ^= True
        condensed = Condensation(matrix, free, [CONTROL], condensed)
        assert len(condensed.matrix.blocks) == 3
        for (i, j), block in condensed.matrix.blocks.items():
            solved = np.linalg.solve(R.toarray()[kept][:, kept], B[j].toarray()[kept])
            np.testing.assert_allclose(
                block.toarray(), -B[i].toarray()[kept].T @ solved, atol=1e-13
            )
