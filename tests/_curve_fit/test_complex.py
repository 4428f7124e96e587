"""Complex data, against SciPy's fit of their two parts stacked."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats

import jax_ngmres as ng

slow = pytest.mark.slow
W, START = np.geomspace(0.01, 100, 30), [5.0, 80.0, 0.5]


def impedance(w, series, parallel, tau):
    return series + parallel / (1 + 1j * w * tau)


def in_jax(w, series, parallel, tau):
    return impedance(jnp.asarray(w), series, parallel, tau)


def slopes(w, series, parallel, tau):
    share = 1 / (1 + 1j * w * tau)
    return np.transpose([1 + 0 * w, share, -1j * w * parallel * share**2])


def stacked(z):
    return np.concatenate([z.real, z.imag])


Z = impedance(W, 10, 100, 1) + np.random.default_rng(0).normal(size=(30, 2)) @ [1, 1j]
MATRIX = 0.5 ** abs(np.arange(30)[:, None] - np.arange(30))
SIGMAS = {
    "none": (None, None),
    "by point": (abs(Z), np.tile(abs(Z), 2)),
    "by part": (1 + 3j + 0 * Z, np.repeat([1, 3], 30)),
    "covariance": (MATRIX, scipy.linalg.block_diag(MATRIX, MATRIX)),
}


def scipys(w=W, z=Z, **options):
    def in_parts(function):
        return lambda _, *p: stacked(function(w, *p))

    options |= {"jac": in_parts(slopes), "xtol": 1e-14, "ftol": 1e-14}
    return scipy.optimize.curve_fit(in_parts(impedance), None, stacked(z), START, **options)


@pytest.mark.parametrize("sigma", SIGMAS)
@pytest.mark.parametrize(("f", "jac"), [(impedance, None), (impedance, slopes), (in_jax, None)])
def test_both_parts_are_fitted(f, jac, sigma):
    fit = ng.curve_fit(f, W, Z, START, SIGMAS[sigma][0], jac=jac)
    popt, pcov = scipys(sigma=SIGMAS[sigma][1])
    np.testing.assert_allclose(fit.popt, popt, 1e-7)
    np.testing.assert_allclose(fit.pcov, pcov, 1e-5)
    np.testing.assert_allclose(fit.residuals, Z - impedance(W, *popt), atol=1e-5)
    assert fit.dof == 57


@slow
@pytest.mark.parametrize("sigma", SIGMAS)
def test_under_vmap_with_a_gap(sigma, dtype):
    def fit(z):
        return ng.curve_fit(in_jax, W, z, START, SIGMAS[sigma][0], nan_policy="omit")

    spectra = np.stack([Z, np.where(np.arange(30) == 4, np.nan, Z)])
    fits = jax.jit(jax.vmap(fit))(spectra)
    assert fits.dof.tolist() == [57, 55] and fits.success.all()
    np.testing.assert_allclose(fits.pcov[0], scipys(sigma=SIGMAS[sigma][1])[1], 1e-3)
    bare = fit(spectra[1])
    np.testing.assert_allclose([fits.aic[1], *fits.popt[1]], [bare.aic, *bare.popt], 1e-4)
    np.testing.assert_allclose(fits[1].prediction_band(), bare.prediction_band(), 1e-4)


def test_a_masked_point_loses_both_parts():
    is_kept = np.arange(30) % 7 > 0
    popt, pcov, info, *_ = ng.curve_fit(
        impedance, W, np.ma.array(Z, mask=~is_kept), START, full_output=True
    )
    expected = scipys(W[is_kept], Z[is_kept])
    np.testing.assert_allclose([popt, *pcov], [expected[0], *expected[1]], 1e-5)
    assert info["fvec"].shape == (50,)


def test_each_part_has_its_band_and_is_plotted():
    fit, (popt, pcov) = ng.curve_fit(impedance, W, Z, START), scipys()
    jacobian = stacked(slopes(W, *popt))
    variances, quantile = np.sum(jacobian @ pcov * jacobian, 1), scipy.stats.t.ppf(0.975, 57)
    for (lower, upper), noise in ((fit.confidence_band(), 0), (fit.prediction_band(), 1)):
        expected = quantile * np.sqrt(variances + noise * fit.chi_square / 57)
        np.testing.assert_allclose(stacked(upper - lower) / 2, expected, 1e-5)
    low, high = fit.profile_interval("series")  # in which the model is linear
    assert (high - low) / 2 == pytest.approx(quantile * pcov[0, 0] ** 0.5, rel=1e-2)
    real, _, imaginary, _ = fit.plot()[0].lines
    np.testing.assert_array_equal([real.get_ydata(), imaginary.get_ydata()], [Z.real, Z.imag])


def test_a_robust_loss_acts_on_the_modulus():
    z = Z + 50 * (np.arange(30) == 9) * (1 + 1j)
    fit = ng.curve_fit(impedance, W, z, START, robust="cauchy", robust_scale=2)
    expected = scipy.optimize.least_squares(
        lambda p: abs(impedance(W, *p) - z), fit.popt, loss="cauchy", f_scale=2, ftol=1e-15
    )
    np.testing.assert_allclose(fit.popt, expected.x, 1e-6)
    np.testing.assert_allclose(fit.popt, [10, 100, 1], 0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ydata": Z.real}, "`ydata` is real"),
        ({"sigma": MATRIX + 0j}, "covariance matrix, it must be real"),
        ({"f": lambda w, *p: impedance(w, *p).real, "ydata": Z.real, "sigma": Z}, "must be real"),
    ],
)
def test_errors(options, words):
    with pytest.raises(TypeError, match=words):
        ng.curve_fit(**{"f": impedance, "xdata": W, "ydata": Z, "p0": START} | options)
