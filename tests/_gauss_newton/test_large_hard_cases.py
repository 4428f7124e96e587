"""Large problems that are singular, badly conditioned, bordered, or have no steady pattern."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, eps, status
from jax import lax

import jax_ngmres as ng

pytestmark = pytest.mark.slow


def noise(*shape):
    return np.sin(np.arange(np.prod(shape), dtype=float) ** 2).reshape(shape)


@pytest.mark.parametrize("has_diagonal", [False, True])
def test_consistent_differences_on_random_pairs(has_diagonal, dtype):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        (a, b), truth = rng.integers(0, 500, (2, 500)), rng.normal(size=500)
        a = np.arange(500) if has_diagonal else a
        data = a, b, truth[a] - truth[b]
        result = ng.root(lambda x, a, b, c: x[a] - x[b] - c, jnp.zeros(500), args=data)
        assert result.success and result.jacobian == "sparse"
        np.testing.assert_allclose(
            result.params[a] - result.params[b], data[2], atol=100 * eps(dtype)
        )


def in_years(degree, groups):
    years = np.random.default_rng(0).uniform(2015, 2020, (groups, 4))
    centred = (years - 2017.5)[..., None] ** np.arange(1, degree + 1)
    y = noise(groups)[:, None] + centred @ [0.5, 0.2, 0.1][:degree] + 0.1 * noise(groups, 4)
    within = (centred - centred.mean(1, keepdims=True)).reshape(-1, degree)
    least = np.linalg.lstsq(within, (y - y.mean(1, keepdims=True)).ravel())[1][0] / 2

    def residuals(p):
        return p[0][:, None] + sum(c * years ** (k + 1) for k, c in enumerate(p[1])) - y

    return residuals, (jnp.zeros(groups), jnp.zeros(degree)), least, within


@pytest.mark.parametrize("kind", [None, "matrix_free"])
@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_calendar_years(degree, kind, dtype):
    residuals, start, least, _ = in_years(degree, 2500)
    result = ng.least_squares(residuals, start, jacobian=kind)
    if eps(dtype) < 1e-10:
        assert result.success and result.value == pytest.approx(least, rel=1e-5)
    else:
        assert not result.success and "centre" in result.message


@pytest.mark.parametrize(
    ("solver", "size"), [(ng.root, 3000), (ng.root, 50_000), (ng.least_squares, 3000)]
)
@pytest.mark.parametrize("is_first", [False, True])
def test_one_dense_row_and_column(is_first, solver, size, x64):
    truth = np.cos(np.pi * (np.arange(size) + 0.5) / size)

    def left(u, shift):
        return -jnp.diff(jnp.pad(u, 1, "edge"), 2) * size**2 + u**3 + shift

    def function(p, f):
        u, shift = p[::-1] if is_first else p
        return left(u, shift) - f, u.mean()

    start = (jnp.zeros(size), 0.0)[:: -1 if is_first else 1]
    result = solver(function, start, args=(left(truth, 0.7),))
    assert result.success and result.jacobian == "sparse"
    assert result.num_steps <= (6 if solver is ng.root else 60)
    u, shift = result.params[::-1] if is_first else result.params
    np.testing.assert_allclose(np.append(u, shift), np.append(truth, 0.7), atol=1e-6)


@pytest.mark.parametrize("axis", [0, None], ids=["at each point", "of the whole field"])
def test_a_norm_from_zeros(axis, dtype):
    def left(u):
        p = jnp.pad(u, [(0, 0), (1, 1), (1, 1)])
        around = p[:, 2:, 1:-1] + p[:, :-2, 1:-1] + p[:, 1:-1, 2:] + p[:, 1:-1, :-2]
        return (4 * u - around) * 65**2 + 20 * jnp.sqrt(jnp.sum(u * u, axis)) * u

    line = np.sin(np.pi * np.arange(1, 65) / 65)
    truth = np.multiply.outer([1, -0.5], np.outer(line, line**2))
    result = ng.root(lambda u, f: left(u) - f, jnp.zeros_like(truth), args=(left(truth),))
    assert result.success and result.jacobian == ("matrix_free" if axis is None else "sparse")
    np.testing.assert_allclose(result.params, truth, atol=1e4 * eps(dtype))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_square_roots_of_a_time_of_zero(wrap, dtype):
    t = np.linspace(0, 4, 9)
    y = noise(1200)[:, None] + np.sqrt(2 * t) + 0.02 * noise(1200, 9)
    result = wrap(
        lambda y: ng.least_squares(
            lambda p: p[:, :1] + jnp.sqrt(p[:, 1:] * t) - y, jnp.ones((1200, 2))
        )
    )(y)
    slopes, offsets = np.polyfit(np.sqrt(t), y.T, 1)
    assert result.success and result.jacobian == "sparse"
    np.testing.assert_allclose(
        result.params, np.c_[offsets, slopes**2], atol=1e-7 + 1e3 * eps(dtype)
    )


@pytest.mark.parametrize(("size", "heat"), [(1000, 0), (30_000, 0), (10_000, 1), (100_000, 1)])
def test_a_mesh_too_fine_for_float32(size, heat):
    def function(u):
        return -jnp.diff(jnp.pad(u, 1), 2) * (size + 1.0) ** 2 - jnp.exp(heat * u)

    result = ng.root(function, jnp.zeros(size, "float32"))
    if result.success or size == 1000:
        assert result.success
        np.testing.assert_allclose(result.params.max(), 0.140539 if heat else 0.125, rtol=1e-3)
    else:
        assert status(result) == "PRECISION_LIMIT" and "float64" in result.message


def test_a_system_with_no_root_is_soon_given_up(dtype):
    def bratu(u, heat):
        p = jnp.pad(u, 1)
        around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
        return 4 * u - around - heat * jnp.exp(u) / 101**2

    solved, hopeless = (ng.root(bratu, jnp.zeros((100, 100)), args=(h,)) for h in (6.0, 7.0))
    assert solved.success and status(hopeless) == "STALLED"
    assert hopeless.num_evals < 50 * solved.num_evals


KNOTS = np.linspace(0, 1, 600)
MOVING = {
    "top_k": lambda x, t: lax.top_k(x.reshape(-1, 6), 2)[0],
    "pooling": lambda x, t: lax.reduce_window(x, -np.inf, lax.max, (4,), (2,), "VALID"),
    "searchsorted": lambda x, t: x[jnp.searchsorted(KNOTS, t)],
    "ceil": lambda x, t: x[jnp.ceil(599 * t).astype(int)],
    "astype": lambda x, t: x[(599 * t).astype(int)],
    "interp": lambda x, t: jnp.interp(t, KNOTS, x),
}


@pytest.mark.parametrize("name", MOVING)
def test_a_pattern_that_moves_is_found_again_without_compiling(name, x64):
    def residuals(x, t, truth):
        return x - truth, 0.7 * (MOVING[name](x, t) - MOVING[name](truth, t))

    def solved(seed):
        rng = np.random.default_rng(seed)
        t, truth = rng.uniform(0, 1, 900), rng.normal(size=600)
        start = truth + 0.3 * rng.normal(size=600)
        result = ng.least_squares(residuals, start, args=(t, truth))
        assert result.success and result.jacobian == "sparse" and result.num_steps < 15
        np.testing.assert_allclose(result.params, truth, atol=1e-10)

    solved(0)
    with compilations() as seen:
        solved(1)
        solved(2)
    assert len(seen) <= 2  # the stopping rule's probes, if the first solve needed none


def test_a_solve_in_a_thread_that_outlives_the_main_one():
    program = """
import threading, jax.numpy as jnp, jax_ngmres as ng
def solve():
    threading.main_thread().join()
    # It is not symmetric, so that both libraries hold a factor at the exit.
    chain = lambda u: u + u**3 - jnp.diff(jnp.pad(u, 1), 2) + 0.3 * jnp.roll(u, 1) - 1
    print(ng.root(chain, jnp.zeros(3000)).success, ng.least_squares(chain, jnp.zeros(3000)).success)
threading.Thread(target=solve).start()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.stderr, done.returncode) == ("True True\n", "", 0)
