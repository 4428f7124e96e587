import pickle
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax import serialization
from helpers import A, B, ridge, rosenbrock, status

import jax_ngmres as ng
from jax_ngmres.methods import Dense, Fused


def network(layers, x):
    for weights, biases in layers[:-1]:
        x = jnp.tanh(jnp.dot(x, weights) + biases)
    return x @ layers[-1]


def oscillator(layers, times):
    """u″ = −16u from u(0) = 1 at rest, which is cos 4t."""
    slope = jax.grad(network, 1)
    residual = jax.vmap(lambda t: jax.grad(slope, 1)(layers, t) / 16 + network(layers, t))(times)
    return jnp.mean(residual**2) + (network(layers, 0.0) - 1) ** 2 + slope(layers, 0.0) ** 2 / 16


def weights(seed=0):
    rng = np.random.default_rng(seed)
    first, second = (rng.normal(size=(2, 10)), (rng.normal(size=(10, 10)) / 3, np.zeros(10)))
    return jax.tree.map(jnp.asarray, [tuple(first), second, rng.normal(size=10) / 3])


def times(seed):
    return jnp.asarray(np.random.default_rng(seed).uniform(0, 2, 200))


def train(layers, seed, evals, **options):
    options = {"method": Dense(), "tol": 0, "max_evals": evals, "max_steps": 10**6, **options}
    return ng.minimize(oscillator, layers, args=(times(seed),), **options)


def matrix_of(result):
    return np.float64(Dense()._matrix(result.state.memory))


@pytest.mark.slow
def test_each_update_is_the_published_one(x64):
    def solve(steps):
        start = jnp.array([-1.2, 1.0, -0.5, 0.8])
        return ng.minimize(rosenbrock, start, method=Dense(), tol=0, max_steps=steps)

    for steps in range(3, 14):
        before, after = solve(steps), solve(steps + 1)
        inverse, s, y = matrix_of(before), before.state.memory.s, before.state.memory.y
        c, hy = s @ y, inverse @ y
        b, h = s @ np.linalg.solve(inverse, s) / c, y @ hy / c
        a = b * h - 1
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        sigma = 1 + theta * a
        sigma_n, plus = abs(sigma) ** (1 / (1 - 4)), min(1, 1 / b)
        tau = min(plus * sigma_n, sigma) if theta <= 0 else plus * min(sigma_n, 1 / theta)
        v = s / c - hy / (y @ hy)
        broyden = np.outer(v, v) * (y @ hy) * (1 - theta) / sigma - np.outer(hy, hy) / (y @ hy)
        expected = (inverse + broyden) / tau + np.outer(s, s) / c
        np.testing.assert_allclose(matrix_of(after), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_physics_informed_network_gets_far_below_the_default(dtype):
    dense, fused = (train(weights(), 0, 4000, method=method) for method in (Dense(), Fused()))
    grid = jnp.linspace(0, 2, 50)
    error = abs(jax.vmap(network, (None, 0))(dense.params, grid) - jnp.cos(4 * grid)).max()
    assert dense.value < fused.value / (1e4 if dtype == "float64" else 10) and error < 1e-3
    matrix = matrix_of(dense)
    np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.slow
def test_the_matrix_carries_over_to_new_collocation_points(dtype):
    ratios = []
    for seed in range(21):  # rounding alone moves one start's ratio twentyfold
        first = train(weights(seed), 0, 150)  # well short of float32's noise
        kept = train(first.params, 1, 100, state=first.state)
        assert kept.value < oscillator(first.params, times(1))
        ratios.append(kept.value / train(first.params, 1, 100).value)
    assert np.median(ratios) < 1 / 2


@pytest.mark.slow
@pytest.mark.parametrize("spoil", [jnp.negative, lambda h: jnp.nan * h, lambda h: 1e-20 * h])
def test_a_spoilt_matrix_is_recovered_from(spoil, dtype):
    first = ng.minimize(rosenbrock, jnp.zeros(20), method=Dense(), max_steps=40)
    inverse = first.state.memory.inverse.written()
    inverse = inverse._replace(matrix=spoil(inverse.matrix))
    state = first.state._replace(memory=first.state.memory._replace(inverse=inverse))
    result = ng.minimize(rosenbrock, first.params, method=Dense(), state=state)
    assert status(result) == "CONVERGED"
    np.testing.assert_allclose(result.params, 1, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [0, None])
def test_the_matrix_is_held_once_and_never_copied(tol):
    def solve(x):
        return ng.minimize(rosenbrock, x, method=Dense(), tol=tol)

    compiled = jax.jit(solve).lower(jnp.zeros(2000)).compile()
    memory = compiled.memory_analysis()
    assert memory.output_size_in_bytes + memory.temp_size_in_bytes < 1.1 * 4 * 2000**2
    assert not re.search(r"\[2000,2000\]\S* (copy|transpose)\(", compiled.as_text())


def test_too_many_unknowns_are_refused_before_any_allocation():
    with pytest.raises(ValueError, match=r"8 GiB.* 46340 unknowns.*Fused"):
        ng.minimize(jnp.sum, jnp.zeros(10**6), method=Dense())
    with pytest.raises(ValueError, match="Fused"):
        ng.ngmres(Dense()).init(jnp.zeros(10**6))
    with pytest.raises(ValueError, match=r"`shard_along`.*set_mesh"):
        ng.ngmres(Dense(shard_along="rows")).init(jnp.zeros(2))


@pytest.mark.slow
def test_only_a_small_run_of_the_default_suggests_it():
    def message(size, **options):
        return ng.minimize(rosenbrock, jnp.zeros(size), max_steps=1, tol=0, **options).message

    assert "Dense" in message(10)
    assert "Dense" not in message(10**4) and "Dense" not in message(10, method=Dense())


@pytest.mark.slow
def test_under_vmap_and_grad(x64):
    def solve(decay):
        return ng.minimize(ridge, jnp.zeros(4), args=(decay,), method=Dense()).params

    def exact(decay):
        return jnp.linalg.solve(np.float64(A).T @ A + decay * jnp.eye(4), np.float64(A).T @ B)

    found, expected = (
        jax.vmap(lambda decay, f=f: jax.jvp(f, (decay,), (1.0,)))(jnp.array([0.1, 1, 1e3]))
        for f in (solve, exact)
    )
    chex.assert_trees_all_close(found, expected, atol=1e-9)


@pytest.mark.slow
def test_as_an_optax_transformation_it_goes_on_from_a_checkpoint(x64):
    optimizer, points = ng.ngmres(Dense()), times(0)

    @jax.jit
    def step(layers, state):
        value, grad = optax.value_and_grad_from_state(oscillator)(layers, state=state, times=points)
        extras = {"value": value, "grad": grad, "value_fn": oscillator, "times": points}
        updates, state = optimizer.update(grad, state, layers, **extras)
        return optax.apply_updates(layers, updates), state

    blank = run = weights(), optimizer.init(weights())
    for _ in range(10):
        run = step(*run)
    restored = serialization.from_bytes(blank, serialization.to_bytes(run))
    for stored in (restored, pickle.loads(pickle.dumps(run))):
        chex.assert_trees_all_equal(step(*stored)[0], step(*run)[0])
    direct = train(weights(), 0, None, max_steps=10)
    chex.assert_trees_all_close(run[0], direct.params, atol=1e-6)


@pytest.mark.slow
def test_from_scipy_with_its_inverse_hessian():
    result = scipy.optimize.minimize(
        scipy.optimize.rosen,
        [-1.2, 1.0],
        jac=scipy.optimize.rosen_der,
        method=ng.scipy_method,
        options={"method": Dense()},
    )
    assert result.success
    expected = np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2)))
    np.testing.assert_allclose(result.hess_inv.todense(), expected, rtol=1e-3)
    np.testing.assert_allclose(result.hess_inv @ np.ones(2), expected.sum(1), rtol=1e-3)
