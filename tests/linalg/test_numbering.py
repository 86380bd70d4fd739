"""The global matrix of a block system, against one that NumPy puts together."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

from fetiocp.linalg.blocks import ADJOINT, CONTROL, STATE, BlockMatrix
from fetiocp.linalg.exchange import Scatter
from fetiocp.linalg.numbering import Numbering


def identity(size):
    return Scatter(MPI.COMM_SELF, size, np.zeros(size, int), np.arange(size))


def random_system(rng, sizes):
    blocks = {}
    for i, j in ((i, j) for i in sizes for j in sizes if i >= j and rng.random() < 0.8):
        block = sp.random_array((sizes[i], sizes[j]), density=rng.choice([0.1, 0.6]), rng=rng)
        blocks[i, j] = (block + block.T if i == j else block).tocsr()
    return BlockMatrix(blocks, {i: identity(size) for i, size in sizes.items()})


@pytest.mark.parametrize("seed", range(30))
def test_a_symmetric_system_with_fixed_dofs(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.choice([1, 2, 23], 2)
    sizes = {STATE: n, ADJOINT: n, CONTROL: m}
    matrix, states = random_system(rng, sizes), rng.random(n) < 0.8
    free = {STATE: states, ADJOINT: states, CONTROL: rng.random(m) < 0.6}
    scales = {i: rng.uniform(0.5, 2, size) for i, size in sizes.items()}
    rows = Numbering(matrix.scatters, free).rows(matrix, scales)

    def dense(i, j):
        block = matrix.local(i, j)
        whole = np.zeros((sizes[i], sizes[j])) if block is None else block.toarray()
        return (scales[i][:, None] * whole * scales[j])[free[i]][:, free[j]]

    expected = np.block([[dense(i, j) for j in sizes] for i in sizes])
    np.testing.assert_allclose(rows.toarray(), np.triu(expected), rtol=1e-14)

    rows.data[:] = 1
    linked, count = (rows + rows.T).toarray() > 0, states.sum()
    others = ~np.tile(np.eye(count, dtype=bool), 2)
    state, adjoint = linked[:count], linked[count : 2 * count]
    np.testing.assert_array_equal(state[:, 2 * count :], adjoint[:, 2 * count :])
    np.testing.assert_array_equal(state[:, : 2 * count][others], adjoint[:, : 2 * count][others])


@pytest.mark.parametrize("seed", range(5))
def test_an_operator_with_scales_of_its_own_for_the_rows(seed):
    rng = np.random.default_rng(seed)
    block = sp.random_array((19, 19), density=0.3, format="csr", rng=rng)
    free = rng.random(19) < 0.7
    matrix = BlockMatrix({(STATE, STATE): block}, {STATE: identity(19)})
    left, right = rng.uniform(0.5, 2, (2, 19))
    rows = Numbering(matrix.scatters, {STATE: free}).rows(matrix, {STATE: right}, {STATE: left})
    expected = (left[:, None] * block.toarray() * right)[free][:, free]
    np.testing.assert_allclose(rows.toarray(), expected, rtol=1e-14)
