"""Data and arguments as people have them: gaps, masks, dates, labels and loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jax_ngmres as ng

slow = pytest.mark.slow
T = np.linspace(0, 4, 30)
NOISE = 0.05 * np.sin(np.arange(30) ** 2)
GAP = (np.arange(30) >= 4) & (np.arange(30) < 12)


def line(x, a, b):
    return a + b * x


def summed(t, height, rate, xp=jnp):
    return xp.cumsum(height * xp.exp(-rate * t)) / 10


Y = summed(T, 3, 0.8, np) + NOISE


def with_gap(array, kind):
    """What a mask hides is nonsense."""
    if kind == "NaN":
        return np.where(GAP, np.nan, array)
    return np.ma.array(np.where(GAP, 77, array), mask=GAP)


def expected_without_the_gap():
    def at_the_rest(_, *p):
        return summed(T, *p, np)[~GAP]

    return scipy.optimize.curve_fit(at_the_rest, None, Y[~GAP], [1, 1], ftol=1e-14, xtol=1e-14)


@pytest.mark.parametrize("kind", ["NaN", "masked"])
@pytest.mark.parametrize("where", ["xdata", "ydata", "sigma"])
@pytest.mark.parametrize("way", ["bare", pytest.param("jit", marks=slow)])
def test_a_missing_point_means_one_thing(kind, where, way):
    data = {"xdata": T, "ydata": Y, "sigma": np.ones(30)}
    data |= {where: with_gap(data[where], kind), "nan_policy": "omit" if kind == "NaN" else None}
    if way == "bare":
        fit = ng.curve_fit(lambda t, *p: summed(t, *p, np), p0=[1, 1], **data)
    else:
        fit = jax.jit(lambda p0: ng.curve_fit(summed, p0=p0, **data))(jnp.ones(2))
    popt, pcov = expected_without_the_gap()
    assert fit.success and fit.dof == 20
    np.testing.assert_allclose(fit.popt, popt, rtol=1e-4)
    np.testing.assert_allclose(fit.pcov, pcov, rtol=1e-3)
    np.testing.assert_allclose(np.mean(fit.confidence_band(), 0), summed(T, *popt)[~GAP], 1e-4)


@slow
def test_gaps_in_a_traced_x_and_in_a_covariance():
    def fitted(t, sigma):
        return ng.curve_fit(summed, t, Y, [1, 1], sigma, nan_policy="omit").popt

    for given in ((with_gap(T, "NaN"), np.eye(30)), (T, np.diag(with_gap(np.ones(30), "NaN")))):
        for call in (fitted, jax.jit(fitted)):
            np.testing.assert_allclose(call(*given), expected_without_the_gap()[0], rtol=1e-4)


@pytest.mark.parametrize("holder", ["tuple", "dict", "image"])
def test_masks_among_several_predictors(holder):
    u, v = np.meshgrid(np.arange(6.0), np.arange(5.0) ** 2)
    z = (2 * u - v).ravel() + NOISE
    expected = np.linalg.lstsq(np.c_[u.ravel(), v.ravel()][~GAP], z[~GAP])[0]
    if holder == "image":
        z = with_gap(z, "masked")
    else:
        v = with_gap(v.ravel(), "masked").reshape(v.shape)
    x = dict(enumerate((u, v))) if holder == "dict" else (u, v)
    fit = ng.curve_fit(lambda x, a, b: (a * x[0] + b * x[1]).ravel(), x, z)
    np.testing.assert_allclose(fit.popt, expected)
    assert fit.residuals.shape == (22,)


def test_a_model_may_be_undefined_where_a_point_is_missing():
    y = np.where(T > 0, 1 + 2 * np.log(T + (T == 0)) + NOISE, np.nan)
    with np.errstate(divide="ignore"):
        fit = ng.curve_fit(lambda t, a, b: a + b * np.log(t), T, y, nan_policy="omit")
    np.testing.assert_allclose(fit.popt, np.polyfit(np.log(T[1:]), y[1:], 1)[::-1])
    np.testing.assert_array_equal(fit.plot()[0].lines[0].get_xdata(), T[1:])


def test_raise_refuses_nan_beside_a_mask():
    y = with_gap(Y, "masked")
    assert ng.curve_fit(line, T, y, nan_policy="raise").dof == 20
    y[20] = np.nan
    with pytest.raises(ValueError, match=r"`ydata\[20\]`"):
        ng.curve_fit(line, T, y, nan_policy="raise")


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "JAX"])
def test_a_point_at_infinity(xp):
    def decay(t, height, rate, base, xp=xp):
        return height * xp.exp(-rate * t) + base

    t, options = np.append(T[:-1], np.inf), {"p0": [1, 1, 1], "nan_policy": "omit"}
    y = decay(t, 3, 1.3, 0.5, np) + NOISE
    popt, pcov = scipy.optimize.curve_fit(lambda *a: decay(*a, np), t, y, xtol=1e-13, **options)
    fit = ng.curve_fit(decay, t, y, **options)
    np.testing.assert_allclose(fit.popt, popt, rtol=1e-5)
    np.testing.assert_allclose(fit.pcov, pcov, rtol=1e-4)


DAYS = np.datetime64("2024-01-01") + np.arange(30)


@pytest.mark.parametrize("hold", [np.array, list, pd.Series], ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("unit", ["D", "s", "ns"])
def test_dates_count_in_their_own_unit(hold, unit):
    x = hold(DAYS.astype(f"datetime64[{unit}]"))
    counts = np.asarray(x).astype(float)
    slope, middle = np.polyfit(counts - counts.mean(), Y, 1)
    fit = ng.curve_fit(line, x, Y)
    np.testing.assert_allclose(fit.popt, [middle - slope * counts.mean(), slope], rtol=1e-7)
    in_hours = fit.confidence_band(DAYS.astype("datetime64[h]"))
    np.testing.assert_allclose(in_hours, fit.confidence_band(), rtol=1e-6)


def test_a_model_that_is_written_for_dates_gets_them():
    dates = np.where(GAP, np.datetime64("NaT", "D"), DAYS)
    weeks = np.timedelta64(1, "W")
    fit = ng.curve_fit(lambda t, a, b: a + b * ((t - DAYS[0]) / weeks), dates, Y, nan_policy="omit")
    np.testing.assert_allclose(fit.popt, np.polyfit(np.arange(30)[~GAP] / 7, Y[~GAP], 1)[::-1])
    np.testing.assert_array_equal(fit.plot()[0].lines[0].get_xdata(), DAYS[~GAP])


@pytest.mark.parametrize("p0", [None, [5, 5], {"b": 1}])
@pytest.mark.parametrize("fixed", [{"b": 3.0}, pd.Series({"b": 3})], ids=["dict", "Series"])
def test_fixed_values(p0, fixed):
    fit = ng.curve_fit(line, T, Y, p0, fixed=fixed)
    assert fit.params == pytest.approx({"a": np.mean(Y - 3 * T), "b": 3})


@pytest.mark.parametrize(
    ("labels", "expected"), [(["low", "high"], 2), (["a", "high"], 2), (["b", "a"], 1), ([7, 8], 2)]
)
def test_a_series_goes_by_name_if_it_can_and_otherwise_by_position(labels, expected):
    assert ng.curve_fit(line, T, Y, pd.Series([1.0, 2], labels), fixed="b").popt[1] == expected


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"p0": pd.Series([1.0, 2], ["b", "c"])}, ValueError, "`p0` has 'c'"),
        ({"fixed": {"b": True}}, TypeError, "`fixed` gives the values"),
        ({"fixed": {"b": 3}, "bounds": (0, 2)}, ValueError, "`fixed` of 'b'"),
        ({"robust": "huber", "loss": "cauchy"}, ValueError, "`robust` and `loss`"),
        ({"robust_scale": 2, "f_scale": 3}, ValueError, "`robust_scale` and `f_scale`"),
        ({"maxfev": 20, "max_nfev": 30}, ValueError, "`maxfev` and `max_nfev`"),
    ],
)
def test_arguments_that_disagree(options, error, words):
    with pytest.raises(error, match=words):
        ng.curve_fit(line, T, Y, **options)


@slow
def test_both_of_scipys_callbacks():
    points, costs = [], []

    def stop(intermediate_result):
        costs.append(intermediate_result.cost)
        raise StopIteration

    fit = ng.curve_fit(summed, T, Y, [1, 1], fixed={"height": 3}, callback=points.append)
    np.testing.assert_array_equal(points[-1], fit.popt)
    with pytest.raises(RuntimeError, match="Stopped by `callback`"):
        ng.curve_fit(summed, T, Y, [1, 1], fixed={"height": 3}, callback=stop)
    np.testing.assert_allclose(costs, [np.sum((summed(T, *points[0], np) - Y) ** 2) / 2])


def test_a_model_that_has_changed_since_its_fit_is_refused():
    fits = [ng.curve_fit(lambda t, a: a * t**power, T, Y) for power in (1, 2)]  # noqa: B023
    for ask in ("confidence_band", "prediction_band", "plot"):
        with pytest.raises(ValueError, match="no longer gives the curve"):
            getattr(fits[0], ask)()
    with pytest.raises(ValueError, match="no longer gives the curve"):
        fits[0].profile_interval("a")
    np.testing.assert_allclose(np.mean(fits[1].confidence_band(), 0), fits[1].popt * T**2)
