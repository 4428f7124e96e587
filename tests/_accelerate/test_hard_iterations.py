"""Iterations on which a safeguard, or the lack of one, is known to go wrong."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.stats
from helpers import eps, status
from iterations import (
    DEATH_NOTICES,
    gaussian_loss,
    gaussian_step,
    plain,
    poisson_mixture,
)
from sklearn.datasets import load_iris

import jax_ngmres as ng

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("start", [1.0, -1.0])
def test_a_decay_to_zero_takes_a_few_calls(start, dtype):
    result = ng.accelerate(lambda x: 0.99 * x, start, stride=1)
    assert result.success and result.num_evals <= 10 and abs(result.params) < 1e-5


def weights_step(weights, densities):
    return weights * jnp.mean(densities / (densities @ weights)[:, None], axis=0)


@pytest.mark.parametrize("stride", [None, 1])
def test_mixture_weights_end_at_the_optimum_and_not_on_a_false_boundary(stride, dtype):
    counts = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=300) + rng.choice([-2.0, 0.0, 1.5], 300)
        densities = scipy.stats.norm.pdf(data[:, None], np.linspace(-5, 5, 10))
        start = rng.dirichlet(np.full(10, 0.5))
        result = ng.accelerate(weights_step, start, args=(densities,), stride=stride)
        weights = np.float64(result.params)
        assert result.success and weights.min() >= 0
        # The problem is convex, and at its optimum no weight would grow.
        assert np.mean(densities / (densities @ weights)[:, None], axis=0).max() < 1 + 1e-3
        counts.append(result.num_evals if stride else result.num_steps)
    assert np.median(counts) < 100


def test_a_tiny_weight_that_should_grow_is_found(x64):
    densities = scipy.stats.norm.pdf(np.linspace(-2, 2, 50)[:, None], [-1.0, 1.0, 1.1])
    result = ng.accelerate(weights_step, np.array([0.5, 0.5, 1e-30]), args=(densities,))
    expected = plain(weights_step, jnp.ones(3) / 3, (densities,), tol=1e-13)[0]
    assert result.success
    np.testing.assert_allclose(result.params, expected, atol=1e-6)


def test_em_without_its_loss_is_not_led_to_the_saddle(dtype):
    step, loss = poisson_mixture(DEATH_NOTICES)
    for seed in range(60):
        result = ng.accelerate(step, np.random.default_rng(seed).random(3) * [1, 6, 6])
        assert result.success and loss(result.params) < 1990  # equal means give 2001.4


MOVES = np.zeros((175, 175))
for up, chance in enumerate([0.0937, 0.4475, 0.4459, 0.0127, 0.0002]):
    np.add.at(MOVES, (np.arange(175), np.minimum(np.arange(175) + up, 174)), chance)


def bus_engines(v, discount, cost):
    """J. Rust, Econometrica 55 (1987)."""
    future = discount * (MOVES.astype(v.dtype) @ v)
    return jnp.logaddexp(future - cost * jnp.arange(175), future[0] - 11.7257)


def by_newton(discount, cost):
    """The value function, and its derivative by the cost."""
    with jax.enable_x64(True):
        v = jnp.zeros(175)
        for _ in range(20):
            by_v, by_cost = jax.jacfwd(bus_engines, (0, 2))(v, discount, cost)
            v += np.linalg.solve(np.eye(175) - by_v, bus_engines(v, discount, cost) - v)
        return np.asarray(v), np.linalg.solve(np.eye(175) - by_v, by_cost)


@pytest.mark.parametrize("discount", [0.99, 0.999, 0.9999])
@pytest.mark.parametrize("stride", [None, 1])
def test_rusts_model_whose_residual_must_grow(stride, discount, dtype):
    def solve(cost):
        result = ng.accelerate(bus_engines, jnp.zeros(175), args=(discount, cost), stride=stride)
        return result.params.mean(), result

    (_, result), slope = jax.value_and_grad(solve, has_aux=True)(0.0024569)
    expected, slopes = by_newton(discount, 0.0024569)
    assert (
        status(result) == "CONVERGED" and (result.num_evals if stride else result.num_steps) < 600
    )
    tolerance = 1e-10 if dtype == "float64" else 1e-5
    np.testing.assert_allclose(result.params, expected, rtol=2 * tolerance / (1 - discount))
    if dtype == "float64":
        np.testing.assert_allclose(slope, slopes.mean(), rtol=1e-5)


def test_a_loss_that_is_not_quite_least_at_the_fixed_point_does_no_harm(x64):
    def step(p, data):
        p = gaussian_step(p, data)
        return {**p, "covs": p["covs"] + 1e-6 * jnp.eye(4)}

    data, calls = load_iris().data, []
    solvers = [
        jax.jit(functools.partial(ng.accelerate, step, loss=f, args=(data,), stride=stride))
        for stride, f in itertools.product((1, None), (None, gaussian_loss))
    ]
    for seed in range(200):  # counts come in whole strides, so the median of a few is coarse
        means = data[np.random.default_rng(seed).choice(150, 4, replace=False)]
        start = {"weights": np.full(4, 0.25), "means": means, "covs": np.stack([np.eye(4)] * 4)}
        runs = [solve(start) for solve in solvers]
        assert all(run.success and "raises" not in run.message for run in runs), seed
        calls.append([run.num_evals for run in runs])
    without, with_loss, *with_strides = np.median(calls, axis=0)
    assert with_loss < 1.1 * without < 70 and with_strides[1] < 1.1 * with_strides[0]


def test_a_loss_with_the_wrong_sign_costs_little_and_is_reported(dtype):
    rates = jnp.array([0.9, 0.99, 0.999])

    def solve(sign, **options):
        return ng.accelerate(
            lambda x, sign: rates * x + (1 - rates),
            jnp.zeros(3),
            loss=lambda x, sign: sign * jnp.sum((x - 1) ** 2),
            args=(sign,),
            **options,
        )

    right, wrong = solve(1.0), solve(-1.0)
    assert wrong.success and wrong.num_evals <= right.num_evals + 5
    assert "raises the loss" in wrong.message and "raises" not in right.message
    assert solve(-1.0, max_steps=4).params[0] > 0.5  # and not the start, which it likes best


def test_an_entry_fixed_at_minus_infinity_is_carried_along(dtype):
    densities = scipy.stats.norm.pdf(np.linspace(-2, 2, 50)[:, None], [-1.0, 0.0, 0.8])

    def step(logs):
        return jnp.log(weights_step(jnp.exp(logs), densities))

    start, seen = jnp.log(jnp.array([0.9, 0, 0.1])), []
    result = ng.accelerate(step, start, callback=lambda progress: seen.append(progress.params[1]))
    assert result.success and set(seen) == {-np.inf}
    expected = plain(weights_step, jnp.exp(start), (densities,), max_calls=500)[0]
    np.testing.assert_allclose(result.params, jnp.log(expected), atol=1e-5)
    first = ng.accelerate(step, start, max_steps=1)
    assert ng.accelerate(step, first.params, state=first.state).success
    assert status(ng.accelerate(lambda x: 1e30 * x - 1, -1e10)) != "CONVERGED"


def bratu(u):
    """h² (−Δu − 6 exp u)."""
    p = jnp.pad(u, 1)
    return 4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] - 6 * jnp.exp(u) / 33**2


def bratu_by_newton():
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (32, 32))
    laplacian, u = 33**2 * scipy.sparse.kronsum(line, line), np.zeros(32**2)
    for _ in range(10):
        jacobian = (laplacian - scipy.sparse.diags(6 * np.exp(u))).tocsc()
        u -= scipy.sparse.linalg.spsolve(jacobian, laplacian @ u - 6 * np.exp(u))
    return u.reshape(32, 32)


def relaxed(u, length):
    return u - length * bratu(u)


@pytest.mark.parametrize("length", [1.0, 3.0, 33.0**2, 1e8, 1e20])
def test_a_step_that_overshoots_however_far(length, dtype):
    result = ng.accelerate(relaxed, jnp.zeros((32, 32)), args=(length,))
    assert status(result) == "CONVERGED" and result.num_evals < 300
    assert ("overshoots" in result.message) == (length > 3) or length == 3
    # The tolerance, times the condition number of about 1000.
    np.testing.assert_allclose(result.params, bratu_by_newton(), atol=max(1e-7, 1e4 * eps(dtype)))
    assert not ng.accelerate(relaxed, jnp.zeros((32, 32)), args=(-length,)).success


def test_an_overshooting_step_meets_its_own_tolerance_resumes_and_has_derivatives(x64):
    def solve(start, **options):
        return ng.accelerate(relaxed, start, args=(33.0**2,), tol=1e-8, **options)

    straight, first = solve(jnp.zeros((32, 32))), solve(jnp.zeros((32, 32)), max_steps=20)
    rest = solve(first.params, state=first.state)
    for result in (straight, rest):
        assert result.success and abs(33**2 * bratu(result.params)).max() <= 1e-8
    assert first.num_evals + rest.num_evals < 1.2 * straight.num_evals
    root = jax.grad(lambda a: ng.accelerate(lambda x: x - 1e6 * (x**3 - a), 1.0).params)
    np.testing.assert_allclose(root(8.0), 1 / 12, rtol=1e-6)
