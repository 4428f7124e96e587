"""A success is at a minimum. NumPy judges each one in float64, from the problem's own matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import eps, status
from statsmodels.datasets import star98
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

import jax_ngmres as ng
from jax_ngmres.methods import LBFGS, Dense, Fused

LANES = 48


def test_an_endless_valley_of_two_unknowns():
    result = ng.minimize(lambda u: (u[1] - u[0]) ** 2 / 2 - u[0], jnp.zeros(2))
    assert status(result) == "DIVERGED"


def chain(u, load):
    return jnp.sum(jnp.diff(u) ** 2) / 2 - load @ u


def smoothed(v, u, load):
    differences = np.diff(np.eye(len(v)), axis=0)
    return np.linalg.inv(differences.T @ differences + np.eye(len(v)) / 10).astype(v.dtype) @ v


@pytest.mark.slow
@pytest.mark.parametrize("method", [Fused(None), Fused(preconditioner=smoothed), Dense(), LBFGS()])
def test_a_free_chain_under_a_net_load_has_no_minimum(method, dtype):
    for load in np.random.default_rng(0).normal(size=(30, 20)):
        result = ng.minimize(chain, jnp.zeros(20), args=(load,), method=method, max_steps=5000)
        # In float64 `Dense` goes on lowering the loss, until its budget is spent.
        assert status(result) == "DIVERGED" or (method, status(result)) == (Dense(), "MAX_STEPS")


@pytest.mark.slow
def test_resuming_far_out_does_not_make_a_minimum_of_it(dtype):
    for load in np.random.default_rng(0).normal(size=(30, 20)):
        first = ng.minimize(chain, jnp.zeros(20), args=(load,))
        assert not ng.minimize(chain, first.params, args=(load,), state=first.state).success


def fit_with_a_tilt(x, matrix, target, tilt, offset):
    return offset + jnp.sum((matrix @ x - target) ** 2) / 2 - tilt @ x


def draw(rng, size, kind):
    """The matrix is whole numbers times powers of two, so float32 keeps its rank exactly."""
    rank = size if kind == "narrow" else size - rng.integers(1, 1 + size // 2)
    left, right = rng.integers(-3, 4, (2 * size, rank)), rng.integers(-3, 4, (rank, size))
    matrix = 1.0 * left @ right
    if kind == "narrow":  # columns that are nearly parallel
        matrix = rng.integers(-9, 10, (2 * size, size)) + 2.0 ** rng.integers(0, 9) * left[:, :1]
    scaling = 2.0 ** (rng.integers(-6, 7, size) * rng.integers(0, 2))
    tilt = rng.normal(size=size) * (kind == "endless") * 10.0 ** rng.integers(-1, 3)
    start = rng.normal(size=size) * rng.integers(0, 2) / scaling
    offset = rng.choice([0.0, 100.0])
    arrays = start, matrix * scaling, 10 * rng.normal(size=2 * size), tilt * scaling, offset
    return [np.float32(array) for array in arrays]


def stacked(lanes, dtype):
    return [np.array(part, dtype) for part in zip(*lanes, strict=True)]


@pytest.mark.slow
@pytest.mark.exact  # a perturbed matrix has full rank, and so a minimum
@pytest.mark.parametrize("size", [2, 7, 30, 90])  # the last two are more than the probes span
def test_every_success_in_a_batch_is_at_the_least_loss(size, dtype):
    def solve(start, *args):
        return ng.minimize(fit_with_a_tilt, start, args=args, max_steps=3000)

    solve = jax.jit(jax.vmap(solve))
    for seed, kind in enumerate(["endless", "flat", "narrow"]):
        rng = np.random.default_rng([size, seed])
        lanes = [draw(rng, size, kind) for _ in range(LANES)]
        results = solve(*stacked(lanes, dtype))
        for (_, *problem), x, success in zip(lanes, results.params, results.success, strict=True):
            matrix, target, tilt, offset = map(np.float64, problem)
            norms = np.linalg.norm(matrix, axis=0) + (matrix == 0).all(0)
            unit, x = matrix / norms, np.float64(x)
            uphill = np.linalg.lstsq(unit.T, tilt / norms, rcond=1e-11)[0]
            has_minimum = np.allclose(unit.T @ uphill, tilt / norms, atol=1e-9)
            assert has_minimum == (kind != "endless")
            if success:
                assert has_minimum
                residual = matrix @ x - target
                excess = np.sum((unit @ np.linalg.lstsq(unit, residual, rcond=1e-11)[0]) ** 2) / 2
                # The rounding of the loss's terms, a hundred times over.
                terms = abs(matrix) @ abs(x) + abs(target)
                assert excess <= 100 * eps(dtype) * (offset + abs(residual) @ terms + 1e-6)
        if kind != "endless":  # a solver that always failed would pass the rest
            assert results.success.mean() >= 0.9, kind


@pytest.mark.slow
@pytest.mark.exact
def test_a_slope_too_gentle_for_the_loss_to_show_is_seldom_taken_for_a_minimum():
    """A short window rests in these valleys long before the loss has fallen by its noise."""

    def succeeds(start, *args):
        options = {"method": Fused(20), "max_steps": 3000}
        return ng.minimize(fit_with_a_tilt, start, args=args, **options).success

    rng = np.random.default_rng(0)
    lanes = [draw(rng, 90, "endless") for _ in range(960)]
    assert jax.lax.map(lambda lane: succeeds(*lane), stacked(lanes, np.float32)).mean() < 0.015


def binomial(w, x, successes, trials):
    logits = x @ w
    return jnp.sum(trials * jnp.logaddexp(0, logits) - successes * logits)


@pytest.mark.slow
@pytest.mark.parametrize("method", [Fused(None), Fused()])
def test_a_flat_direction_that_the_probes_miss_in_float32(method):
    schools = star98.load()
    x, counts = np.c_[schools.exog, np.ones(303)], np.asarray(schools.endog)
    exact = GLM(counts, x, family=Binomial()).fit()
    args = x, counts[:, 0], counts.sum(1)
    result = ng.minimize(binomial, jnp.zeros(21), args=args, method=method)
    assert result.success or method.window
    if result.success:  # the loss's rounding, 0.16, is worth 0.56 standard errors
        assert (abs(result.params - exact.params) < 0.6 * exact.bse).all()


@pytest.mark.slow
def test_a_long_graph_in_float32_is_at_its_minimum_or_fails():
    """Positions from odometry and a few loop closures: steps are tiny long before the end."""
    rng, size = np.random.default_rng(0), 3000
    first = np.r_[np.arange(size - 1), rng.integers(0, size - 100, 30)]
    second = first + np.r_[np.ones(size - 1, int), rng.integers(2, 100, 30)]
    moves = np.float32((second - first) / 30 + 0.05 * rng.normal(size=len(first)))
    start = np.r_[0, np.cumsum(moves[: size - 1])]

    def loss(x):
        return jnp.sum(((x[second] - x[first] - moves) / 0.05) ** 2) / 2

    identity = scipy.sparse.eye_array(size, format="csr")
    matrix = (identity[second] - identity[first])[:, 1:]
    best = scipy.sparse.linalg.spsolve((matrix.T @ matrix).tocsc(), matrix.T @ moves)
    least = np.sum(((matrix @ best - moves) / 0.05) ** 2) / 2
    result = ng.minimize(loss, start, max_steps=50_000)
    assert status(result) in ("CONVERGED", "PRECISION_LIMIT")
    assert result.value < least * (1.001 if result.success else 1.1)
