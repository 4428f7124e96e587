import jax
import numpy as np
import pytest
from helpers import eps

from jax_ngmres._trees.reductions import largest_of, sum_along, sum_of


@pytest.mark.parametrize("shape", [(5,), (33,), (7, 9), (100,), (5001,)])
def test_sums_and_largest_entries_equal_numpys(dtype, shape):
    x = np.random.default_rng(0).normal(size=shape).astype(dtype)
    both = jax.jit(lambda x: (sum_of(x), largest_of(x)))
    for place, entry in ((0, 9), (-1, -9), (x.size // 2, 1e-3), (1, -np.inf)):
        x.flat[place] = entry
        total, largest = both(x)
        np.testing.assert_allclose(total, x.sum(dtype=float), atol=10 * eps(dtype) * x.size)
        assert largest == abs(x).max()
        x.flat[place] = 0


@pytest.mark.parametrize("axis", [0, 1])
def test_a_batch_of_small_sums_and_their_slopes(dtype, axis):
    x = np.random.default_rng(0).normal(size=(4, 5, 3)).astype(dtype)
    sums, pull_back = jax.vjp(jax.vmap(lambda matrix: sum_along(matrix, axis)), x)
    np.testing.assert_allclose(sums, x.sum(axis + 1), atol=20 * eps(dtype))
    np.testing.assert_array_equal(pull_back(np.ones_like(sums))[0], np.ones_like(x))
