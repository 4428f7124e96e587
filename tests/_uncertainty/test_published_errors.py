"""Masks, robust and sandwich errors, derived quantities and large fits, against statsmodels."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from helpers import eps

import jax_ngmres as ng

pytestmark = pytest.mark.slow
every_kind = pytest.mark.parametrize("kind", ["dense", "sparse", "matrix_free"])
RNG = np.random.default_rng(0)
X = np.c_[np.ones(60), RNG.normal(size=(60, 2))]
Y = X @ [1, 2, 3] + (1 + abs(X[:, 1])) * RNG.standard_t(3, 60)


def misfits(w, x, y):
    return x @ w - y


@every_kind
def test_a_sandwich_over_masked_data_with_aux(kind, dtype):
    mask = np.arange(60) % 4 > 0
    expected = sm.OLS(Y[mask], X[mask]).fit(cov_type="HC1")
    options = {"has_aux": True, "mask": mask, "sandwich": True, "jacobian": kind}
    args = X.copy(), np.where(mask, Y, np.nan)
    found = ng.uncertainty(
        expected.params, residuals=lambda w, *a: (misfits(w, *a), 9 * w), args=args, **options
    )
    assert found.dof == expected.df_resid
    np.testing.assert_allclose(
        found.covariance, expected.cov_params(), atol=1e-9 + 100 * eps(dtype)
    )
    curve = found.propagate(lambda w: {"mean": X.copy() @ w})
    errors = expected.get_prediction(X).se_mean
    np.testing.assert_allclose(curve.stderr["mean"], errors, rtol=1e-9 + 100 * eps(dtype))


def test_too_few_good_points_in_one_lane():
    masks = np.arange(60) < np.array([[5], [3]])
    expected = sm.OLS(Y[:5], X[:5]).fit()
    found = jax.vmap(
        lambda m: ng.uncertainty(expected.params, residuals=misfits, args=(X, Y), mask=m)
    )(masks)
    np.testing.assert_allclose(found.stderr, [expected.bse, [np.inf] * 3], rtol=1e-4)
    np.testing.assert_allclose(
        found.propagate(lambda w: w[1]).stderr, found.stderr[:, 1], rtol=1e-5
    )


def test_errors_after_a_huber_fit_are_rlms(x64):
    expected = sm.RLM(Y, X).fit(tol=1e-14, maxiter=500)
    options = {
        "args": (X.copy(), Y.copy()),
        "robust": "huber",
        "robust_scale": 1.345 * expected.scale,
    }
    found = ng.uncertainty(expected.params, residuals=misfits, **options)
    np.testing.assert_allclose(found.stderr, expected.bse, rtol=1e-6)
    known = ng.uncertainty(
        expected.params, residuals=misfits, absolute_sigma=True, **options | {"robust_scale": 1.345}
    )
    efficiency = np.diag(np.linalg.inv(X.T @ X) / known.covariance)
    np.testing.assert_allclose(efficiency, 0.95, rtol=1e-3)  # Huber's reason for 1.345


@pytest.mark.parametrize(
    ("options", "noise"),
    [
        ({}, lambda rng, t: rng.normal(size=t.shape)),
        ({"sandwich": True}, lambda rng, t: 3 * np.exp(-t) * rng.normal(size=t.shape)),
        ({"robust": "soft_l1", "robust_scale": 0.05}, lambda rng, t: rng.standard_t(2, t.shape)),
    ],
    ids=["plain", "sandwich", "robust"],
)
def test_intervals_cover_95_percent(options, noise):
    t = np.linspace(0, 3, 200)
    data = 2 * np.exp(-1.3 * t) + 0.05 * noise(np.random.default_rng(0), np.tile(t, (4000, 1)))

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t) - y

    def area(y):
        loss = {name: value for name, value in options.items() if name != "sandwich"}
        fit = ng.least_squares(residuals, jnp.ones(2), args=(y,), **loss)
        errors = ng.uncertainty(fit.params, residuals=residuals, args=(y,), **options)
        return errors.propagate(lambda p: jnp.append(p, p[0] / p[1]))

    value, stderr = jax.jit(jax.vmap(area))(data)
    covers = abs(value - np.array([2, 1.3, 2 / 1.3])) < scipy.stats.t.ppf(0.975, 198) * stderr
    np.testing.assert_allclose(covers.mean(0), 0.95, atol=0.02)


@every_kind
def test_a_fixed_entry_is_exact_and_a_product_may_be_determined(kind, x64):
    def residuals(p):
        return p["fixed"] + p["a"] * p["b"] * X[:, 1].copy() - Y.copy()

    expected = sm.OLS(Y - 1, X[:, 1]).fit()
    params, bounds = (
        {"a": 2.0, "b": expected.params[0] / 2, "fixed": 1.0},
        ({"fixed": 1}, {"fixed": 1}),
    )
    found = ng.uncertainty(params, residuals=residuals, bounds=bounds, jacobian=kind)
    assert str(found).splitlines()[3].split() == ["fixed", "1", "fixed"]
    np.testing.assert_array_equal(found.covariance[2, 2], 0)
    derived = found.propagate(lambda p: [p["a"] * p["b"] + p["fixed"], p["a"], p["fixed"]])
    np.testing.assert_allclose(derived.stderr, [expected.bse[0], np.inf, 0], rtol=1e-6)
    assert found.dof == expected.df_resid


def test_a_slope_among_3000_intercepts(dtype):
    x, e = np.random.default_rng(0).normal(size=(2, 3000, 3))
    x = x + 5 * x[:, :1] ** 2
    within = sm.OLS(*((v - v.mean(1, keepdims=True)).ravel() for v in (2 * x + e, x))).fit()
    params = {"own": (e + (2 - within.params) * x).mean(1), "slope": within.params[0]}

    def residuals(p):
        return p["own"][:, None] + p["slope"] * x - (2 * x + e)

    found, expected = ng.uncertainty(params, residuals=residuals), within.bse * (8999 / 5999) ** 0.5
    assert found.dof == 5999 and "and 2961 more" in str(found)
    np.testing.assert_allclose(found.propagate(lambda p: p["slope"]).stderr, expected[0], rtol=1e-4)
    likely = ng.uncertainty(params, neg_log_likelihood=lambda p: jnp.sum(residuals(p) ** 2) / 2)
    error = likely.propagate(lambda p: p["slope"]).stderr
    np.testing.assert_allclose(error, within.bse[0] / within.scale**0.5, rtol=1e-3)


def test_a_likelihood_whose_minimum_is_nearly_zero():
    found = ng.uncertainty(1e-25, neg_log_likelihood=lambda x: (x**2 / 2, x), has_aux=True)
    np.testing.assert_allclose(found.stderr, 1, rtol=1e-5)


def test_a_likelihood_through_diffrax_names_its_fix():
    def nll(k, **options):
        term = diffrax.ODETerm(lambda _, y, k: -k * y)
        end = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 1, 0.01, 1.0, k, max_steps=128, **options
        )
        return (end.ys[0] - np.exp(-1)) ** 2 / 2

    with pytest.raises(TypeError, match="DirectAdjoint"):
        ng.uncertainty(1.0, neg_log_likelihood=nll)
    found = ng.uncertainty(
        1.0, neg_log_likelihood=lambda k: nll(k, adjoint=diffrax.DirectAdjoint())
    )
    np.testing.assert_allclose(found.stderr, np.e, rtol=1e-3)
