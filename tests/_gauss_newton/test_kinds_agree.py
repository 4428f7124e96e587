"""Seeded problems, solved dense, sparse and matrix-free, agree in answer, status and errors.

Each has a structure, and may have redundant parameters and units from 10⁻⁶ to 10⁶.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps, status

import jax_ngmres as ng

pytestmark = pytest.mark.slow
KINDS, SIZE, ROWS = ("dense", "sparse", "matrix_free"), 150, 450


def columns_of(structure, rng, height):
    """Three for each row."""
    own = np.arange(height) % (SIZE - 6)
    if structure == "blocks":
        return np.c_[own, own ^ 1, rng.integers(SIZE - 6, SIZE, height)]
    first = np.arange(height) % SIZE
    return np.c_[first, (first + 1) % SIZE, (first + rng.integers(2, 20, height)) % SIZE]


def model(x, columns, weights, units, mixing, total):
    x = x * units
    x = x + mixing * jnp.roll(x, 1) - jnp.roll(mixing, -1) * x  # some enter only by a sum
    sums = jnp.sum(weights * x[columns], 1)
    return jnp.append(sums + 0.1 * jnp.sin(sums), total @ x[: len(total)])


def residuals(x, data, *args):
    return model(x, *args) - data


def draws(structure, height):
    columns = columns_of(structure, np.random.default_rng(0), height)
    for seed, (is_redundant, has_bad_units) in enumerate(itertools.product([0, 1], repeat=2)):
        rng = np.random.default_rng(seed)
        units = 10 ** (has_bad_units * rng.uniform(-6, 6, SIZE))
        mixing = 1.0 * is_redundant * np.isin(np.arange(SIZE), [1, 41, 77])
        weights = rng.normal(size=columns.shape) / 2 + [2, 0, 0]
        total = rng.normal(size=SIZE if structure == "border" else 1) / 10
        args = columns, weights, units, mixing, total
        truth = rng.normal(size=SIZE) / units
        yield rng, args, truth, 3 * is_redundant


@pytest.mark.parametrize("structure", ["graph", "blocks", "border"])
def test_fits_and_their_errors(structure, dtype):
    close = 1e-6 + 2e4 * eps(dtype)
    for rng, args, truth, nullity in draws(structure, ROWS):
        args = model(truth, *args) + 0.05 * rng.normal(size=ROWS + 1), *args
        fits = [ng.least_squares(residuals, 0 * truth, args=args, jacobian=k) for k in KINDS]
        assert list(map(status, fits)) == 3 * ["CONVERGED"]
        errors = [
            ng.uncertainty(fit.params, residuals=residuals, args=args, jacobian=kind)
            for fit, kind in zip(fits, KINDS, strict=True)
        ]
        assert np.isinf(errors[0].stderr).sum() == 2 * nullity
        is_known = np.isfinite(errors[0].stderr)
        for fit, found in zip(fits, errors, strict=True):
            assert found.dof == ROWS + 1 - SIZE + nullity
            np.testing.assert_allclose(fit.value, fits[0].value, rtol=close)
            np.testing.assert_allclose(found.stderr, errors[0].stderr, rtol=close)
            misses = (fit.params - fits[0].params) / errors[0].stderr
            assert abs(misses[is_known]).max() < 10 * close


@pytest.mark.parametrize("structure", ["graph", "border"])
def test_roots_and_systems_with_none(structure, dtype):
    for _, args, truth, nullity in draws(structure, SIZE - 1):
        data = model(truth, *args)
        for kind in KINDS:
            found = ng.root(residuals, 0 * truth, args=(data, *args), jacobian=kind)
            is_root = abs(residuals(found.params, data, *args)).max() < 1e3 * eps(dtype)
            # GMRES with no preconditioner may break down on a singular system.
            assert (found.success and is_root) or (
                nullity and kind == "matrix_free" and not found.success
            )
            if nullity:
                off = data + jax.random.normal(jax.random.key(0), data.shape)
                assert not ng.root(residuals, 0 * truth, args=(off, *args), jacobian=kind).success
