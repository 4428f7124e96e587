"""A symmetric start is no minimum. Each problem has an exact fit, so its least loss is 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import METHODS, slow_except, status

import jax_ngmres as ng

slow = pytest.mark.slow
DRAWS = 30
T = np.linspace(0, 10, 100)


def factors(p, matrix):
    return (p[0] @ p[1].T - matrix).ravel()


def of_rank(rank, shape, start):
    def draw(rng):
        left, right = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in shape)
        matrix = left * np.geomspace(1, 0.3, rank) @ right.T * 10 ** rng.uniform(0, 2)
        return tuple(np.full((size, rank), start) for size in shape), matrix

    return factors, draw


def two_decays(t, a, k, b, rate, xp=jnp):
    return a * xp.exp(-k * t) + b * xp.exp(-rate * t)


def noisy_decays(rng):
    return two_decays(T, 2, 3, 1, 0.2, np) + 0.02 * rng.normal(size=100)


PROBLEMS = {
    "factors from ones": of_rank(2, (6, 5), 1.0),
    "factors from zeros": of_rank(3, (9, 7), 0.0),
    "two decays": (
        lambda p, y: two_decays(T, *p) - y,
        lambda rng: (np.ones(4), two_decays(T, *[2, 3, 1, 0.2] * rng.uniform(0.8, 1.2, 4), np)),
    ),
    "a product of three": (
        lambda p, y: jnp.prod(p) - y,
        lambda rng: (np.zeros(3), rng.normal(size=1)),
    ),
    "one entry is squared": (
        lambda p, y: jnp.append(p[1:], p[0] ** 2) - y,
        lambda rng: (np.zeros(6), rng.uniform(0.5, 2, 6)),
    ),
}
SOLVERS = {
    "minimize": lambda f, p, y: ng.minimize(lambda p: jnp.sum(f(p, y) ** 2) / 2, p, max_steps=5000),
    "least_squares": lambda f, p, y: ng.least_squares(f, p, args=(y,)),
}


@slow
@pytest.mark.exact  # a perturbed start is not symmetric
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_draw_reaches_its_exact_fit(name, solver, dtype):
    (residuals, draw), rng = PROBLEMS[name], np.random.default_rng(0)
    solve = jax.jit(lambda *drawn: SOLVERS[solver](residuals, *drawn))
    for _ in range(DRAWS):
        start, data = jax.tree.map(lambda x: x.astype(dtype), draw(rng))
        result = solve(start, data)
        assert result.success and result.value < 1e-6 * np.sum(data**2)


@pytest.mark.parametrize("xp", [np, pytest.param(jnp, marks=slow)], ids=["NumPy", "JAX"])
def test_a_double_exponential_with_no_p0(xp):
    rng = np.random.default_rng(0)
    for _ in range(DRAWS):
        y = noisy_decays(rng)
        best = scipy.optimize.curve_fit(lambda *a: two_decays(*a, np), T, y, [2, 3, 1, 0.2])[0]
        fit = ng.curve_fit(lambda t, a, k, b, rate: two_decays(t, a, k, b, rate, xp), T, y)
        np.testing.assert_allclose(np.sort(fit.popt[1::2]), best[[3, 1]], rtol=1e-4)


@pytest.mark.parametrize("method", slow_except(["fused"], METHODS))
def test_every_method_leaves_a_saddle_and_a_maximum(method):
    def loss(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    def solve(start):  # N-GMRES-sd crosses a concave region in steps of δ, from any start
        return ng.minimize(loss, start, method=method, max_steps=10_000)

    result = jax.jit(jax.vmap(solve))(jnp.array([[1.0, 0], [0, 0], [0, 1]]))
    assert result.success.all() and result.num_steps[2] == 0
    np.testing.assert_allclose(abs(result.params), np.tile([0, 1], (3, 1)), atol=1e-3)


@slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_way_down_from_a_corner_of_the_bounds(solver):
    matrix, zeros = np.outer([1, 2, 3.0], [2, 1.0]), (jnp.zeros((3, 1)), jnp.zeros((2, 1)))
    function = factors if solver == "least_squares" else lambda *a: jnp.sum(factors(*a) ** 2)
    result = getattr(ng, solver)(function, zeros, args=(matrix,), bounds=(0, None))
    assert result.success and result.value < 1e-8


@slow
@pytest.mark.parametrize(("solver", "rows"), [("minimize", 40_000), ("least_squares", 1500)])
def test_large_factors_from_zeros(solver, rows):
    start, matrix = of_rank(2, (rows, 6), 0.0)[1](np.random.default_rng(0))
    result = SOLVERS[solver](factors, start, matrix)
    assert result.success and result.value < 1e-6 * np.sum(matrix**2)
    assert result.jacobian != "dense"


@slow
@pytest.mark.parametrize("has_jac", [False, True])
def test_scipy_method(has_jac):
    def loss(x):
        return np.sum((np.outer(x[:2], x[2:4]) + np.outer(x[4:6], x[6:]) - np.diag([2, 1])) ** 2)

    def slopes(x):
        return [np.imag(loss(x + 1e-20j * unit)) * 1e20 for unit in np.eye(8)]

    jac = slopes if has_jac else None
    result = scipy.optimize.minimize(loss, np.ones(8), jac=jac, method=ng.scipy_method)
    assert result.success and result.fun < 1e-12


@slow
def test_a_peak_that_starts_between_two_has_full_rank_and_still_moves(x64):
    t = np.linspace(-5, 5, 101)
    y = np.exp(-((t - 1.5) ** 2)) + np.exp(-((t + 1.5) ** 2))
    fit = ng.least_squares(lambda p: p[0] * jnp.exp(-((t - p[1]) ** 2)) - y, jnp.array([1.0, 0]))
    assert fit.success and 1.4 < abs(fit.params[1]) < 1.5


@slow
def test_a_fit_of_full_rank_evaluates_nothing_more(x64, monkeypatch):
    def evaluations():
        jax.clear_caches()
        y, start = noisy_decays(np.random.default_rng(0)), jnp.array([1, 2, 2, 0.1])
        return ng.least_squares(lambda p: two_decays(T, *p) - y, start).num_evals

    with_review = evaluations()
    monkeypatch.setattr("jax_ngmres._gauss_newton.iteration.reviewed", lambda *given: given[-2])
    assert evaluations() == with_review


@slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_search_that_is_cut_short_is_no_success(solver):
    function = {"minimize": lambda p: jnp.sum((p**2 - 1) ** 2), "least_squares": lambda p: p**2 - 1}
    for budget in range(1, 12):
        result = getattr(ng, solver)(function[solver], jnp.zeros(2), max_evals=budget)
        assert result.num_evals <= budget and (status(result) == "MAX_EVALS" or result.value < 1e-9)
