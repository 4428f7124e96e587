"""JAX's rules give NaN for the slope of 0ᵖ or √(0·p). An error must not become 0 for that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jax_ngmres as ng

T = np.linspace(0, 5, 20)
MODELS = {
    "stretched": (lambda xp, t, a, tau, b: a * xp.exp(-((t / tau) ** b)), [3, 2, 0.7]),
    "diffusion": (lambda xp, t, a, d: a + xp.sqrt(d * t), [1, 2]),
    "Hill": (lambda xp, t, top, half, n: top / (1 + (t / half) ** n), [2, 1.5, 0.8]),
}


def problem(name):
    model, truth = MODELS[name]
    y = model(np, T, *truth) + 0.02 * np.sin(50 * T)
    fit = scipy.optimize.curve_fit(lambda *a: model(np, *a), T, y, truth, ftol=1e-14, xtol=1e-14)
    return lambda *a: model(jnp, *a), y, fit[0], np.sqrt(np.diag(fit[1]))


@pytest.mark.parametrize("name", MODELS)
def test_a_bare_curve_fit(name):
    model, y, popt, errors = problem(name)
    fit = ng.curve_fit(model, T, y, np.ones(len(popt)))
    assert fit.dof == 20 - len(popt)
    np.testing.assert_allclose(list(fit.stderr.values()), errors, rtol=1e-4)
    assert np.all(np.diff(fit.confidence_band(), axis=0) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_under_jit_and_for_a_derived_curve(name, dtype):
    model, y, popt, errors = problem(name)

    @jax.jit
    def fitted(t, y):
        fit = ng.curve_fit(model, t, y, np.ones(len(popt)))
        return list(fit.stderr.values()), fit.propagate(lambda p: model(t, *p.values())).stderr

    stderr, band = fitted(T, y)
    np.testing.assert_allclose(stderr, errors, rtol=1e-3)
    np.testing.assert_allclose(band[0], errors[0], rtol=1e-3)  # there the curve is the first entry


def test_what_cannot_be_found_is_nan():
    errors = ng.uncertainty(
        jnp.ones(2), neg_log_likelihood=lambda p: jnp.sum(jnp.sqrt(0 * p) + p**2)
    )
    assert np.isnan(errors.stderr).all() and "could not be found" in str(errors)
    errors = ng.uncertainty(jnp.ones(2), residuals=lambda p: jnp.log(p[0] * T - p[1]))
    assert np.isnan(errors.stderr).all()
