"""The small QR and SVD against LAPACK's."""

import jax
import numpy as np
import pytest
from helpers import eps

from jax_ngmres._linalg.qr import upper_triangle
from jax_ngmres._linalg.svd import svd


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 4, 9])
def test_on_graded_and_singular_matrices(count, dtype):
    rng = np.random.default_rng(0)
    grades = 10.0 ** rng.uniform(-8, 0, (50, 1, count))
    a = (rng.normal(size=(50, 12, count)) * grades) @ rng.normal(size=(50, count, count))
    a[::2, :, -1] = a[::2, :, 0]
    a = (a / np.linalg.norm(a, axis=(1, 2), keepdims=True)).astype(dtype)
    expected, close = np.linalg.svd(a.astype(float))[1], {"atol": 20 * eps(dtype)}

    left, values, right = map(np.asarray, jax.jit(jax.vmap(svd))(a.mT))
    np.testing.assert_allclose(np.sort(values)[:, ::-1], expected, **close)
    np.testing.assert_allclose(left.mT * values[:, None] @ right, a, **close)
    np.testing.assert_allclose(right @ right.mT, np.tile(np.eye(count), (50, 1, 1)), **close)
    triangle = np.asarray(jax.jit(jax.vmap(upper_triangle))(a.mT), float)
    np.testing.assert_array_equal(triangle, np.triu(triangle))
    np.testing.assert_allclose(np.linalg.svd(triangle)[1], expected, **close)
