"""The default stopping rule: noisy losses, zeros and plateaus."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import eps, rosenbrock, status
from jax.scipy.linalg import solve_triangular
from perturbing import perturbed
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

import jax_ngmres as ng


def gaussian_process(logs, x, y):
    height, length, noise = jnp.exp(logs)
    kernel = height**2 * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
    root = jnp.linalg.cholesky(kernel + noise**2 * jnp.eye(len(x)))
    return jnp.sum(solve_triangular(root, y, lower=True) ** 2 / 2 + jnp.log(jnp.diagonal(root)))


def sine(seed, noise):
    x = np.linspace(0, 10, 60)
    return x, np.sin(x) + noise * np.random.default_rng(seed).normal(size=60)


def scikit_learns_slopes(logs, x, y):
    model = GaussianProcessRegressor(1.0 * RBF() + WhiteKernel(), alpha=0, optimizer=None)
    theta = np.float64(logs) * [2, 1, 2]
    return model.fit(x[:, None], y).log_marginal_likelihood(theta, eval_gradient=True)[1]


@pytest.mark.slow
def test_a_gaussian_process_is_fitted_through_its_noise(dtype):
    # The kernel's condition number, which magnifies rounding, is about 100 / noise².
    for noise in (0.1, 0.03) if dtype == np.float32 else (0.003, 1e-4):
        for seed in range(50):
            x, y = sine(seed, noise)
            result = ng.minimize(gaussian_process, np.zeros(3), args=(x.copy(), y.copy()))
            assert result.success
            slopes = scikit_learns_slopes(result.params, x, y)
            assert abs(slopes).max() < len(x) * eps(dtype) * 100 / noise**2


@pytest.mark.slow
def test_scipy_method_fits_a_gaussian_process(x64):
    value_and_grad = jax.jit(jax.value_and_grad(gaussian_process))
    for seed in range(10):
        data = sine(seed, 0.003)
        result = scipy.optimize.minimize(value_and_grad, np.zeros(3), data, ng.scipy_method, True)
        assert result.success
        assert abs(scikit_learns_slopes(result.x, *data)).max() < 1e-5


MARGIN_LOSSES = {
    "logistic": lambda z, y: jnp.logaddexp(0, z) - y * z,
    "optax": optax.sigmoid_binary_cross_entropy,
    "naive": lambda z, y: jnp.log(1 + jnp.exp((1 - 2 * y) * z)),
    "log of sigmoid": lambda z, y: -jnp.log(jax.nn.sigmoid((2 * y - 1) * z)),
    "squared hinge": lambda z, y: jax.nn.relu(1 + (1 - 2 * y) * z) ** 2,
}


def margin_loss(w, index, x, y):
    return jax.lax.switch(index, list(MARGIN_LOSSES.values()), x @ w[1:] + w[0], y).mean()


@pytest.mark.slow
@pytest.mark.exact  # a label that is not quite 1 gives the loss a minimum
def test_separable_classes_have_no_minimum_unless_the_loss_reaches_zero(dtype):
    for seed in range(45):
        x = perturbed(np.random.default_rng(seed % 9).normal(size=(40, 2)), seed)
        y = 1.0 * (x @ [1, 2] > 0)
        x += (seed % 3) * (2 * y - 1)[:, None]
        for index, name in enumerate(MARGIN_LOSSES):
            result = ng.minimize(margin_loss, np.zeros(3), args=(np.int32(index), x, y))
            assert result.success == (name == "squared hinge"), (name, seed)
            assert result.value < 1e-6
            if name == "logistic" and seed % 3:
                assert status(result) in ("DIVERGED", "MAX_STEPS")
                assert "unbounded" in result.message


def rayleigh_quotient(x, matrix):
    return x @ matrix @ x / (x @ x)


@pytest.mark.slow
def test_a_loss_that_is_flat_away_from_zero_still_has_a_minimum(dtype):
    rng = np.random.default_rng(0)
    for _ in range(40):
        matrix = np.cov(rng.normal(size=(6, 16)))
        result = ng.minimize(rayleigh_quotient, rng.normal(size=6), args=(matrix,))
        assert result.success
        np.testing.assert_allclose(
            result.value, np.linalg.eigvalsh(matrix)[0], atol=30 * eps(dtype)
        )


def least_squares(x, matrix, target, power):
    residual = abs(matrix @ x - target)
    return jnp.sum(residual**2 * jnp.where(power == 4, residual**2, 1))


@pytest.mark.slow
def test_entries_that_end_at_zero(dtype):
    angles = np.outer(np.arange(16), np.arange(6)) * np.pi / 8
    designs = (
        np.cos(angles),
        np.vander(np.linspace(-1, 1, 16), 6),
        np.eye(16, 6) * 3.0 ** np.arange(6),
    )
    for matrix in designs:
        for answer in (np.zeros(6), np.array([0, 2.0, 0, 0, -1, 0])):
            for start in (np.zeros(6), np.ones(6)):
                result = ng.minimize(least_squares, start, args=(matrix, matrix @ answer, 2.0))
                assert result.success
                atol = max(eps(dtype), 1e-10) * 4 * np.linalg.cond(matrix)
                np.testing.assert_allclose(result.params, answer, atol=atol)
                if answer.any():
                    args = matrix, matrix @ answer, 2.0
                    assert ng.minimize(least_squares, result.params, args=args).success
    flat = ng.minimize(least_squares, np.ones(6), args=(designs[2], np.zeros(16), 4.0))
    assert flat.success
    np.testing.assert_allclose(flat.params, 0, atol=1e-6)


@pytest.mark.slow
def test_a_slow_approach_to_zero_ends_within_the_default_budget(dtype):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60)))[0]
    matrix = np.geomspace(1, 0.02, 60)[:, None] * rotation
    result = ng.minimize(least_squares, np.ones(60), args=(matrix, np.zeros(60), 2.0))
    assert result.success
    assert result.num_steps < 700
    np.testing.assert_allclose(result.params, 0, atol=max(eps(dtype), 1e-10) * 50)


@pytest.mark.slow
def test_a_loss_that_cancels_to_zero_at_zero(dtype):
    result = ng.minimize(lambda x: jnp.sum(jnp.arange(1, 6) * (jnp.cosh(x) - 1)), jnp.ones(5))
    assert result.success
    np.testing.assert_allclose(result.params, 0, atol=1e-6)


@pytest.mark.slow
def test_a_slope_on_a_plateau_is_followed_or_admitted(dtype):
    """The rate starts so high that the curve is flat to rounding, and only the height is felt."""
    x = np.arange(1.0, 9, dtype=dtype)

    def loss(p):
        return jnp.sum((p[0] * (1 - jnp.exp(-p[1] * x)) - 200 * (1 - jnp.exp(-x / 2))) ** 2)

    for rate in (3, 10, 20, 40, 60):
        result = ng.minimize(loss, np.array([100, rate], dtype))
        assert result.success == np.allclose(result.params, [200, 0.5], rtol=1e-4), rate
        assert result.success or rate > 10


@pytest.mark.slow
def test_a_leap_over_a_well_to_where_the_slope_underflows_is_no_success(dtype):
    def well(x):
        return 1 - jnp.exp(-jnp.sum((x - 3) ** 2))

    for start in 2 * np.random.default_rng(0).normal(size=(100, 3)):
        if abs(jax.grad(well)(start)).max() > 0:
            result = ng.minimize(well, start)
            assert result.success == np.allclose(result.params, 3, atol=1e-3), start


@pytest.mark.slow
def test_a_minimum_counts_though_an_offset_hides_the_fall_to_it(dtype):
    def loss(x):
        return 1e20 + jnp.sum((x - 1) ** 2)

    assert ng.minimize(loss, jnp.zeros(1)).success
    assert ng.minimize(loss, jnp.full(1, 3.0), bounds=(2, None)).success


@pytest.mark.slow
def test_a_steep_start_is_no_excuse_among_many_unknowns():
    def loss(x):
        return jnp.sum(jax.vmap(rosenbrock)(x))

    result = ng.minimize(loss, jnp.full((50_000, 2), 1e6), max_steps=100)
    assert not result.success
    assert result.value < 1e-9 * loss(jnp.full((50_000, 2), 1e6))
