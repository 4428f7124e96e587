"""Implicit derivatives, against closed forms and finite differences."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import A, B, ridge
from sklearn.datasets import load_breast_cancer

import jax_ngmres as ng


def ridge_solution(decay, b=B):
    a = jnp.asarray(A, float)
    return jnp.linalg.solve(a.T @ a + decay * jnp.eye(4), a.T @ b)


def contraction(x, rate):
    return rate * jnp.tanh(A[:4] @ x / 3) + 1


def iterated(rate):
    return jax.lax.scan(lambda x, _: (contraction(x, rate), None), jnp.zeros(4), length=300)[0]


def test_derivatives_of_minimize_equal_the_closed_form(dtype):
    def solved(decay, b):
        def loss(w, decay):  # `b` is closed over, `decay` comes through `args`
            return ridge(w, decay, b), w @ w

        result = ng.minimize(loss, jnp.zeros(4), args=(decay,), has_aux=True)
        return result.params, result.value, result.aux

    def exact(decay, b):
        w = ridge_solution(decay, b)
        return w, ridge(w, decay, b), w @ w

    point = jnp.asarray(0.7), jnp.asarray(B, dtype)
    expected = jax.jit(jax.jacfwd(exact, (0, 1)))(*point)
    for jacobian in (jax.jacrev, jax.jacfwd)[: 1 + (dtype == np.float64)]:
        found = jax.jit(jacobian(solved, (0, 1)))(*point)
        chex.assert_trees_all_close(found, expected, atol=1e-5 if dtype == np.float32 else 1e-9)


@pytest.mark.slow
def test_second_derivatives_and_finite_differences_on_a_nonlinear_loss(x64):
    @jax.jit
    def least(c):
        return ng.minimize(lambda x: jnp.sum(jnp.cosh(A @ x - c * B)), jnp.zeros(4)).value

    h, values = 1e-3, [least(np.float64(1 + k * 1e-3)) for k in (-1, 0, 1)]
    slope, curvature = jax.jit(lambda c: jax.jvp(jax.grad(least), (c,), (jnp.ones_like(c),)))(
        np.float64(1)
    )
    np.testing.assert_allclose(slope, (values[2] - values[0]) / (2 * h), rtol=1e-5)
    np.testing.assert_allclose(curvature, (values[2] - 2 * values[1] + values[0]) / h**2, rtol=1e-5)


@pytest.mark.slow
def test_derivatives_of_accelerate_equal_the_unrolled_iterations(dtype):
    def solved(rate):
        return ng.accelerate(lambda x: contraction(x, rate), jnp.zeros(4)).params

    expected = jax.jacfwd(iterated)(0.9)
    for jacobian in (jax.jacrev, jax.jacfwd)[: 1 + (dtype == np.float64)]:
        found = jax.jit(jacobian(solved))(0.9)
        np.testing.assert_allclose(found, expected, atol=1e-4 if dtype == np.float32 else 1e-8)


@pytest.mark.slow
def test_derivatives_of_accelerates_value_and_of_a_cp_fit(x64):
    def value(decay):
        def step(w, decay):
            return w - 0.03 * jax.grad(ridge)(w, decay)

        return ng.accelerate(step, jnp.zeros(4), loss=ridge, args=(decay,)).value

    np.testing.assert_allclose(jax.grad(value)(0.7), np.sum(ridge_solution(0.7) ** 2) / 2, 1e-7)

    # The best rank-1 weight is the spectral norm, whose gradient is the unit component.
    def weight(tensor):
        fit = ng.cp.decompose(tensor, 1)
        return fit.weights[0], fit.to_tensor() / fit.weights[0]

    grad, component = jax.jit(jax.grad(weight, has_aux=True))(
        np.random.default_rng(0).random((3, 4, 2))
    )
    np.testing.assert_allclose(grad, component, atol=1e-7)


@pytest.mark.slow
def test_a_derivative_that_cannot_be_trusted_is_nan():
    @jax.jit
    @jax.grad
    def slope(c, max_steps):
        def loss(x):
            return jnp.sum(jnp.cosh(x) * jnp.array([1, 9]) - c * x)

        return ng.minimize(loss, jnp.zeros(2), max_steps=max_steps).params[0]

    np.testing.assert_allclose(slope(1.0, 99), 0.5**0.5, rtol=1e-4)
    assert np.isnan(slope(1.0, 1))  # not converged
    assert np.isnan(jax.grad(lambda c: ng.accelerate(lambda x: x + c, 1.0).params)(0.0))


@pytest.mark.slow
def test_a_singular_hessian_gives_nan_after_a_solve_that_converged(dtype):
    def first_entry(c):
        # Only the sum is determined, so the first entry is no function of c.
        result = ng.minimize(lambda x: jnp.cosh(x[0] + x[1] - c), jnp.array([3.0, -1.0]))
        return result.params[0], result

    slope, result = jax.jit(jax.grad(first_entry, has_aux=True))(0.5)
    assert result.success
    assert result.num_steps > 2
    assert np.isnan(slope)


def jacobians(function, point):
    return jax.jit(lambda c: (jax.jacfwd(function)(c), jax.jacrev(function)(c)))(point)


@pytest.mark.slow
def test_unscaled_least_squares_entry_by_entry(dtype):
    x, y = load_breast_cancer(return_X_y=True)
    x, expected = x[:, :5], np.linalg.lstsq(x[:, :5], y)[0]

    def fit(c):
        return ng.minimize(lambda w: jnp.mean((x @ w - c * y) ** 2), jnp.zeros(5)).params

    for found in jacobians(fit, 1.0):
        # With its columns at unit norm, the Hessian's condition number is 4e4.
        np.testing.assert_allclose(found, expected, rtol=4e4 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("method", [ng.methods.Fused(), ng.methods.NCG()], ids=["fused", "ncg"])
def test_a_solve_that_starts_at_its_answer_has_learned_no_units(dtype, method):
    units = 10.0 ** np.array([-8, 0, 6, -3])

    def fit(decay):
        start = jax.lax.stop_gradient(ridge_solution(decay)) * units
        return ng.minimize(lambda p: ridge(p / units, decay), start, method=method).params / units

    for found in jacobians(fit, 0.7):
        expected = jax.jacfwd(ridge_solution)(0.7)
        np.testing.assert_allclose(found, expected, atol=1e-5 if dtype == np.float32 else 1e-9)


@pytest.mark.slow
def test_an_underdetermined_fit_has_a_derivative_only_where_it_is_determined(dtype):
    def fit(c):
        def loss(w):
            return jnp.sum((A[:3] @ w[:4] - c * B[:3]) ** 2) + (w[4] - 2 * c) ** 2

        w = ng.minimize(loss, jnp.ones(5)).params
        return jnp.append(w, A[0] @ w[:4])

    forward, reverse = jacobians(fit, 1.0)
    np.testing.assert_allclose(forward[:5], [np.nan] * 4 + [2], rtol=1e-4)
    np.testing.assert_allclose(reverse, [np.nan] * 4 + [2, B[0]], rtol=1e-4)


@pytest.mark.slow
def test_a_fixed_point_in_any_units_or_with_an_entry_at_zero(dtype):
    def solved(c, units, weight):
        def step(x):
            y = x / units
            return units * jnp.append(
                A[:4] @ y[:4] / 4 + c * B[:4].astype(dtype), y[4] / 2 + weight * c + c - 1
            )

        return ng.accelerate(step, units).params / units

    expected = np.linalg.solve(np.eye(4) - A[:4] / 4, B[:4])
    both = jax.jit(lambda *a: (jax.jacfwd(solved)(*a), jax.jacrev(solved)(*a)))
    for units, weight in ((10.0 ** np.array([-9, -4, 0, 3, 6]), 1.0), (np.ones(5), 0.0)):
        for found in both(1.0, units, weight):
            rtol = 1e-4 if dtype == np.float32 else 1e-9
            np.testing.assert_allclose(found, [*expected, 2 * weight + 2], rtol=rtol)


@pytest.mark.slow
def test_a_slowly_mixing_chain_needs_a_long_basis(x64):
    chain = 0.995 * np.roll(np.eye(120), 1, axis=1)
    rewards = np.random.default_rng(0).random(120)

    def values(c):
        start = np.linalg.solve(np.eye(120) - chain, rewards)
        return ng.accelerate(lambda v: chain @ v + c * rewards, start).params

    for found in jacobians(lambda c: values(c)[:3], 1.0):
        np.testing.assert_allclose(
            found, np.linalg.solve(np.eye(120) - chain, rewards)[:3], rtol=1e-9
        )


def test_nothing_of_the_derivative_is_compiled_unless_asked_for():
    def solve(decay):
        return ng.minimize(ridge, jnp.zeros(4), args=(decay,)).params[0]

    assert "linear_solve" not in str(jax.make_jaxpr(solve)(1.0))
    assert "linear_solve" in str(jax.make_jaxpr(jax.grad(solve))(1.0))
