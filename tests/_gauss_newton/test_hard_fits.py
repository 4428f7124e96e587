"""Fits and systems that rounding, poles, noise or undefined derivatives make hard."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import eps, status

import jax_ngmres as ng

pytestmark = pytest.mark.slow


def noise(n):
    return np.sin(np.arange(n) ** 2.0)


def test_a_line_far_from_the_origin_is_not_flat():
    k = np.arange(24)
    x, y = np.float32(1.7e9 + 128 * k), np.float32(5 + k / 2 + 0.1 * noise(24))
    result = ng.least_squares(lambda p: p[0] + p[1] * x - y, jnp.ones(2))
    assert not result.success or abs(result.params[1] - 1 / 256) < 1e-4
    assert result.success or "float64" in result.message


def test_a_period_far_from_the_origin():
    t = 55000 + np.arange(50) / 2
    y = np.sin(2 * np.pi * t / 3.1) + 0.05 * noise(50)
    result = ng.least_squares(
        lambda p: p[0] * jnp.sin(2 * np.pi * np.float32(t) / p[1] + p[2]) - y,
        jnp.array([1, 3.13, 0]),
    )
    assert not result.success or (abs(result.params[1] - 3.098) < 3e-3 and result.value < 0.035)


def test_an_entry_whose_step_is_under_an_ulp_holds_up_no_other():
    f = np.linspace(6.2e9 - 1.5e6, 6.2e9 + 1.5e6, 201)

    def model(p, f):
        q = 1 / (1 / p[1] + 1 / p[2])
        u = 2 * q * (f - p[0]) / p[0]
        g = q / p[2] / (1 + u**2)
        return 1 - g, g * u

    y = np.array(model([6.2e9, 1e6, 2e4], f)) + 0.004 * noise(402).reshape(2, 201)
    result = ng.least_squares(
        lambda p: jnp.array(model(p, np.float32(f))) - y, jnp.array([6.2e9, 1e7, 2e4])
    )
    expected = scipy.optimize.least_squares(
        lambda p: (model(p, f) - y).ravel(), [6.2e9, 1e6, 2e4], x_scale=[1e3, 1e5, 1e2]
    )
    assert result.success
    np.testing.assert_allclose(result.params, expected.x, rtol=5e-3)


def test_terms_that_cancel_at_the_start():
    a = 14000 * np.array([0, -1, 1, -1, 1, 0, -1, 1], "float32")
    b = 9000 * np.array([0, 1, -1, -1, 1, 0, -1, 1], "float32")
    design, y = np.c_[a**0, a, b, a**2, b**2], np.float32(1 + noise(8))
    least = np.sum((design @ np.linalg.lstsq(design.astype(float), y)[0] - y) ** 2) / 2
    # The path depends on rounding, so it is taken from many starts that are a few ulps apart.
    starts = np.float32(1 + 1e-6 * noise(1000).reshape(200, 5))
    starts[0] = 1
    for start in starts:
        result = ng.least_squares(lambda p: design @ p - y, start)
        assert result.success
        np.testing.assert_allclose(result.value, least, rtol=1e-3)


def test_a_root_far_below_the_start(dtype):
    result = ng.root(lambda x: jnp.log(x) + 40, 1.0)
    assert result.success
    np.testing.assert_allclose(result.params, np.exp(-40), rtol=100 * eps(dtype))


@pytest.mark.parametrize("solver", [ng.root, ng.least_squares])
def test_a_pole_is_no_root(solver, dtype):
    result = solver(lambda x: jnp.tan(x) - x, 1.5 * np.pi)
    assert not result.success or result.value < 1e-6


def test_derivatives_that_are_undefined_in_one_row(dtype):
    t = np.linspace(0, 10, 30, dtype=dtype)

    def curves(p):
        return p[0] * jnp.exp(-((t / p[1]) ** p[2])), p[3] / (1 + (p[4] / t) ** p[5])

    truth = np.array([2, 3, 0.6, 2, 3, 1.5], dtype)
    y = jnp.array(curves(jnp.array(truth)))
    result = ng.least_squares(lambda p: jnp.array(curves(p)) - y, jnp.ones(6))
    assert result.success
    np.testing.assert_allclose(result.params, truth, rtol=1e3 * eps(dtype))


def test_noise_from_an_adaptive_integrator(x64):
    t, truth = np.linspace(0, 15, 200), np.array([1.1, 0.4, 0.1, 0.4])

    def populations(p):
        term = diffrax.ODETerm(
            lambda _, y, p: y * jnp.array([p[0] - p[1] * y[1], p[2] * y[0] - p[3]])
        )
        return diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0, 15, 0.1, jnp.array([10.0, 5]), p),
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(rtol=1e-3, atol=1e-6),
            adjoint=diffrax.ForwardMode(),
        ).ys

    clean = populations(truth)
    fit = jax.jit(lambda y: ng.least_squares(lambda p: populations(p) - y, 1.05 * truth))
    results = [fit(clean + 0.3 * e) for e in np.random.default_rng(0).normal(size=(6, 200, 2))]
    assert all(result.success for result in results)
    assert np.median([result.num_evals for result in results]) <= 15
    np.testing.assert_allclose([result.params for result in results], [truth] * 6, rtol=0.03)


@pytest.mark.parametrize("robust", ["cauchy", "soft_l1"])
def test_an_outlier_whose_square_overflows(robust):
    t = np.linspace(0, 1, 30, dtype="float32")
    y = np.float32(1 + 2 * t + 0.02 * noise(30))
    spoilt = np.where(np.arange(30) == 7, np.float32(1e20), y)
    result = ng.least_squares(
        lambda p: p[0] + p[1] * t - spoilt, jnp.zeros(2), robust=robust, robust_scale=0.1
    )
    assert result.success
    np.testing.assert_allclose(result.params, np.polyfit(t, y, 1)[::-1], atol=0.01)


def test_a_bad_start_names_the_residual():
    def residuals(p, y):
        return {"prior": p, "data": jnp.sqrt(p[0]) * jnp.ones(4) - y}

    with pytest.raises(ValueError, match=r"value of `residuals\(...\)\['data'\]\[2\]` is not"):
        ng.least_squares(residuals, jnp.ones(2), args=(np.array([1, 1, np.nan, 1]),))
    with pytest.raises(ValueError, match=r"derivative of .*\['data'\]\[0\]`, and of 3 more"):
        ng.least_squares(residuals, jnp.zeros(2), args=(np.ones(4),))


@pytest.mark.parametrize(
    ("solver", "function", "start", "options", "expected"),
    [
        (ng.root, lambda x: x**2 + 1, 2.0, {}, "STALLED"),
        (ng.least_squares, lambda x: jnp.where(x < 2, x - 5, jnp.nan), 1.0, {}, "STALLED"),
        (ng.root, lambda x: 1 / x, 1.0, {}, "DIVERGED"),
        (ng.root, lambda x: x**2 - 2, 1.0, {"tol": 0}, "PRECISION_LIMIT"),
        (ng.root, lambda x: x**2 - 2, 9.0, {"max_steps": 1}, "MAX_STEPS"),
        (ng.root, lambda x: x**2 - 2, 9.0, {"max_evals": 2}, "MAX_EVALS"),
        (ng.root, lambda x: x**2 - 2, 9.0, {"callback": lambda _: True}, "STOPPED"),
        (ng.root, jnp.log, -1.0, {}, "NON_FINITE"),
    ],
)
def test_each_failure_has_its_status(solver, function, start, options, expected):
    assert status(jax.jit(lambda x: solver(function, x, **options))(start)) == expected
