"""LU, Cholesky, QR and each `Factor`, against NumPy and SciPy."""

import functools
import types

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
from jax_ngmres._linalg.ldl import NormalLDL
from jax_ngmres._linalg.partition import schur_of
from jax_ngmres._linalg.qr import qr_triangle
from jax_ngmres._linalg.schur import Schur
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


def pattern_for(form, rng):
    """With its long rows. Most rows of "blocks" meet one of 30 blocks, and two shared groups."""
    if form == "blocks":
        own = np.equal.outer(rng.integers(0, 33, 200), np.arange(80) * 3 // 8)
        shared = rng.random((200, 4)) < 0.6
        return np.c_[shared[:, [0, 0, 0, 1, 1, 2, 2, 3]], own & (rng.random(own.shape) < 0.9)], 0
    pattern = (rng.random((70 if "tall" in form else 40, 40)) < 0.1) | np.eye(
        70 if "tall" in form else 40, 40, dtype=bool
    )
    if "border" in form:
        pattern[:2] = pattern[:, -2:] = True
    return pattern | pattern.T if form == "symmetric" else pattern, 2 * ("border" in form)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *((DenseFactor, form) for form in ("square", "tall")),
        *((SuperLU, form) for form in ("square", "symmetric", "border")),
        *((NormalLDL, form) for form in ("tall", "tall with a border")),
        (Schur, "blocks"),
    ],
)
def test_a_factor_is_analysed_once_for_many_matrices(kind, form, dtype):
    rng = np.random.default_rng(0)
    mask, num_long = pattern_for(form, rng)
    pattern, (height, size) = sparse.csr_array(mask), mask.shape
    if kind is DenseFactor:
        factor = DenseFactor(height == size, mask.shape)
    else:
        factor = (
            schur_of(pattern)
            if kind is Schur
            else kind.analyse(pattern, np.arange(height) < num_long)
        )
    assert isinstance(factor, kind) and 0 < factor.flops <= 2 * height * size**2

    @jax.jit
    @jax.vmap
    def solves(entries, shift, balance, b):
        solve = functools.partial(factor.solve, factor.factor(entries, shift, balance))
        return solve(b), jax.linear_transpose(solve, b)(b)[0]

    for _ in range(2):
        matrices, (shifts, balances, b) = (
            mask * rng.uniform(-0.3, 0.3, (3, *mask.shape)),
            rng.uniform(1, 2, (3, 3, size)),
        )
        if form == "symmetric":
            matrices = (matrices + matrices.swapaxes(1, 2)) / balances[..., None]
        entries = (matrices.swapaxes(1, 2),) if kind is DenseFactor else matrices[:, mask]
        whole = (matrices if height == size else matrices.swapaxes(1, 2) @ matrices) + shifts[
            :, None
        ] * np.eye(size)
        expected = [np.linalg.solve(m, b[..., None])[..., 0] for m in (whole, whole.swapaxes(1, 2))]
        np.testing.assert_allclose(
            solves(entries, shifts, balances, b), expected, atol=300 * eps(dtype)
        )


def test_more_entries_than_superlu_can_count_are_refused():
    assert SuperLU.analyse(types.SimpleNamespace(nnz=72_000_000), np.zeros(9000, bool)) is None
