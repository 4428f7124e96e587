"""A singular Jacobian gets a status. SuperLU may crash on one that is so by its structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jax_ngmres as ng
from jax_ngmres._linalg.superlu import SuperLU
from jax_ngmres._runtime.drivers import PYTHON, driven_by

SIZE = 400


def draw(rng):
    rows = np.repeat(np.arange(SIZE), rng.integers(1, 5, SIZE))
    entries = rng.normal(size=len(rows)), (rows, rng.integers(0, SIZE, len(rows)))
    start = rng.normal(size=SIZE) * (rng.random(SIZE) > 0.25)
    return sparse.csr_array(entries, (SIZE, SIZE)), start


def test_every_singular_matrix_gets_a_factor():
    rng = np.random.default_rng(0)
    for i in range(150):
        weights, x = draw(rng)
        factor = SuperLU.analyse(weights.astype(bool), np.zeros(SIZE, bool))
        entries = weights.data * x[weights.indices] if i % 2 else np.sign(weights.data)
        with driven_by(PYTHON):
            found = factor.solve(factor.factor(entries, np.zeros(SIZE)), np.ones(SIZE))
        assert np.isfinite(found).all() and found.any()


@pytest.mark.slow
def test_a_root_from_starts_with_zeros(x64):
    rng = np.random.default_rng(0)
    weights, _ = draw(rng)
    entries, level = weights.tocoo(), weights @ rng.normal(size=SIZE) ** 2

    def function(x):
        return jax.ops.segment_sum(entries.data * x[entries.col] ** 2, entries.row, SIZE) - level

    for _ in range(10):
        start = jnp.asarray(draw(rng)[1])
        result = ng.root(function, start, max_steps=5)
        assert result.jacobian == "sparse" and result.value <= jnp.sum(function(start) ** 2) / 2
        assert not result.success  # an unknown that starts at 0 has no slope, and stays there
