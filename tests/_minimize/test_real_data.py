import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.linear_model import LogisticRegression

import jax_ngmres as ng

DECAY = 1e-3


def logistic(w, x, y):
    logits = x @ w[1:] + w[0]
    return jnp.mean(jnp.logaddexp(0, logits) - y * logits) + DECAY / 2 * w[1:] @ w[1:]


def softmax(p, x, y):
    entropy = optax.softmax_cross_entropy_with_integer_labels(x @ p["w"] + p["b"], y)
    return entropy.mean() + DECAY / 2 * jnp.sum(p["w"] ** 2)


def newton_fit(x, y):
    return LogisticRegression(C=1 / (DECAY * len(x)), solver="newton-cholesky", tol=1e-10).fit(x, y)


@pytest.mark.slow
def test_unscaled_logistic_regression_in_a_tenth_of_scipys_evaluations(x64):
    x, y = load_breast_cancer(return_X_y=True)
    fit = newton_fit(x, y)
    optimum = logistic(np.r_[fit.intercept_, fit.coef_[0]], x, y)
    result = ng.minimize(logistic, jnp.zeros(31), args=(x, y), history=True)
    assert result.success
    assert abs(result.value - optimum) < 1e-10
    ours = int(result.history.num_evals[np.argmax(result.history.value < optimum + 1e-6)])

    value_and_grad = jax.jit(jax.value_and_grad(logistic))
    options = {"ftol": 0, "gtol": 0, "maxfun": 10 * ours}
    theirs = scipy.optimize.minimize(
        value_and_grad, np.zeros(31), (x, y), "L-BFGS-B", jac=True, options=options
    )
    assert theirs.nfev >= 10 * ours
    assert theirs.fun > optimum + 1e-6


@pytest.mark.slow
def test_unscaled_least_squares_with_default_options(dtype):
    """A wine's alcohol from its other measurements, whose sizes run from 0.1 to 1000."""
    table = load_wine().data
    x, y = np.c_[np.ones(len(table)), table[:, 1:]], table[:, 0]
    result = ng.minimize(lambda w: jnp.mean((x @ w - y) ** 2), jnp.zeros(13))
    assert result.success
    fitted, sizes = np.linalg.lstsq(x, y)[0], np.linalg.norm(x, axis=0)
    limit = max(np.finfo(dtype).eps, 1e-11) * 10 * np.linalg.cond(x / sizes) * np.linalg.norm(y)
    np.testing.assert_allclose(sizes * result.params, sizes * fitted, atol=limit)


@pytest.mark.parametrize("scale", [16, 1])
@pytest.mark.slow
def test_softmax_regression_converges_in_float32_with_default_options(scale):
    x, y = load_digits(return_X_y=True)
    x = x / scale
    result = ng.minimize(softmax, {"w": jnp.zeros((64, 10)), "b": jnp.zeros(10)}, args=(x, y))
    assert result.success
    assert result.params["w"].dtype == jnp.float32
    fit = newton_fit(x, y)
    np.testing.assert_allclose(result.params["w"], fit.coef_.T, atol=2e-3)
    optimum = softmax({"w": fit.coef_.T, "b": fit.intercept_}, x, y)
    np.testing.assert_allclose(result.value, optimum, rtol=1e-4)
