"""LU, Cholesky, QR and each `Factor`, against NumPy and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import eps
from scipy import sparse

from jax_ngmres._linalg import lu
from jax_ngmres._linalg.cholesky import cholesky
from jax_ngmres._linalg.factor import DenseFactor
from jax_ngmres._linalg.qr import qr_triangle
from jax_ngmres._linalg.superlu import SuperLU


def test_lu_solves_and_gives_the_sign_of_the_determinant(x64):
    rng = np.random.default_rng(0)
    matrices, targets = rng.normal(size=(20, 6, 6)), rng.normal(size=(20, 6))
    matrices[:, 0, 0] = 0  # so that it must pivot
    expected = np.linalg.solve(matrices, targets[..., None])[..., 0]
    found, is_positive = jax.jit(jax.vmap(lu.solve))(matrices, targets)
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    np.testing.assert_array_equal(is_positive, np.linalg.det(matrices) > 0)
    found = jax.jit(jax.vmap(lambda a, b: lu.LU.of(a).solve(b)))(matrices, targets)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.filterwarnings("ignore:Diagonal number")
def test_plain_elimination_is_lapacks(dtype):
    matrix = np.random.default_rng(0).normal(size=(7, 7)).astype(dtype)
    for each in (matrix, matrix * (np.arange(7) != 3)):
        factors, swaps, order = jax.jit(lu.by_elimination)(each)
        expected = scipy.linalg.lu_factor(each)
        np.testing.assert_allclose(factors, expected[0], atol=100 * eps(dtype))
        np.testing.assert_array_equal(swaps, expected[1])
        product = (np.tril(factors, -1) + np.eye(7)) @ np.triu(factors)
        np.testing.assert_allclose(product, each[np.asarray(order)], atol=100 * eps(dtype))


@pytest.mark.slow
def test_a_tall_triangle_in_blocks_and_a_cholesky_factor(dtype):
    matrix = np.random.default_rng(0).normal(size=(30_000, 5)) * [1e-6, 1, 1, 1, 1e6]
    found, expected = jax.jit(qr_triangle)((matrix.T,)), np.linalg.qr(matrix, mode="r")
    norms = np.linalg.norm(matrix, axis=0)
    np.testing.assert_allclose(abs(found) / norms, abs(expected) / norms, atol=100 * eps(dtype))
    gram = np.corrcoef(matrix.T)
    expected = np.linalg.cholesky(gram + 2 * np.eye(5))
    np.testing.assert_allclose(cholesky(jnp.asarray(gram), 2.0), expected, atol=10 * eps(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("is_square", [True, False])
@pytest.mark.parametrize("kind", [DenseFactor, SuperLU])
def test_a_factor_is_analysed_once_for_many_matrices(kind, is_square, dtype):
    rng, shape = np.random.default_rng(0), (40 if is_square else 70, 40)
    pattern = sparse.csr_array((rng.random(shape) < 0.1) | np.eye(*shape, dtype=bool))
    factor = kind.analyse(pattern if kind is SuperLU else shape, is_square)
    assert 0 < factor.flops <= 2 * 70 * 40**2

    @jax.jit
    def solves(entries, shift, b):
        solve = functools.partial(factor.solve, factor.factor(entries, shift))
        return solve(b), jax.linear_transpose(solve, b)(b)[0]

    for _ in range(2):
        entries, shift = rng.uniform(-0.3, 0.3, pattern.nnz), rng.uniform(1, 2, 40)
        matrix = sparse.csr_array((entries, pattern.indices, pattern.indptr), shape).toarray()
        whole, b = (
            (matrix if is_square else matrix.T @ matrix) + np.diag(shift),
            rng.normal(size=40),
        )
        found = solves(entries if kind is SuperLU else (matrix.T,), shift, b)
        expected = np.linalg.solve(whole, b), np.linalg.solve(whole.T, b)
        np.testing.assert_allclose(found, expected, atol=100 * eps(dtype))
