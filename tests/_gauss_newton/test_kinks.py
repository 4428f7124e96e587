"""A broken line whose best knee lies on a data point. With the knee held, the fit is linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_ngmres as ng

X, START = np.arange(20.0), [0, 8.3, 0, 1]
DATA = np.where(X < 9, 0.2, 1) * (X - 9) + 0.3 * np.random.default_rng(0).normal(size=(100, 20))


def broken(x, height, knee, before, after, xp=jnp):
    return height + xp.where(x < knee, before, after) * (x - knee)


def least_at(knee, y):
    columns = np.c_[np.ones(20), np.minimum(X - knee, 0), np.maximum(X - knee, 0)]
    return np.linalg.lstsq(columns, y)[1][0]


def assert_least(chi_square, knee, y, slack):
    """Up to the next data points, beyond which there may be another minimum."""
    knees = np.clip(knee + np.array([-0.03, 0, 0.03]), np.ceil(knee) - 1, np.floor(knee) + 1)
    assert chi_square <= min(least_at(k, y) for k in knees) * (1 + slack)


def test_curve_fit_finds_the_best_fit_in_every_draw():
    fits = [ng.curve_fit(lambda x, *p: broken(x, *p, np), X, y, START) for y in DATA]
    assert sum(abs(fit.popt[1] - 9) < 1e-6 for fit in fits) >= 5
    for fit, y in zip(fits, DATA, strict=True):
        assert_least(fit.chi_square, fit.popt[1], y, 1e-10)


@pytest.mark.slow
def test_a_batch_succeeds_and_has_no_derivative_on_the_kink(dtype):
    def knee(y):
        fit = ng.least_squares(lambda p: broken(X, *p) - y, jnp.array(START))
        return fit.params[1], fit

    slopes, fits = jax.jit(jax.vmap(jax.grad(knee, has_aux=True)))(DATA.astype(dtype))
    on_a_kink = np.array(["kink" in message for message in fits.message])
    assert fits.success.all() and on_a_kink.any()  # in float32 most end within noise beside it
    np.testing.assert_array_equal(np.isnan(slopes).any(1), on_a_kink)
    for value, (_, found, _, _), y in zip(fits.value, np.float64(fits.params), DATA, strict=True):
        assert_least(2 * value, found, y, 1e-10 if dtype == "float64" else 1e-3)
