"""Parameters of any sizes, with default options."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import slow_except, status

import jax_ngmres as ng


class Fit(NamedTuple):
    curve: object  # of NumPy or jax.numpy, the abscissae, and the parameters
    x: np.ndarray
    truth: tuple
    start: tuple


def decay(xp, t, p):
    return p[0] * xp.exp(-t / p[1])


def line(xp, w, p):
    return p[0] * xp.exp(-(((w - p[1]) / p[2]) ** 2) / 2)


def saturation(xp, x, p):
    return p[0] * (1 - xp.exp(-p[1] * x))


def enzyme(xp, s, p):
    return p[0] * s / (p[1] + s)


FITS = {
    "decay": Fit(decay, np.linspace(0, 10, 50), (1e5, 2), (8e4, 3)),
    "larger decay": Fit(decay, np.linspace(0, 10, 50), (1e6, 2), (8e5, 2.5)),
    "line": Fit(line, np.linspace(6553, 6573, 41), (1e-9, 6563, 2), (7e-10, 6564, 3)),
    "faint line": Fit(line, np.linspace(6553, 6573, 41), (1e-15, 6563, 2), (7e-16, 6564, 3)),
    "saturation": Fit(saturation, np.linspace(80, 760, 14), (240, 5.5e-4), (500, 1e-4)),
    "amplitude from 0": Fit(enzyme, np.geomspace(1e-6, 1e-3, 14), (3e-9, 4e-5), (0, 1e-4)),
    "constant from 0": Fit(enzyme, np.geomspace(1e-6, 1e-3, 14), (3e-9, 4e-5), (1e-9, 0)),
}
every_fit = pytest.mark.parametrize("fit", slow_except(["line"], FITS))


def problem(fit, dtype):
    if fit is FITS["faint line"] and dtype == np.float32:
        pytest.skip("near its minimum this loss is below the least float32")
    x, y = fit.x.astype(dtype), fit.curve(np, fit.x, fit.truth).astype(dtype)
    return lambda p: jnp.sum((fit.curve(jnp, x, p) - y) ** 2), np.array(fit.start, dtype)


def digits(dtype):
    """Rounding the data moves the saturation's answer by 30 eps, and evaluating it by as much."""
    return 2e-5 if dtype == np.float32 else 1e-9


@every_fit
def test_minimize_finds_the_truth_from_every_start_nearby(fit, dtype):
    loss, start = problem(fit, dtype)
    spread = np.where(np.abs(start - fit.truth) < 1e-3 * start, 1e-4, 0.1)  # less for a position
    for z in [0, *np.random.default_rng(0).uniform(-1, 1, (40, len(start)))]:
        result = ng.minimize(loss, (start * (1 + spread * z)).astype(dtype))
        assert result.success
        np.testing.assert_allclose(result.params, fit.truth, rtol=digits(dtype))


@pytest.mark.slow
@every_fit
def test_ngmres_finds_the_truth(fit, dtype):
    (loss, start), opt = problem(fit, dtype), ng.ngmres()

    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    params = jax.lax.scan(step, (start, opt.init(start)), length=150)[0][0]
    np.testing.assert_allclose(params, fit.truth, rtol=digits(dtype))


@every_fit
@pytest.mark.parametrize("exact", [True, False], ids=["jac", "differences"])
def test_scipy_method_finds_the_truth(fit, exact):
    def residual(p):
        return fit.curve(np, fit.x, p) - fit.curve(np, fit.x, fit.truth)

    def jac(p):  # by a complex step, which is exact
        return [np.sum(residual(p + 1e-100j * e) ** 2).imag * 1e100 for e in np.eye(len(p))]

    def fun(p):
        return np.sum(residual(p) ** 2)

    with np.errstate(all="ignore"):
        options = {"jac": jac if exact else None, "method": ng.scipy_method}
        result = scipy.optimize.minimize(fun, fit.start, **options)
    assert result.success
    np.testing.assert_allclose(result.x, fit.truth, rtol=1e-9 if exact else 1e-6)


T = np.linspace(0, 4, 40)
CURVES = [
    lambda xp, t, p: p[0] * xp.exp(-p[1] * t) + p[2] + p[3] * t,
    lambda xp, t, p: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
    lambda xp, t, p: p[0] / (1 + xp.exp(3 * p[2] * (p[1] - t))) + p[3],
    lambda xp, t, p: (p[0] + 9 * p[1] * t) / (1 + p[2] * t + p[3] * t**2),
]


def rescaled(params, index, y, units, weight):
    curves = [lambda p, curve=curve: curve(jnp, jnp.array(T.tolist()), p) for curve in CURVES]
    return weight * jnp.sum((jax.lax.switch(index, curves, params / units) - y) ** 2)


@pytest.mark.slow
def test_rescaling_parameters_and_loss_changes_neither_status_nor_answer(dtype):
    rng, widest = np.random.default_rng(0), 7 if dtype == np.float32 else 30
    for index in np.arange(120, dtype="int32") % len(CURVES):
        truth = rng.uniform(1, 2, 4)
        y = (CURVES[index](np, T, truth) + 0.003 * rng.normal(size=T.size)).astype(dtype)
        start = truth * rng.uniform(0.8, 1.25, 4)
        reference = scipy.optimize.least_squares(
            lambda p, i=index, y=y: CURVES[i](np, T, p) - y,
            truth,
            "cs",
            ftol=None,
            gtol=1e-15,
            xtol=1e-15,
        )
        # Rounding the residuals moves the answer by eps times the Jacobian's condition number.
        # SciPy's own answer is good to the square root of float64's eps.
        limit = max(30 * np.finfo(dtype).eps * np.linalg.cond(reference.jac), 1e-6)
        for powers in (np.zeros(5), rng.integers(-widest, widest + 1, 5)):
            units, weight = np.split((10.0**powers).astype(dtype), [4])
            args = index, y, units, weight[0]
            result = ng.minimize(rescaled, (start * units).astype(dtype), args=args)
            assert status(result) == "CONVERGED", powers
            np.testing.assert_allclose(result.params / units, reference.x, rtol=limit)


@pytest.mark.slow
def test_a_networks_weights_share_one_unit():
    """Their sizes vary by chance, so the first step is along the gradient."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(50, 6)), rng.normal(size=50)
    start = [rng.normal(size=(6, 20)) / 3, rng.normal(size=20) / 5]

    def loss(p):
        return jnp.mean((jnp.tanh(x @ p[0]) @ p[1] - y) ** 2)

    moved = ng.minimize(loss, start, max_steps=1, tol=0).params
    step, grad = (
        np.hstack([np.ravel(a) for a in v])
        for v in (jax.tree.map(np.subtract, moved, start), jax.grad(loss)(start))
    )
    assert np.corrcoef(step, grad)[0, 1] < -0.9999


@pytest.mark.slow
def test_a_random_start_in_one_unit_is_not_taken_for_many_units():
    # Here small entries have the steep slopes. Taken for units, they would treble the count.
    problem = ng.problems.get("A", 100)
    for seed in range(10):
        start = np.random.default_rng(seed).random(100)
        assert ng.minimize(problem.loss, start, tol=1e-2).num_evals < 36
