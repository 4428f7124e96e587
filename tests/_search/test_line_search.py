import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_ngmres._problem.from_loss import objective_of, trace_loss
from jax_ngmres._problem.point import Scales
from jax_ngmres._search.line_search import line_search
from jax_ngmres._trees.layout import Layout


def posed(loss, x, fall=0):
    layout = Layout.of(x, packed=False)
    objective = objective_of(trace_loss(loss, x, (), False, False), layout, x)
    start = objective.evaluate((x,))
    return objective._replace(scales=Scales.at(start._replace(value=start.value + fall))), start


def searcher(phi, c1, c2):
    @jax.jit
    def search(first_step):
        objective, start = posed(phi, jnp.zeros_like(first_step))
        return line_search(objective, start, (first_step,), c1=c1, c2=c2, max_evals=20)

    return search


def wiggly(a, b=0.01):
    base = jnp.where(
        a <= 1 - b, 1 - a, jnp.where(a >= 1 + b, a - 1, (a - 1) ** 2 / (2 * b) + b / 2)
    )
    return base + 2 * (1 - b) / (39 * jnp.pi) * jnp.sin(39 * jnp.pi * a / 2)


def yanai(b1, b2):
    g1, g2 = np.hypot(1, b1) - b1, np.hypot(1, b2) - b2
    return lambda a: g1 * jnp.sqrt((1 - a) ** 2 + b2**2) + g2 * jnp.sqrt(a**2 + b1**2)


# Tables 1 to 6 of Moré and Thuente (1994).
PUBLISHED = [
    (lambda a: -a / (a**2 + 2), 0.001, 0.1, [6, 3, 1, 4]),
    (lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4, 0.1, 0.1, [12, 8, 8, 11]),
    (wiggly, 0.1, 0.1, [12, 12, 10, 13]),
    (yanai(0.001, 0.001), 0.001, 0.001, [4, 1, 3, 4]),
    (yanai(0.01, 0.001), 0.001, 0.001, [6, 3, 7, 8]),
    (yanai(0.001, 0.01), 0.001, 0.001, [13, 11, 8, 11]),
]


@pytest.mark.slow
@pytest.mark.parametrize(("phi", "c1", "c2", "counts"), PUBLISHED)
def test_published_evaluation_counts(x64, phi, c1, c2, counts):
    search = searcher(phi, c1, c2)
    results = [search(jnp.float64(first)) for first in (1e-3, 0.1, 10, 1000)]
    assert [int(result.num_evals) for result in results] == counts
    for result in results:
        (a,), (slope,), first_slope = result.point.x, result.point.grad, jax.grad(phi)(0.0)
        np.testing.assert_allclose(slope, jax.grad(phi)(a), atol=1e-12)
        assert phi(a) <= phi(0.0) + c1 * a * first_slope
        assert abs(slope) <= c2 * abs(first_slope)


def test_backs_off_from_trials_that_are_not_finite(dtype):
    search = searcher(lambda a: -50 * a - jnp.log(1 - a), 1e-4, 1e-2)
    for first in (0.5, 1.0, 1e6):
        np.testing.assert_allclose(search(jnp.asarray(first, dtype)).point.x[0], 0.98, atol=1e-3)


@pytest.mark.slow
def test_recovers_from_a_huge_value_as_from_an_infinite_one(dtype):
    """The first trial is finite, but up to 1e300 times as far from the least value."""
    highest = np.log(np.finfo(dtype).max)
    search = searcher(lambda a: jnp.exp(a) - 2 * a, 1e-4, 1e-2)
    for first in highest * np.array([0.2, 0.5, 0.9, 1.1]):
        np.testing.assert_allclose(
            search(jnp.asarray(first, dtype)).point.x[0], np.log(2), atol=1e-2
        )
    search = searcher(lambda a: (a - 1) ** 2, 1e-4, 1e-2)
    for first in (1e6, 1e9, 1e18):
        np.testing.assert_allclose(search(jnp.asarray(first, dtype)).point.x[0], 1, atol=1e-2)


@pytest.mark.slow
def test_measures_the_noise_and_then_goes_by_the_slopes(x64):
    def phi(a):
        jitter = 1e-7 * jnp.sin(1e13 * jax.lax.stop_gradient(a) - np.pi / 2)  # least at 0
        return 1 + (a - 1e-5) ** 2 + jitter

    def shifted(x):
        return phi(x[0] - 10)

    objective, start = posed(shifted, jnp.array([10.0]), fall=1)
    search = line_search(objective, start, (jnp.array([1e-5]),), c1=1e-4, c2=0.1, max_evals=20)
    assert (search.num_evals, search.step) == (1, 1)
    np.testing.assert_allclose(search.noise, search.point.value - start.value + 1e-10, rtol=1e-6)
    assert search.noise > 1e-9


def test_a_jump_is_not_taken_for_noise(x64):
    objective, start = posed(
        lambda x: 1 + (x[0] - 10 - 1e-5) ** 2 + 0.1 * (x[0] > 10), jnp.array([10.0]), fall=8
    )
    search = line_search(objective, start, (jnp.array([1e-5]),), c1=1e-4, c2=0.1, max_evals=20)
    assert search.point.value == start.value
    assert search.noise < 1e-15


def test_an_ascent_direction_costs_nothing():
    result = searcher(lambda a: (a - 1) ** 2, 1e-4, 0.9)(jnp.float32(-1))
    assert (result.num_evals, result.moved, result.point.x[0]) == (0, False, 0)


@pytest.mark.slow
def test_gives_up_soon_on_a_bracket_that_rounding_blurs():
    """The slope jumps between neighbouring floats, so no step meets the curvature condition."""

    def loss(x):
        return 1 + jnp.abs((x[0] - 1) - 3e-7) + 0.01 * x[1]

    objective, start = posed(loss, jnp.array([1.0, 0.0]))
    direction = jnp.array([1e-6, -1e-9])  # the second entry keeps every trial distinct
    search = line_search(objective, start, (direction,), c1=1e-4, c2=0.9, max_evals=20)
    assert 1 < search.num_evals <= 6
