import jax
import numpy as np
import pytest
from helpers import eps

from jax_ngmres._trees.reductions import largest_of, sum_of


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
