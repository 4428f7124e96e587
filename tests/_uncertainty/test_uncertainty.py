"""Standard errors against `curve_fit`, statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm

import jax_ngmres as ng

slow = pytest.mark.slow
T = np.linspace(0, 4e-6, 40)
NOISE = np.random.default_rng(0).normal(size=40)


def curve(t, height, rate, base, xp=np):
    return height * xp.exp(-rate * t) + base


Y = curve(T, 3e-12, 1.3e6, 5e-13) + 2e-14 * NOISE


def residuals(p, sigma=1.0):
    # Copies, since JAX may remember an array's dtype from the other precision.
    return (curve(T.copy(), *p, jnp) - Y.copy()) / sigma


@slow
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_curve_fits_errors_in_very_different_units(absolute_sigma, dtype):
    sigma, units = 1e-14 * (1 + 1e6 * T), np.array([1e-12, 1e6, 1e-12])
    options = {"sigma": sigma, "absolute_sigma": absolute_sigma}
    best, expected = scipy.optimize.curve_fit(
        lambda t, *p: curve(t, *p * units), T, Y, [1] * 3, **options
    )
    found = ng.uncertainty(
        best * units, residuals=residuals, args=(sigma,), absolute_sigma=absolute_sigma
    )
    stderr = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(found.stderr, stderr * units, rtol=1e-4)
    np.testing.assert_allclose(found.covariance, expected * np.outer(units, units), rtol=1e-4)
    np.testing.assert_allclose(found.correlation, expected / np.outer(stderr, stderr), atol=1e-4)


@slow
def test_longleys_collinear_regression(dtype):
    data = sm.datasets.longley.load()
    x, y = sm.add_constant(np.asarray(data.exog)), np.asarray(data.endog)
    expected = sm.OLS(y, x).fit()
    found = ng.uncertainty(expected.params, residuals=lambda w: x @ w - y)
    np.testing.assert_allclose(found.stderr, expected.bse, rtol=1e5 * np.finfo(dtype).eps)


@slow
def test_a_logit_with_an_uncentred_year(dtype):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(500), rng.uniform(2000, 2010, 500), 1e5 * rng.normal(size=500)]
    y = 1.0 * (0.2 * (x[:, 1] - 2005) + 1e-5 * x[:, 2] > rng.logistic(size=500))
    expected = sm.Logit(y, x).fit(disp=0)

    def nll(w):
        return jnp.sum(jax.nn.softplus(x @ w) - y * (x @ w))

    found = ng.uncertainty(expected.params, neg_log_likelihood=nll)
    np.testing.assert_allclose(found.stderr, expected.bse, rtol=1e-9 + 1e4 * np.finfo(dtype).eps)


@slow
@pytest.mark.parametrize("kind", ["residuals", "neg_log_likelihood"])
def test_what_the_data_do_not_determine_and_what_a_bound_holds(kind, dtype):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 20000))
    y = 2 * x[0] + 3 * x[1] + x[2] - x[3] + rng.normal(size=20000)

    def misfit(p):
        line = p["a"] * p["b"] * x[0] + (p["c"] + 3 * p["d"]) * x[1] + p["known"] * x[2]
        return line + jnp.sqrt(p["held"]) * x[3] - y

    start = dict.fromkeys(["a", "b", "c", "d", "known", "held", "unused"], 1.0)
    bounds = dict.fromkeys(start) | {"held": 0.0}, None
    params = ng.least_squares(misfit, start, bounds=bounds).params
    function = misfit if kind == "residuals" else lambda p: jnp.sum(misfit(p) ** 2) / 2
    expected = sm.OLS(y, x[:3].T).fit()
    stderr = expected.bse[2] / (1 if kind == "residuals" else expected.scale**0.5)
    for error in (0, 1e-4):  # as another solver may leave it
        near = params | {"a": params["a"] * (1 + error), "held": 1e-12 * error}
        found = ng.uncertainty(jax.tree.map(jnp.asarray, near), bounds=bounds, **{kind: function})
        assert all(np.isinf(found.stderr[name]) for name in ["a", "b", "c", "d", "unused"])
        assert np.isnan(found.stderr["held"])
        np.testing.assert_allclose(found.stderr["known"], stderr, rtol=1e-3)
    rows = {line.split()[0]: line for line in str(found).splitlines()}
    assert "not determined" in rows["a"] and "on a bound" in rows["held"]
    assert rows["known"].endswith(f"{stderr:.3g}")


@slow
def test_no_errors_without_spare_data_or_at_a_maximum():
    assert np.isinf(ng.uncertainty(jnp.ones(2), residuals=lambda p: p - 1).stderr).all()
    saddle = ng.uncertainty(jnp.zeros(2), neg_log_likelihood=lambda p: 2 * p[0] ** 2 - p[1] ** 2)
    np.testing.assert_allclose(saddle.stderr, [0.5, np.inf], rtol=1e-5)
    assert np.isnan(ng.uncertainty(-1.0, residuals=lambda p: jnp.log(p) - T).stderr)


@slow
def test_complex_parameters_under_vmap():
    z = np.random.default_rng(0).normal(size=(3, 50, 2)) @ [1, 1j]
    found = jax.vmap(lambda z: ng.uncertainty(z.mean(), residuals=lambda m: m - z))(z)
    expected = np.sqrt(z.var(axis=1, ddof=1) / 2 / 50)
    np.testing.assert_allclose(found.stderr, expected * (1 + 1j), rtol=1e-5)
    assert found.covariance.shape == (3, 2, 2) and "Uncertainty" in repr(found)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "exactly one"),
        ({"residuals": jnp.sin, "neg_log_likelihood": jnp.sum}, "exactly one"),
        ({"residuals": jnp.sum}, "one scalar"),
        ({"neg_log_likelihood": jnp.sin}, "`neg_log_likelihood` must return a scalar"),
        ({"neg_log_likelihood": jnp.sum, "absolute_sigma": True}, "`absolute_sigma`"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ng.uncertainty(jnp.ones(3), **options)
