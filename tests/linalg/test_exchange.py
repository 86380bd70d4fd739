"""Ghosts in any order and from any rank, against whole arrays that every rank can work out."""

from itertools import pairwise
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from cases import WORLD

from fetiocp.linalg.blocks import BlockMatrix
from fetiocp.linalg.exchange import Post, Scatter, starts
from fetiocp.linalg.halo import Halo
from fetiocp.linalg.multigrid import coarsest
from fetiocp.linalg.multigrid.product import Product

pytestmark = pytest.mark.parallel
RANK, SEEDS = WORLD.rank, range(8)


def numbering(rng):
    """Each rank's copies as global numbers, the owned ones first. A rank may own none."""
    counts = rng.choice([0, 1, 7, 30], WORLD.size)
    counts[rng.integers(WORLD.size)] += 3
    bounds, copies = starts(counts), []
    for first, end in pairwise(bounds):
        others = rng.permutation(np.r_[:first, end : bounds[-1]])
        copies.append(np.r_[first:end, others[: rng.integers(len(others) + 1)]])
    mine, owned = copies[RANK], counts[RANK]
    return SimpleNamespace(
        size=bounds[-1],
        copies=copies,
        own=mine[:owned],
        halo=Halo(WORLD, owned, mine[owned:]),
        scatter=Scatter.to_numbers(WORLD, bounds, mine),
    )


def local_matrices(rng, rows, columns):
    """One for each rank, and their sum as a dense matrix."""
    whole, parts = np.zeros((rows.size, columns.size)), []
    for a, b in zip(rows.copies, columns.copies):
        parts.append(rng.standard_normal((len(a), len(b))) * (rng.random((len(a), len(b))) < 0.4))
        whole[np.ix_(a, b)] += parts[-1]
    return parts, whole


@pytest.mark.parametrize("seed", SEEDS)
def test_items_arrive_in_the_order_of_their_senders_and_are_answered(seed):
    rng = np.random.default_rng(seed)
    ranks = [rng.integers(WORLD.size, size=rng.choice([0, 5, 4000])) for _ in range(WORLD.size)]
    items = [rng.standard_normal((len(each), 3)) for each in ranks]
    post = Post(WORLD, ranks[RANK])
    arrived = post.send(items[RANK])
    np.testing.assert_array_equal(
        arrived, np.vstack([x[to == RANK] for x, to in zip(items, ranks)])
    )
    np.testing.assert_array_equal(post.reply(arrived[:, 1] > 0), items[RANK][:, 1] > 0)


def test_a_post_leaves_the_users_own_messages_alone():
    following, got = (RANK + 1) % WORLD.size, np.zeros(1)
    waiting = WORLD.Irecv(got, MPI.ANY_SOURCE, MPI.ANY_TAG)
    assert Post(WORLD, np.array([following])).send(np.array([1.0])).tolist() == [1.0]
    WORLD.Send(np.array([2.0]), following)
    waiting.Wait()
    assert got.tolist() == [2.0]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("width", [(), (2,), (3, 2)])
def test_a_halo_spreads_and_adds_rows_of_any_width(seed, width):
    rng = np.random.default_rng(seed)
    dofs = numbering(rng)
    whole, sums = rng.standard_normal((dofs.size, *width)), np.zeros((dofs.size, *width))
    shares = [rng.standard_normal((len(copies), *width)) for copies in dofs.copies]
    for copies, share in zip(dofs.copies, shares):
        sums[copies] += share
    np.testing.assert_array_equal(dofs.halo.spread(whole[dofs.own]), whole[dofs.copies[RANK]])
    np.testing.assert_allclose(dofs.halo.add(shares[RANK]), sums[dofs.own], atol=1e-13)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("torn", [False, True])
def test_a_scatter_with_its_owned_dofs_first_or_with_several_copies_of_each(seed, torn):
    rng = np.random.default_rng(seed)
    dofs = numbering(rng)
    copies = [rng.integers(dofs.size, size=50) for _ in dofs.copies] if torn else dofs.copies
    scatter = Scatter.to_numbers(WORLD, dofs.halo.bounds, copies[RANK])
    shares = [rng.integers(1, 100, len(each)) for each in copies]
    sums, least = np.zeros(dofs.size, int), np.full(dofs.size, 100)
    np.add.at(sums, np.concatenate(copies), np.concatenate(shares))
    np.minimum.at(least, np.concatenate(copies), np.concatenate(shares))
    np.testing.assert_array_equal(scatter.collect(shares[RANK], MPI.MIN, 100), least[dofs.own])
    np.testing.assert_array_equal(scatter.share(shares[RANK]), sums[copies[RANK]])
    np.testing.assert_array_equal(scatter.summed(shares[RANK]), sums[dofs.own])
    np.testing.assert_array_equal(scatter.spread(sums[dofs.own] > 50), sums[copies[RANK]] > 50)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_halo_moves_the_rows_of_a_matrix(seed):
    rng = np.random.default_rng(seed)
    rows, columns = numbering(rng), numbering(rng)
    parts, whole = local_matrices(rng, rows, columns)
    summed = rows.halo.add_rows(columns.halo.made_global(sp.csr_array(parts[RANK])))
    np.testing.assert_allclose(summed.toarray(), whole[rows.own], atol=1e-13)
    spread = rows.halo.spread_rows(summed).toarray()
    np.testing.assert_allclose(spread, whole[rows.copies[RANK]], atol=1e-13)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_matrix_that_is_restricted_to_some_dofs(seed):
    rng = np.random.default_rng(seed)
    dofs = numbering(rng)
    parts, whole = local_matrices(rng, dofs, dofs)
    is_chosen, x = rng.random(dofs.size) < 0.6, rng.standard_normal(dofs.size)
    chosen = np.flatnonzero(is_chosen[dofs.own])
    halo, matrix = dofs.halo.restricted(sp.csr_array(parts[RANK]), chosen)
    product = halo.add(matrix @ halo.spread(x[dofs.own][chosen]))
    np.testing.assert_allclose(product, (whole @ (x * is_chosen))[dofs.own][chosen], atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_product_with_an_equilibrated_block_matrix(seed):
    rng = np.random.default_rng(seed)
    states = numbering(rng)
    fields = {0: states, 1: states, 2: numbering(rng)}
    x, scales = ({i: rng.standard_normal(f.size) for i, f in fields.items()} for _ in range(2))
    blocks, expected = {}, {i: np.zeros(f.size) for i, f in fields.items()}
    for i, j in [(0, 0), (1, 0), (2, 1), (2, 2)]:
        parts, whole = local_matrices(rng, fields[i], fields[j])
        blocks[i, j] = sp.csr_array(parts[RANK])
        expected[i] += scales[i] * (whole @ (scales[j] * x[j]))
        if i != j:
            expected[j] += scales[j] * (whole.T @ (scales[i] * x[i]))

    def owned(vectors):
        return {i: vectors[i][f.own] for i, f in fields.items()}

    product = Product(BlockMatrix(blocks, {i: f.scatter for i, f in fields.items()}), owned(scales))
    found = product(product.joined(owned(x)))
    np.testing.assert_allclose(found, product.joined(owned(expected)), atol=1e-11)


@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_a_product_outlasts_the_sorting_that_scipy_does_in_place(kind):
    pattern = np.array([1, 0, 1, 0], kind), np.array([0, 2, 4], kind)
    block = sp.csr_array((np.array([2.0, 1.0, 4.0, 2.0]), *pattern))
    scatter = Scatter(WORLD, 2, np.full(2, RANK), np.arange(2))
    product = Product(BlockMatrix({(0, 0): block}, {0: scatter}), {0: np.ones(2)})
    block.sort_indices()
    assert product(np.array([1.0, 10.0])).tolist() == [21.0, 42.0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "limits", [{}, {"_DENSE": 0}, {"_DENSE": 0, "_REPLICATED": 0}], ids=["dense", "each", "shared"]
)
def test_the_coarsest_level_solves_for_the_sum_of_the_ranks_loads(monkeypatch, seed, limits):
    for name, value in limits.items():
        monkeypatch.setattr(coarsest, name, value)
    rng = np.random.default_rng(seed)
    dofs = numbering(rng)
    scale = rng.uniform(0.5, 1, dofs.size) * (np.arange(dofs.size) % 4 != 1)
    whole, load, parts = np.zeros((dofs.size,) * 2), np.zeros(dofs.size), []
    for copies in dofs.copies:
        root = rng.standard_normal((len(copies),) * 2)
        parts.append((root @ root.T + np.eye(len(copies)), rng.standard_normal(len(copies))))
        whole[np.ix_(copies, copies)] += parts[-1][0]
        load[copies] += parts[-1][1]
    live, expected = scale != 0, np.zeros(dofs.size)
    expected[live] = np.linalg.solve(whole[np.ix_(live, live)], load[live])
    matrix, share = parts[RANK]
    level = coarsest.Coarsest(dofs.halo, sp.coo_array(np.tril(matrix)), scale[dofs.own, None])
    found = level.solve(share[:, None].copy())[:, 0]
    np.testing.assert_allclose(found, expected[dofs.copies[RANK]], atol=1e-10)
    assert level.excess == 0
