"""Losses that mislead optimizers. Every method must give the right answer or admit failure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import METHODS, Spy, all_finite, eps, every_method, rosenbrock, slow_except, status
from jax import lax

import jax_ngmres as ng
from jax_ngmres.methods import LBFGS, Classic, Fused


@jax.custom_vjp
def wrong_sign(x):
    return jnp.sum(x**2)


wrong_sign.defvjp(lambda x: (jnp.sum(x**2), x), lambda x, cotangent: (-2 * cotangent * x,))

N = 50
_i = np.arange(1, N + 1, dtype=np.float32)
LOSSES = {
    "data": lambda x, c: jnp.sum((x - c) ** 2),
    "infinite": lambda x, c: jnp.sum(x**2) + jnp.inf,
    "norm": lambda x, c: jnp.sqrt(jnp.sum(x**2)),
    "offset": lambda x, c: (x[0] - 2) ** 2 + c,
    "lifted": lambda x, c: c + jnp.sum(_i[:10] * (x[:10] - 1) ** 2) / 2,
    "sixth": lambda x, c: jnp.sum((x[:5] - 1) ** 6),
    "quartic": lambda x, c: jnp.sum(_i * (x - 1) ** 4),
    "scaled": lambda x, c: c * (x[0] ** 2 + 30 * x[1] ** 2),
    "shifted": lambda x, c: c * ((x[0] - 2) ** 2 + 30 * (x[1] - 3) ** 2),
    "rosenbrock": lambda x, c: rosenbrock(x[:2]) + c,
    "barrier": lambda x, c: 50 * x[0] - jnp.log(x[0]),
    "kinks": lambda x, c: abs(x[0] - 1) + 3 * abs(x[1] + 2),
    "rounded kinks": lambda x, c: jnp.hypot(x[0] - 1, 0.1) + 3 * jnp.hypot(x[1] + 2, 0.1),
    "slanted kink": lambda x, c: 10 * abs(x[0] - x[1]) + (x[0] + x[1] - 9) ** 2,
    "wrong sign": lambda x, c: wrong_sign(x),
    "double well": lambda x, c: x[0] ** 4 / 4 - x[0] ** 2 / 2,
    "linear": lambda x, c: x[0] + x[1] ** 2,
    "concave": lambda x, c: -(x[0] ** 2),
    "exponential": lambda x, c: -jnp.exp(x[0]),
    "logarithm": lambda x, c: -jnp.log(x[0]),
    "pole": lambda x, c: jnp.log(x[0]),
}


def any_loss(x, index, c):
    """One loss for all cases, so that each method compiles once."""
    return lax.switch(index, list(LOSSES.values()), x, c)


def solve(method, name, start, c=0.0, **options):
    x = np.ones(N)
    x[: len(start)] = start
    args = jnp.int32(list(LOSSES).index(name)), jnp.asarray(c, float)
    return ng.minimize(any_loss, x, args=args, method=method, **options)


def is_paper_sd(method):
    """Its step of at most 1e-4 is in absolute units, so on some cases it can only be truthful."""
    return method == METHODS["sd"]


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_start_that_is_not_finite_is_returned_at_once(method, tol, dtype):
    for name, c in (("data", np.nan), ("infinite", 0), ("norm", 0)):
        result = solve(method, name, np.zeros(N), c, tol=tol)
        assert (status(result), result.num_steps, result.num_evals) == ("NON_FINITE", 0, 1)
        np.testing.assert_array_equal(result.params, 0)


@every_method
def test_added_constants_change_nothing(method, dtype):
    for c in (-9, 0, 1e-9, 1, -1e4, 1e6):
        result = solve(method, "offset", [5], c)
        assert result.success
        np.testing.assert_allclose(result.params[0], 2, rtol=max(8 * eps(dtype), 1e-9))


@every_method
@pytest.mark.exact
def test_a_start_at_the_minimiser_takes_no_step(method, dtype):
    exact = solve(method, "rosenbrock", [1, 1])
    assert (status(exact), exact.num_steps) == ("CONVERGED", 0) and (exact.params == 1).all()
    assert exact.num_evals <= 1 + 3 * 2  # two products for each start of the search for a way down
    rounded = solve(method, "barrier", [0.02 * (1 + eps(dtype))])
    assert (status(rounded), rounded.num_steps) == ("CONVERGED", 0)


@every_method
def test_gradients_inform_when_values_do_not(method, dtype):
    result = solve(method, "lifted", np.zeros(10), 0.1 / eps(dtype))
    assert result.success
    assert result.num_steps < (30 if method == Fused() else 150)
    np.testing.assert_allclose(result.params, 1, atol=max(100 * eps(dtype), 1e-8))


@every_method
def test_each_tolerance_is_met_on_a_flat_minimum(method, dtype):
    for tol in (1e-3, 1e-6, 1e-9):
        result = solve(method, "sixth", [0, -1, 3, 0.5, 2.5], tol=tol)
        assert result.success or (is_paper_sd(method) and tol < 1e-6)
        assert result.success == (6 * abs(np.float64(result.params) - 1).max() ** 5 <= tol)


@every_method
def test_the_losses_units_change_nothing(method, dtype):
    results = [solve(method, "scaled", [1, 1], s) for s in (1, 1e-8, 1e8)]
    for result in results:
        assert result.success == (abs(result.params[:2]).max() < 1e-6)
    # The step of "sd" is lost in rounding where the gradient is 1e-8.
    assert all(result.success for result in results[:: 1 + is_paper_sd(method)])
    if not is_paper_sd(method):
        # A power of four changes no rounding, even under a root, so the last digits are the same.
        work = [int(solve(method, "shifted", [1, 1], 2.0**k).num_evals) for k in (0, -28, 28)]
        assert max(work) == min(work)
        work = [
            int(solve(method, "scaled", [1, 1], s, tol=1e-3 * s).num_evals) for s in (1, 1e-8, 1e8)
        ]
        assert max(work) <= 1.5 * min(work)


@every_method
def test_a_steep_start_is_no_excuse(method, dtype):
    for start in ([1e3, 1e3], [-1e3, 500], [1e4, 1e4], [100, 100], [1e6, 1e6]):
        result = solve(method, "rosenbrock", start)
        assert result.success == (abs(result.params - 1).max() < 1e-3), start
        # These two can follow the valley, for as long as the dtype resolves its floor.
        if method in (Fused(), LBFGS()) and abs(start[0]) <= (1e4 if dtype == np.float64 else 100):
            assert result.success, start


@every_method
def test_trials_outside_the_domain(method, dtype):
    result = solve(method, "barrier", [1])
    assert result.success
    np.testing.assert_allclose(result.params[0], 0.02, rtol=1e-5)


@every_method
def test_kinks_give_no_false_success(method, dtype):
    for name, start in (("kinks", [0, 0]), ("slanted kink", [0, 3])):
        result = solve(method, name, start)
        assert result.value < LOSSES[name](jnp.asarray(start, float), 0)
        # Both minima are 0, on a kink, where no gradient is small unless by landing exactly.
        assert status(result) in ("STALLED", "MAX_STEPS") or result.value < 1e-5
    smoothed = solve(method, "rounded kinks", [0, 0], max_steps=100_000)
    assert smoothed.success
    np.testing.assert_allclose(smoothed.params[:2], [1, -2], atol=1e-5)


@pytest.mark.parametrize("method", [Fused(), Classic()])
@pytest.mark.slow
def test_kinks_give_the_best_point_seen(method):
    spy = Spy(LOSSES["kinks"])
    result = ng.minimize(spy, jnp.zeros(2), args=(0,), method=method, tol=1e-3, max_steps=200)
    assert not result.success
    assert result.value <= min(value for _, value in spy.take()) + 1e-6


@every_method
def test_a_loss_unbounded_below(method, dtype):
    for name in ("linear", "concave", "exponential", "logarithm", "pole"):
        result = solve(method, name, [1])
        assert not result.success, name
        assert "unbounded" in result.message, name
        assert all_finite((result.params, result.value, result.grad))


@every_method
@pytest.mark.exact
def test_a_gradient_of_the_wrong_sign(method, dtype):
    result = solve(method, "wrong sign", [1])
    assert not result.success
    assert "custom_vjp" in result.message
    np.testing.assert_array_equal(result.params, 1)


@every_method
def test_a_maximum_nearby_does_not_attract(method, dtype):
    result = solve(method, "double well", [0.1], max_steps=10_000)
    assert result.success
    np.testing.assert_allclose(abs(result.params[0]), 1, rtol=1e-5)


@pytest.mark.parametrize(
    "method", slow_except(["fused"], {n: METHODS[n] for n in ("fused", "sdls", "lbfgs", "ncg")})
)
def test_starts_a_few_ulps_apart_all_converge(method, dtype):
    for ulps in range(6):
        result = solve(method, "quartic", np.full(N, 0.3 * (1 + ulps * eps(dtype))), tol=1e-8)
        assert result.success
        assert result.num_steps <= 100


@pytest.mark.parametrize("method", [Fused(1), LBFGS(1), Classic(window=1), Fused(), Classic()])
@pytest.mark.slow
def test_a_window_of_one_or_larger_than_the_problem(method):
    result = ng.minimize(LOSSES["scaled"], jnp.ones(2), args=(1,), method=method, tol=1e-4)
    assert result.success
    np.testing.assert_allclose(result.params, 0, atol=1e-4)


@pytest.mark.parametrize("name", "ABCDEFG")
@pytest.mark.slow
def test_default_options_reach_the_accuracy_of_float32(name):
    problem = ng.problems.get(name, 100)
    result = ng.minimize(problem.loss, problem.start().astype("float32"))
    assert result.success
    assert result.num_evals < 250
    assert abs(result.value - problem.f_star) < 1e-6
