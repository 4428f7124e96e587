"""For each safeguard that no other test needs, a family of problems that fails without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import eps

import jax_ngmres as ng

pytestmark = pytest.mark.slow
T, NOISE = np.linspace(0, 4, 20), np.sin(np.arange(20) ** 2.0)
DRAWS = 60


def decades(low, high, *shape):
    return 10 ** np.random.default_rng(len(shape)).uniform(low, high, (DRAWS, *shape))


def normal(*shape):
    return np.random.default_rng(2).normal(size=(DRAWS, *shape))


def solved(solver, function, starts, data, **options):
    def solve(each):
        return solver(function, each[0], args=each[1:], max_evals=500, **options)

    return jax.device_get(jax.lax.map(solve, (jnp.asarray(starts), jnp.asarray(data))))


def test_a_step_too_short_to_feel_lets_the_radius_grow(dtype):
    def residuals(p, slope):
        return p[0] * jnp.exp(-p[1] * T) + p[2] - slope * T + 0.01 * NOISE

    slopes = decades(-2, 0.5)
    fits = solved(ng.least_squares, residuals, decades(-1, 1, 3), slopes, bounds=(0, 10))
    assert fits.success.all()
    constants = 10 * np.var(slopes[:, None] * T - 0.01 * NOISE, 1)  # the data rise: no decay helps
    np.testing.assert_allclose(fits.value, constants, rtol=1e-4)


def test_an_infinite_curvature_on_a_bound_does_not_cut_the_step(dtype):
    def residuals(p, slope):
        return p[1] + (p[0] + p[0] ** 1.5 - slope) * T - 1 + 0.01 * NOISE

    bounds = np.array([0, -np.inf]), np.inf
    fits = solved(ng.least_squares, residuals, normal(2) * [0, 1], decades(-2, 1), bounds=bounds)
    assert fits.success.all() and np.median(fits.num_evals) < 12


def test_a_step_lands_exactly_on_its_bounds(x64):
    matrix, data = np.random.default_rng(0).normal(size=(20, 4)), 10 * normal(20)
    fits = solved(
        ng.least_squares, lambda p, y: matrix @ p - y, decades(-1, 1, 4), data, bounds=(0.1, 9.3)
    )
    expected = np.array([scipy.optimize.lsq_linear(matrix, y, (0.1, 9.3), "bvls").x for y in data])
    assert fits.success.all() and fits.num_evals.max() < 8
    np.testing.assert_allclose(fits.params, expected, rtol=1e-12)


def test_residuals_that_underflow_are_no_root(dtype):
    starts = 1 + decades(-1, 0, 1)
    roots = solved(ng.root, lambda p, size: size * jnp.exp(-(p**2)), starts, decades(-9, 3))
    assert not roots.success.any()
    shifted = solved(
        ng.root, lambda p, size: size * (jnp.exp(-(p**2)) - 1e-9), starts, decades(-9, 3)
    )
    assert shifted.success.all()


def test_a_multiple_root_at_zero_may_lose_its_columns(dtype):
    def function(p, a):
        return jnp.array([p[0] ** 3 + a * p[0] * p[1], p[1] ** 2, p[2] - 1])

    roots = solved(ng.root, function, normal(3), normal())
    assert roots.success.mean() > 0.75 and np.median(roots.num_evals) < 100
    np.testing.assert_allclose(roots.params[roots.success] - [0, 0, 1], 0, atol=1e-6)


def test_redundant_parameters_that_cancel_are_taken_apart():
    def residuals(p, size):
        return (p[0] + p[1] - 2) * T + p[2] - 1 + size * NOISE

    starts = decades(2, 6)[:, None] * [1, -1, 0] + normal(3)
    fits = solved(ng.least_squares, residuals, starts, np.full(DRAWS, 1e-3))
    assert fits.success.mean() > 0.8
    least = np.polyfit(T, 1e-3 * NOISE, 1, full=True)[1][0] / 2
    np.testing.assert_allclose(np.median(fits.value), least, rtol=1e-3)


def test_one_large_residual_does_not_make_a_redundant_direction_matter(dtype):
    def residuals(p, size):
        return p[0] * jnp.exp(p[1] - p[2] * T) - 2 * np.exp(-T) + size * ((T == 0) + 1e-3 * NOISE)

    fits = solved(ng.least_squares, residuals, decades(-0.5, 0.5, 3), decades(-3, 0))
    assert fits.success.mean() > 0.8


@jax.custom_vjp
def tangent(x):
    """It has no second derivative that could show the pole."""
    return jnp.tan(x)


tangent.defvjp(lambda x: (jnp.tan(x), x), lambda x, pull: (pull / jnp.cos(x) ** 2,))


def test_a_pole_is_no_root(dtype):
    starts = np.pi / 2 * (1 + eps(dtype) * (np.arange(DRAWS)[:, None] % 9 - 4))
    roots = solved(ng.root, lambda p, level: tangent(p) - level, starts, normal())
    assert roots.success.mean() > 0.5 and roots.value[roots.success].max() < eps(dtype)


def test_noise_a_little_above_rounding_is_told_from_a_stall():
    @jax.custom_jvp
    def noise(p):
        return jnp.sin(3e6 * p.sum() + 7 * T)

    noise.defjvp(lambda p, move: (noise(*p), 0 * T * move[0][0]))

    def residuals(p, size):
        return p[0] * jnp.exp(-p[1] * T) - 2 * np.exp(-T) + size * noise(p)

    fits = solved(ng.least_squares, residuals, decades(-0.5, 0.5, 2), decades(-5, -4))
    assert fits.success.mean() > 0.85
    np.testing.assert_allclose(fits.params - [2, 1], 0, atol=1e-3)


def test_a_singular_matrix_whose_pivots_are_all_1():
    def residuals(p, a):
        return (np.eye(40) - a * np.triu(np.ones((40, 40)), 1)) @ p - np.cos(np.arange(40))

    assert solved(ng.least_squares, residuals, normal(40), 1 + decades(-1, 0)).success.mean() > 0.75


def test_a_robust_loss_that_has_saturated_is_no_minimum(dtype):
    def residuals(p, size):
        return p[0] + p[1] * T - size * (1 + T)

    sizes = np.geomspace(1, np.finfo(dtype).max ** 0.7, DRAWS)
    fits = solved(ng.least_squares, residuals, normal(2), sizes, robust="arctan")
    # A line through one of the twenty points may be a local minimum. One through none costs 20·π/4.
    is_true = np.isclose(fits.params, sizes[:, None]).all(axis=1) | (fits.value < 19.5 * np.pi / 4)
    assert fits.success[0] and is_true[fits.success].all()


def test_gross_outliers_do_not_widen_the_standard_errors():
    def residuals(p, size):
        return p[0] * jnp.exp(-p[1] * T) - 2 * np.exp(-T) + 0.01 * NOISE + size * (T > 3)

    options = {"robust": "soft_l1", "robust_scale": 0.02}
    fits = solved(ng.least_squares, residuals, decades(-1, 1, 2), decades(4, 8), **options)
    assert fits.success.mean() > 0.75
    np.testing.assert_allclose(fits.params[fits.success] - [2, 1], 0, atol=0.1)


def test_a_step_of_a_few_ulps_needs_no_other_to_confirm_it(x64):
    x, loads = np.arange(1, 201) / 201, decades(-1, 1)
    starts = (loads * (1 + decades(-5, -1, 1)[:, 0]))[:, None] * x * (1 - x) / 2
    roots = solved(ng.root, lambda u, f: jnp.diff(jnp.pad(u, 1), 2) * 201**2 + f, starts, loads)
    assert roots.success.all() and roots.num_evals.max() <= 5


@pytest.mark.parametrize(
    ("rounding", "height", "rate"), [(0.41, 0.137, 2.173), (0.419, 0.143, 1.773)]
)
def test_a_large_offset_does_not_excuse_the_other_parameters(rounding, height, rate, dtype):
    """The first residuals are near the offset's rounding, yet can be made far less."""

    def residuals(p, offset):
        return p[0] + p[1] * jnp.sin(p[2] * T) - (offset + np.sin(2 * T) + 0.05 * NOISE)

    offset = rounding / eps(dtype)
    fit = ng.least_squares(
        residuals, jnp.array([offset, height, rate]), args=(jnp.asarray(offset),)
    )
    assert fit.success and abs(fit.params[2] - 2) < 0.1 and fit.value < 1
