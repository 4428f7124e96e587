"""Derivatives as a model uses them: in batches, with failed lanes, and from solves cut short."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy, status
from scipy.sparse.linalg import gmres

import jax_ngmres as ng

# Each finds 1/a from a positive start, and fails from a negative one.
RECIPROCALS = {
    "minimize": lambda a, x, **options: ng.minimize(lambda x: a * x - jnp.log(x), x, **options),
    "bounded": lambda a, x, **options: ng.minimize(
        lambda x: a * x - jnp.log(x), x, bounds=(-5, 5), **options
    ),
    "least_squares": lambda a, x, **options: ng.least_squares(
        lambda x: jnp.log(a * x), x, **options
    ),
    "root": lambda a, x, **options: ng.root(lambda x: jnp.log(a * x), x, **options),
    "accelerate": lambda a, x, **options: ng.accelerate(lambda x: jnp.sqrt(x / a), x, **options),
}


@pytest.mark.slow
@pytest.mark.parametrize("solve", RECIPROCALS.values(), ids=RECIPROCALS)
def test_a_failed_lane_spoils_the_gradient_only_if_it_is_used(solve):
    @jax.jit
    @jax.grad
    def slope(a, lane):
        results = jax.vmap(lambda start: solve(a, start))(jnp.array([1.0, -1.0]))
        best = jnp.argmin(jnp.where(results.success, results.value, jnp.inf))
        return results.params[jnp.where(lane < 0, best, lane)]

    np.testing.assert_allclose(slope(2.0, -1), -0.25, rtol=1e-4)
    assert np.isnan(slope(2.0, 1))


@pytest.mark.slow
@pytest.mark.parametrize("solve", RECIPROCALS.values(), ids=RECIPROCALS)
def test_a_discarded_solve_with_its_own_data_has_a_gradient_of_zero(solve):
    def total(a):
        results = jax.vmap(lambda a: solve(a, 1.0))(a)
        return jnp.sum(jnp.where(results.success, results.params, 0))

    found = jax.jit(jax.grad(total))(jnp.array([2.0, jnp.nan, 4.0]))
    np.testing.assert_allclose(found, [-1 / 4, 0, -1 / 16], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solve", RECIPROCALS.values(), ids=RECIPROCALS)
def test_a_solve_that_is_cut_short_has_only_an_approximate_derivative(solve):
    def answer(a, derivatives):
        result = solve(a, 0.6, max_steps=1, derivatives=derivatives)
        return result.params, result

    gradient = jax.jit(jax.grad(answer, has_aux=True), static_argnums=1)
    (checked, result), (approximate, _) = gradient(2.0, "checked"), gradient(2.0, "approximate")
    assert status(result) == "MAX_STEPS" and np.isnan(checked)
    np.testing.assert_allclose(approximate, -0.25, rtol=0.5)


def layer(width):
    rng = np.random.default_rng(0)
    weights, x, cotangent = rng.normal(size=(width, width)), *rng.normal(size=(2, width))
    return 0.95 * (weights + weights.T) / np.linalg.norm(weights + weights.T, 2), x / 10, cotangent


def gradient_at(z, weights, x, cotangent):
    """In x, by the implicit function theorem."""
    slopes = 1 - np.tanh(weights @ z + x) ** 2
    return slopes * np.linalg.solve(np.eye(len(z)) - weights.T * slopes, cotangent)


@pytest.mark.slow
def test_an_approximate_derivative_improves_with_the_budget(dtype):
    weights, x, cotangent = layer(40)

    @jax.jit
    def gradient(steps):
        def answer(x):
            options = {"tol": 1e-6, "max_steps": steps, "derivatives": "approximate"}
            return ng.accelerate(lambda z: jnp.tanh(weights @ z + x), 0 * x, **options).params

        z, pull_back = jax.vjp(answer, jnp.asarray(x))
        return z, pull_back(jnp.asarray(cotangent))[0]

    exact = gradient_at(np.float64(gradient(200)[0]), weights, x, cotangent)
    errors = [np.linalg.norm(gradient(k)[1] - exact) / np.linalg.norm(exact) for k in (2, 8, 200)]
    assert 1 > errors[0] > errors[1] > errors[2] and errors[2] < 1e-4


@pytest.mark.slow
def test_a_checked_gradient_takes_about_as_many_products_as_gmres(x64):
    weights, x, cotangent = layer(100)
    transposed = Spy(lambda v: weights.T @ v)

    def times(v):
        """A linear solve lets us give `weights @ v` a transpose that counts its calls."""
        inverse = np.linalg.inv(weights)
        return jax.lax.custom_linear_solve(
            lambda v: inverse @ v, v, lambda _, v: weights @ v, lambda _, v: transposed(v)
        )

    def solve(x):
        return ng.accelerate(lambda z: jnp.tanh(times(z) + x), 0 * x, tol=1e-8, stride=1).params

    z, pull_back = jax.vjp(solve, x)
    found, products = pull_back(cotangent)[0], []
    np.testing.assert_allclose(found, gradient_at(np.asarray(z), weights, x, cotangent), atol=1e-6)
    matrix = np.eye(100) - weights.T * (1 - np.asarray(z) ** 2)
    gmres(
        matrix, cotangent, rtol=1e-8, restart=100, callback=products.append, callback_type="pr_norm"
    )
    assert len(products) / 2 < len(transposed.take()) < 1.5 * len(products)


def test_an_unknown_kind_of_derivative_is_refused():
    for solve in RECIPROCALS.values():
        with pytest.raises(ValueError, match=r"`derivatives`.*approximate"):
            solve(2.0, 1.0, derivatives="exact")
