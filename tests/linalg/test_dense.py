"""LAPACK's symmetric factors, against NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fetiocp.linalg.dense import DenseFactors


@given(st.integers(0, 2**32 - 1), st.integers(1, 40))
def test_the_inertia_and_the_solution_of_a_matrix_with_known_eigenvalues(seed, size):
    random = np.random.default_rng(seed)
    values = random.choice([-1, 1], size) * random.uniform(0.1, 10, size)
    vectors, x = np.linalg.qr(random.normal(size=(size, size)))[0], random.normal(size=size)
    matrix = vectors * values @ vectors.T
    factors = DenseFactors(np.triu(matrix))
    assert factors.negative == np.sum(values < 0)
    assert factors.inverse_norm <= 1.001 * np.linalg.norm(np.linalg.inv(matrix), 1)
    np.testing.assert_allclose(factors.solve(matrix @ x), x, atol=1e-9)


def test_a_singular_matrix_has_no_finite_inverse():
    assert DenseFactors(np.triu(np.ones((3, 3)))).inverse_norm == np.inf
