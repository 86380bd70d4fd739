"""What multigrid's coarsening reads off a stencil, against dense matrices."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

from fetiocp.linalg.halo import Halo
from fetiocp.linalg.multigrid.coarsening import _aggregates
from fetiocp.linalg.multigrid.lumping import lumped_compliance
from fetiocp.linalg.multigrid.stencil import Layer, Stencil


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("channels", [1, 2])
def test_the_weighted_sum_of_a_stencils_channels(seed, channels):
    rng = np.random.default_rng(seed)
    size, density = rng.choice([0, 1, 25]), rng.choice([0.0, 0.1, 1.0])
    half = sp.random_array((channels * size,) * 2, density=density, rng=rng).toarray()
    blocks = (half + half.T).reshape(channels, size, channels, size)
    places = np.arange(size, dtype=np.int32)
    layers = [
        Layer(sp.csr_array(blocks[a, :, b]), places, places, (a, b))
        for a, b in np.ndindex(channels, channels)
    ]
    stencil = Stencil.of(Halo(MPI.COMM_SELF, size, np.zeros(0)), channels, layers)
    weights = rng.integers(3, size=(channels, channels)).astype(float)
    weights += weights.T
    expected, combined = np.einsum("aibj,ab->ij", blocks, weights), stencil.combined(weights)
    np.testing.assert_allclose(combined.toarray(), expected, atol=1e-13)
    assert combined.nnz == np.count_nonzero(expected)


@pytest.mark.parametrize("width", [1, 3])
def test_aggregates_follow_the_strong_couplings_in_any_units(width):
    """Five rows of nine nodes, which are coupled strongly along a row and weakly across."""
    rng, row = np.random.default_rng(width), np.repeat(np.arange(5), 9)
    along, across = (
        sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in (9, 5)
    )
    nodes = sp.kronsum(along, 1e-3 * across)
    units = sp.diags_array(10 ** rng.uniform(-4, 4, 45 * width))
    operator = units @ sp.kron(nodes, np.eye(width) + 0.2) @ units
    ghosts = np.full((45 * width, width), 1e20)
    labels, count = _aggregates(sp.hstack([operator, ghosts]).tocsr(), operator.diagonal(), width)
    assert count == 15 and set(labels) == set(range(count))
    assert all(len(set(row[labels == label])) == 1 for label in range(count))


@pytest.mark.parametrize("reached", [4, 30])
def test_a_lumped_compliance_keeps_to_the_pattern_and_to_its_row_sums(reached):
    rng, B = np.random.default_rng(reached), np.zeros((6, 30))
    B[:, rng.choice(30, reached, replace=False)] = rng.random((6, reached))
    pattern = rng.random((30, 30)) < 0.3
    matrices = map(sp.csr_array, (B, 2 * np.eye(6), 1.0 * pattern))
    found, whole = lumped_compliance(MPI.COMM_SELF, *matrices).toarray(), B.T @ B / 2
    off = ~np.eye(30, dtype=bool)
    np.testing.assert_allclose(found[off], (whole * (pattern | pattern.T))[off], atol=1e-13)
    np.testing.assert_allclose(found.sum(axis=1), whole.sum(axis=1), atol=1e-12)
