"""Products of sparse matrices, against NumPy's dense ones."""

import numpy as np
import pytest
import scipy.sparse as sp

from fetiocp.linalg.sparse import weighted_product


@pytest.mark.parametrize("seed", range(30))
def test_a_weighted_product_of_any_shape_and_density(seed):
    rng = np.random.default_rng(seed)
    rows, *widths = rng.choice([0, 1, 2, 17, 90], 3)
    left, right = (
        sp.random_array((rows, width), density=rng.choice([0.0, 0.1, 1.0]), format=kind, rng=rng)
        for width, kind in zip(widths, rng.choice(["csr", "csc"], 2))
    )
    weights = rng.standard_normal(rows) * (rng.random(rows) < 0.7)
    product = weighted_product(left, weights, right)
    expected = left.toarray().T @ (weights[:, None] * right.toarray())
    np.testing.assert_allclose(product.toarray(), expected, atol=1e-13)
    assert product.nnz == np.count_nonzero(expected)


@pytest.mark.parametrize("seed", range(20))
def test_a_product_that_takes_over_the_rows_which_new_weights_leave_alone(seed):
    rng = np.random.default_rng(seed)
    left, right = (sp.random_array((90, n), density=0.05, format="csr", rng=rng) for n in (40, 25))
    old, other = rng.standard_normal((2, 90)) * (rng.random((2, 90)) < 0.6)
    new = np.where(rng.random(90) < rng.choice([0.0, 0.05, 0.5]), other, old)
    earlier = weighted_product(left, old, right)
    expected = left.toarray().T @ (new[:, None] * right.toarray())
    product = weighted_product(left, new, right, (earlier, old))
    np.testing.assert_allclose(product.toarray(), expected, atol=1e-13)
    assert product.nnz == np.count_nonzero(expected)

    untouched = abs(left).T @ (new != old) == 0
    marked = weighted_product(left, new, right, (2 * earlier, old)).toarray()
    np.testing.assert_allclose(marked, expected * (1 + untouched[:, None]), atol=1e-13)


def test_a_weighted_product_with_far_more_entries_than_its_factors():
    row = np.arange(1.0, 301.0)
    product = weighted_product(sp.csr_array([row]), np.array([2.0]), sp.csr_array([row]))
    np.testing.assert_array_equal(product.toarray(), 2 * np.outer(row, row))
