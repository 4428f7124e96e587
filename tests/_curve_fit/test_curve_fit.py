"""`curve_fit` against lmfit, statsmodels and SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import statsmodels.api as sm

import jax_ngmres as ng

slow = pytest.mark.slow
T = np.linspace(0, 4, 25)
NOISE = np.random.default_rng(0).normal(size=25)
SIGMA = 0.05 * (1 + T)


def decay(t, height, rate, base=0.5, *, xp=np):
    return height * xp.exp(-rate * t) + base


def in_jax(t, height, rate, base):
    return decay(t, height, rate, base, xp=jnp)


Y = decay(T, 3, 1.3) + SIGMA * NOISE


@functools.cache
def lmfits():
    model = lmfit.Model(lambda t, height, rate, base: decay(t, height, rate, base))
    start = model.make_params(height=1, rate=1, base=1)
    return model.fit(Y, start, t=T, weights=1 / SIGMA, fit_kws={"ftol": 1e-14, "xtol": 1e-14})


@pytest.mark.parametrize("model", [decay, in_jax], ids=["NumPy", "JAX"])
def test_the_report_is_lmfits(model):
    fit, expected = ng.curve_fit(model, T, Y, sigma=SIGMA), lmfits()
    popt, pcov = fit
    assert type(popt) is type(pcov) is np.ndarray and popt.dtype == np.float64
    assert not jax.enable_x64.value and fit.dof == expected.nfree
    assert fit.params == pytest.approx(
        expected.best_values, rel=1e-6
    )  # its differences are forward
    np.testing.assert_allclose(pcov, expected.covar, rtol=1e-4)
    figures = fit.chi_square, fit.reduced_chi_square, fit.aic, fit.bic
    np.testing.assert_allclose(
        figures, [expected.chisqr, expected.redchi, expected.aic, expected.bic]
    )
    np.testing.assert_allclose(fit.residuals, Y - expected.best_fit, atol=1e-6)
    assert f"correlation of rate and base: {expected.params['rate'].correl['base']:+.3f}" in str(
        fit
    )
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_a_profile_and_a_band_are_lmfits():
    fit, expected = ng.curve_fit(decay, T, Y, sigma=SIGMA), lmfits()
    (_, low), _, (_, high) = expected.conf_interval(sigmas=[0.95])["rate"]
    np.testing.assert_allclose(fit.profile_interval("rate"), [low, high], rtol=1e-3)
    lower, upper = fit.confidence_band(np.array([0.5, 6]))
    half = expected.eval_uncertainty(t=np.array([0.5, 6]), sigma=0.95)
    np.testing.assert_allclose((upper - lower) / 2, half, rtol=1e-3)
    bounded = ng.curve_fit(decay, T, Y, sigma=SIGMA, bounds={"rate": (None, high - 0.01)})
    np.testing.assert_allclose(bounded.profile_interval("rate"), [low, high - 0.01], rtol=1e-3)


def test_bands_of_a_table_with_gaps_are_statsmodels():
    table = pd.DataFrame({"u": T, "v": np.cos(T), "y": Y}).astype("Float64")
    table.loc[3, "u"] = table.loc[7, "y"] = pd.NA
    x = table[["u", "v"]].astype(float)
    fit = ng.curve_fit(lambda x, a, b: a * x["u"] + b * x.v, x, table.y, nan_policy="omit")
    expected = sm.OLS(table.y.astype(float), x, missing="drop").fit().get_prediction()
    np.testing.assert_allclose(np.transpose(fit.confidence_band()), expected.conf_int())
    np.testing.assert_allclose(np.transpose(fit.prediction_band()), expected.conf_int(obs=True))


def test_names_bounds_and_fixed_parameters():
    fit = ng.curve_fit(
        decay, T, Y, {"rate": 0.5}, bounds=({"rate": 0}, {"rate": 1}), fixed=["base"]
    )
    shape = np.exp(-T)
    assert fit.params == pytest.approx(
        {"height": shape @ (Y - 0.5) / (shape @ shape), "rate": 1, "base": 0.5}
    )
    assert fit.dof == 23 and not fit.pcov[2].any() and "rate is on a bound" in str(fit)
    assert str(fit).splitlines()[3].split() == ["base", "0.5", "fixed"]
    twice = fit.propagate(lambda p: 2 * np.abs(p["height"]) + p["base"])
    assert twice.stderr == pytest.approx(2 * fit.stderr["height"])


def test_a_redundant_parameter_is_named():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="leave a, b free"):
        fit = ng.curve_fit(lambda t, a, b, rate: decay(t, a * b, rate), T, Y, [1, 2, 1])
    assert np.isinf(fit.pcov).all() and "do not determine a" in str(fit)
    errors = np.sqrt(np.diag(scipy.optimize.curve_fit(decay, T, Y, [1, 1])[1]))
    found = fit.propagate(lambda p: [p["a"] * p["b"], p["rate"]]).stderr
    np.testing.assert_allclose(found, errors, rtol=1e-4)


def test_a_dip_among_julian_dates():
    def dip(t, depth, centre, width):
        return 1 - depth * np.exp(-(((t - centre) / width) ** 2))

    days = np.linspace(0, 1, 25)
    y = dip(days, 0.02, 0.6, 0.1) + 1e-3 * NOISE
    popt, pcov = scipy.optimize.curve_fit(dip, days, y, [0.01, 0.5, 0.2], xtol=1e-12, ftol=1e-12)
    fit = ng.curve_fit(dip, 2459000 + days, y, [0.01, 2459000.5, 0.2])
    np.testing.assert_allclose(fit.popt - [0, 2459000, 0], popt, rtol=1e-6)
    np.testing.assert_allclose(np.diag(fit.pcov), np.diag(pcov), rtol=1e-4)


def test_a_model_with_an_adaptive_integrator():
    def solved(t, height, rate):
        return (
            scipy.integrate.solve_ivp(lambda _, y: -rate * y, (0, 4), [height], t_eval=t).y[0] + 0.5
        )

    fit, (popt, pcov) = ng.curve_fit(solved, T, Y), scipy.optimize.curve_fit(decay, T, Y, [1, 1])
    np.testing.assert_allclose(fit.popt, popt, rtol=5e-3)
    np.testing.assert_allclose(fit.pcov, pcov, rtol=5e-2)


@slow
def test_a_robust_fit_in_scipys_words():
    y = Y + 3 * (np.arange(25) == 9)
    options = {"loss": "cauchy", "f_scale": 0.1, "method": "trf", "ftol": 1e-14, "xtol": 1e-14}
    expected = scipy.optimize.curve_fit(decay, T, y, [3, 1, 0.5], **options)[0]
    np.testing.assert_allclose(ng.curve_fit(decay, T, y, **options).popt, expected, rtol=1e-5)


def test_the_plot_shows_the_data_the_curve_and_the_residuals():
    fit = ng.curve_fit(decay, pd.Series(T, name="time"), Y)
    above, below = fit.plot()
    data, curve = above.lines
    np.testing.assert_array_equal(data.get_ydata(), Y)
    np.testing.assert_allclose(curve.get_ydata(), decay(curve.get_xdata(), *fit.popt))
    np.testing.assert_array_equal(below.lines[1].get_ydata(), fit.residuals)
    assert below.get_xlabel() == "time"


@slow
def test_pixels_have_their_own_gaps_errors_and_status(dtype):
    pixels = np.tile(Y, (4, 1))
    pixels[1, ::3] = pixels[2, 2:] = pixels[3] = np.nan
    options = {"sigma": SIGMA.copy(), "nan_policy": "omit"}
    fits = jax.jit(jax.vmap(lambda y: ng.curve_fit(in_jax, T.copy(), y, **options)))(pixels)
    assert fits.success.tolist() == [True, True, False, False] and "fewer" in fits.message[2]
    for i in (0, 1):
        popt, pcov = scipy.optimize.curve_fit(decay, T, pixels[i], np.ones(3), **options)
        np.testing.assert_allclose(fits.popt[i], popt, rtol=1e-4)
        np.testing.assert_allclose(fits.pcov[i], pcov, rtol=1e-3)
    lane, bare = fits[1], ng.curve_fit(decay, T, pixels[1], **options)
    np.testing.assert_allclose(lane.prediction_band(), bare.prediction_band(), atol=1e-4)
    np.testing.assert_allclose(fits.aic[1], bare.aic, rtol=1e-4)
    lives = fits.propagate(lambda p: 1 / p["rate"])
    np.testing.assert_allclose(
        lives.stderr[1], bare.propagate(lambda p: 1 / p["rate"]).stderr, 1e-4
    )


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"ydata": Y[:, None]}, ValueError, r"shape \(25,\), but `ydata` has shape \(25, 1\)"),
        ({"ydata": np.where(T > 3, np.nan, Y)}, ValueError, r"`ydata\[19\]`.*omit"),
        ({"sigma": np.ones(3)}, ValueError, "`sigma` has shape"),
        ({"sigma": 0 * T}, ValueError, "point 0"),
        ({"p0": {"rat": 1}}, ValueError, "`p0` has 'rat', but `f` has only height, rate, base"),
        ({"fixed": ["rate"]}, ValueError, "`p0` must give"),
        ({"bounds": (2, 1)}, ValueError, "must not exceed"),
        ({"maxfev": 3}, RuntimeError, "Reached `maxfev`"),
        ({"maxiter": 3}, TypeError, "no argument `maxiter`"),
        ({"f": lambda t, a: np.exp(-((t - 90 * a) ** 2))}, RuntimeError, "meets the data"),
        ({"f": lambda t, a: {}[a]}, KeyError, "1"),
    ],
)
def test_errors(options, error, words):
    with pytest.raises(error, match=words):
        ng.curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | options)
