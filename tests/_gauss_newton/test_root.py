"""`root` succeeds where the residual has vanished, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import eps, status

import jax_ngmres as ng

slow = pytest.mark.slow


def circle_and_line(p, units=(1, 1), radius=2):
    return units[0] * (p[0] ** 2 + p[1] ** 2 - radius**2), units[1] * (p[0] - p[1] ** 3)


ANSWER = scipy.optimize.fsolve(circle_and_line, [1, 2], xtol=1e-13)


@slow
def test_each_equation_may_have_its_own_units():
    units = 10.0 ** np.random.default_rng(0).uniform(-12, 12, (100, 2))
    result = jax.vmap(lambda u: ng.root(circle_and_line, jnp.array([1.0, 2]), args=(u,)))(units)
    assert result.success.all() and result.num_steps.max() < 30
    np.testing.assert_allclose(result.params, np.tile(ANSWER, (100, 1)), rtol=20 * eps("float32"))


@slow
def test_tol_limits_the_residual(x64):
    result = ng.root(circle_and_line, jnp.array([1.0, 2]), tol=1e-3, history=True)
    residuals = np.array(circle_and_line(result.params))
    assert result.success and abs(residuals).max() <= 1e-3
    assert result.history.grad_norm[result.num_steps - 1] > 1e-3
    np.testing.assert_allclose(result.value, residuals @ residuals / 2, rtol=1e-6)


def powell_singular(x):
    a, b, c, d = x
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@slow
@pytest.mark.parametrize(
    ("function", "start", "root", "power"),
    [
        (lambda x: (x[0] + x[1] - np.pi, jnp.exp(x[1]) - 1 + x[1] / 3), [1.0, 1], [np.pi, 0], 1),
        (
            lambda x: ((x[0] + 300) * 1.1 - 330.33 + x[1], x[1] - x[0] + 0.3),
            [1.0, 1],
            [0.3, 0],
            0.5,
        ),
        (powell_singular, [3.0, -1, 0, 1], [0, 0, 0, 0], 0.5),
        (lambda x: (x - 1) ** 3, [3.0], [1], 0.5),
        (lambda z: z**2 + 1, [0.5 + 1j], [1j], 1),
        (lambda x: (x[0] - 2, x[0] ** 2 - 4, x[0] ** 3 - 8), [1.0], [2], 1),
    ],
    ids=["at zero", "hidden terms", "singular", "triple", "complex", "overdetermined"],
)
def test_hard_roots(function, start, root, power, dtype):
    result = ng.root(function, jnp.array(start))
    assert result.success and result.num_steps < 150
    np.testing.assert_allclose(result.params, root, atol=20 * eps(dtype) ** power)


def freudenstein_roth(x):
    a, b = x
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b


@slow
def test_a_local_minimum_of_the_norm_says_so(dtype):
    result = ng.root(freudenstein_roth, jnp.array([0.5, -2]))
    assert status(result) == "STALLED" and "local minimum" in result.message
    np.testing.assert_allclose(2 * result.value, 48.9842, rtol=1e-4)  # Moré, Garbow and Hillstrom


@slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[0] - 1, 1e-12 * (x[1] ** 2 + 1)),
        lambda x: (x[0] - 1, (x[1] - 1) ** 2 + 1e-5),
        lambda x: (x[0] - 1, abs(x[1] - 1) + 1e-4),
        lambda x: (x[0] - 1, jnp.sqrt(abs(x[1])) + 1),
        lambda x: (x[0] - 1, x[1] + jnp.where(x[1] < 0, -0.1, 0.1)),
        lambda x: (x[0] - 1, jnp.exp(-x[1])),
        lambda x: (x[0] - 1, 1 / x[1]),
        lambda x: (x[0] + x[1] - 1, 1e-9 * (x[0] + x[1] - 2)),
    ],
    ids=["small units", "near miss", "kink", "cusp", "jump", "asymptote", "pole", "inconsistent"],
)
def test_no_success_without_a_root(function, dtype):
    starts = np.random.default_rng(0).uniform(0.1, 5, (20, 2))
    assert not jax.vmap(lambda start: ng.root(function, start).success)(starts).any()


@slow
def test_derivatives_of_a_root(dtype):
    def solve(radius):
        return ng.root(circle_and_line, jnp.array([1.0, 2]), args=((1e-6, 1e6), radius)).params

    x, y = ANSWER
    expected = np.linalg.solve([[2 * x, 2 * y], [1, -3 * y**2]], [4, 0])
    np.testing.assert_allclose(jax.jacrev(solve)(2.0), expected, rtol=1e3 * eps(dtype))


@slow
def test_bounds_choose_a_root_and_one_that_holds_it_back_is_a_failure(dtype):
    def solve(low, high, level):
        return ng.root(lambda x: x**2 - level, jnp.full(2, 0.5), bounds=(low, high))

    lows, highs = np.array([[-5.0, 0, 2, 3], [-1, 5, 5, 5]], dtype)
    result = jax.vmap(solve, (0, 0, None))(lows, highs, 4.0)
    np.testing.assert_array_equal(result.success, [True, True, True, False])
    np.testing.assert_allclose(result.params[:, 0], [-2, 2, 2, 3], rtol=4 * eps(dtype))
    slope = jax.grad(lambda level: solve(0.0, 5.0, level).params[0])(4.0)
    np.testing.assert_allclose(slope, 0.25, rtol=100 * eps(dtype))


@slow
def test_a_square_system_by_lu_and_a_singular_one(dtype):
    rng = np.random.default_rng(0)
    a = (4 * np.eye(30) + rng.normal(size=(30, 30)) / 3).astype(dtype)
    b = rng.normal(size=30).astype(dtype)

    @jax.jit
    def solve(a, b):
        def total(b):
            result = ng.root(lambda x: a @ x - b, jnp.zeros(30))
            return result.params[-1], result

        return jax.grad(total, has_aux=True)(b)

    slopes, result = solve(a, b)
    assert result.success and result.num_steps <= 4
    np.testing.assert_allclose(result.params, np.linalg.solve(a, b), atol=20 * eps(dtype))
    np.testing.assert_allclose(slopes, np.linalg.inv(a)[-1], atol=20 * eps(dtype))
    a[-1], b[-1] = a[0], b[0]
    slopes, result = solve(a, b)
    assert result.success and np.isnan(slopes).all()
    np.testing.assert_allclose(a @ np.asarray(result.params), b, atol=200 * eps(dtype))
    assert not solve(a, b + np.arange(30, dtype=dtype))[1].success
