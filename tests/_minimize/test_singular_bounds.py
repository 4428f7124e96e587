"""Bounds on which the loss is flat, or has no slope."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import METHODS, Spy, all_finite, eps, slow_except, status
from jax.scipy.stats import binom

import jax_ngmres as ng

T = np.linspace(0, 10, 60)
LOWER, UPPER = np.array([0, 0, 1e-6, -5]), np.array([np.inf, 10, 10, 5])


def peak(p):
    return p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2) / 2) + p[3]


def misfit(p, truth):
    return jnp.sum((peak(p) - peak(truth)) ** 2)


@pytest.mark.parametrize(
    "method", slow_except(["fused"], {name: METHODS[name] for name in ("fused", "dense", "lbfgs")})
)
def test_a_width_does_not_leap_to_a_bound_where_the_loss_is_flat(method, x64):
    shapes = itertools.product((1, 10, 100), (4.9, 5), (0.15, 0.3, 0.5), (0.7, 1, 2), (0, 5))
    for height, centre, width, first_width, room in shapes:
        truth, start = np.array([[height, 5, width, 0], [height, centre, first_width, 0]])
        bounds = np.append(LOWER[:3], -room), np.append(UPPER[:3], room)
        result = ng.minimize(misfit, start, args=(truth,), bounds=bounds, method=method)
        assert result.success
        np.testing.assert_allclose(result.params, truth, atol=1e-6 * height)


@pytest.mark.slow
def test_from_far_starts_a_success_is_never_on_the_plateau(dtype):
    rng = np.random.default_rng(0)
    for _ in range(200):
        truth = np.array([10 ** rng.uniform(-1, 2), rng.uniform(4, 6), rng.uniform(0.2, 0.6), 0])
        start = truth * [rng.uniform(0.5, 2), rng.uniform(0.95, 1.05), rng.uniform(1, 6), 0]
        truth, start = truth.astype(dtype), start.astype(dtype)
        result = ng.minimize(misfit, start, args=(truth,), bounds=(LOWER, UPPER))
        assert result.success
        np.testing.assert_allclose(result.params, truth, atol=truth[0] * eps(dtype) ** 0.5)


def binomial(p):
    return -jnp.sum(binom.logpmf(np.array([3, 0, 7, 2]), np.array([10, 20, 30, 5]), p))


def normal(p):
    variance = jnp.sqrt(p[1]) ** 2 + 0.25
    return jnp.sum(jnp.log(variance) + (np.array([1, 1.2, 0.8, 1.1]) - p[0]) ** 2 / variance) / 2


# The loss, its start, its bounds and its minimiser.
UNDEFINED = {
    "binomial": (binomial, [0.5] * 4, ([0] * 4, [1] * 4), [0.3, 0, 7 / 30, 0.4]),
    "upper": (lambda q: binomial(1 - q), [0.5] * 4, ([0] * 4, [1] * 4), [0.7, 1, 23 / 30, 0.6]),
    "variance": (normal, [0, 1], ([-np.inf, 0], [np.inf] * 2), [1.025, 0]),
    "pulls inward": (lambda p: (jnp.sqrt(p[0]) ** 2 - 2) ** 2, [0], ([0], [9]), [2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", UNDEFINED.values(), ids=UNDEFINED)
def test_a_slope_that_is_nan_on_a_bound_is_taken_from_inside(case, dtype):
    loss, start, (lower, upper), answer = case[0], *(np.array(part, dtype) for part in case[1:])
    spy = Spy(loss)
    for first in (start, answer):
        result = ng.minimize(spy, first, bounds=(lower, upper))
        seen = np.array([x for x, _ in spy.take()])
        assert status(result) == "CONVERGED" and len(seen) == result.num_evals < 60
        assert np.all((lower <= seen) & (seen <= upper)) and all_finite(result.state)
        np.testing.assert_allclose(result.params, answer, rtol=eps(dtype) ** 0.5, atol=0)
    for max_evals in range(1, 6):
        result = ng.minimize(spy, answer, bounds=(lower, upper), max_evals=max_evals)
        assert len(spy.take()) == result.num_evals <= max_evals


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binomial", "variance"])
def test_so_it_is_by_ngmres_and_scipy_method(name, x64):
    loss, start, bounds, answer = UNDEFINED[name]
    start, bounds = np.array(start, float), tuple(np.array(bounds, float))
    opt, value_and_grad = ng.ngmres(bounds=bounds), jax.jit(jax.value_and_grad(loss))

    def step(carry, _):
        params, state = carry
        value, grad = value_and_grad(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (start, opt.init(start)), length=30)
    np.testing.assert_allclose(params, answer, rtol=1e-7)
    options = {"jac": True, "bounds": scipy.optimize.Bounds(*bounds), "method": ng.scipy_method}
    result = scipy.optimize.minimize(value_and_grad, start, **options)
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-7)
