"""Implicit time steps, each from the last, whose residual at the start is within its rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import eps

import jax_ngmres as ng

pytestmark = pytest.mark.slow


def implicit_euler(u, old, dt):
    padded = jnp.pad(u, 1)
    return u - old - dt * (padded[2:] - 2 * u + padded[:-2]) * (len(u) + 1) ** 2


def stepped(solve, start, dt, count):
    def step(u, _):
        result = solve(implicit_euler, u, args=(u, dt))
        return result.params, result.success

    return jax.lax.scan(step, start, length=count)


def test_a_thousand_steps_of_the_heat_equation_in_float32():
    start = jnp.sin(jnp.pi * jnp.arange(1, 3001) / 3001)
    end, successes = jax.jit(lambda u: stepped(ng.root, u, 1e-5, 1000))(start)
    assert successes.all()
    np.testing.assert_allclose(end.max(), (1 + np.pi**2 * 1e-5) ** -1000, rtol=1e-4)


@pytest.mark.parametrize(
    ("solve", "size", "jacobian"),
    [
        (ng.root, 150, "dense"),
        (ng.root, 1000, "sparse"),
        (ng.root, 150, "matrix_free"),
        (ng.least_squares, 150, "dense"),
    ],
)
def test_steps_of_a_few_hundred_ulps_add_up(solve, size, jacobian, dtype):
    rng, x = np.random.default_rng(0), np.arange(1, size + 1) / (size + 1)
    run = jax.jit(lambda *a: stepped(lambda *b, **k: solve(*b, jacobian=jacobian, **k), *a, 10))
    for _ in range(8):
        start = (np.sin(np.pi * x) + rng.uniform(-0.2, 0.2) * np.sin(2 * np.pi * x)).astype(dtype)
        start *= dtype.type(10 ** rng.uniform(-3, 3))
        dt = dtype.type(eps(dtype) * 10 ** rng.uniform(1, 3))
        bands = np.outer([1, -2, 1], np.full(size, (size + 1) ** 2 * float(dt)))
        change, rates = np.zeros(size), np.diff(np.pad(np.float64(start), 1), 2) * bands[0]
        for _ in range(10):  # for the change alone, which keeps its own digits
            change = scipy.linalg.solve_banded((1, 1), [[0], [1], [0]] - bands, change + rates)
        end, successes = run(start, dt)
        assert successes.all()
        np.testing.assert_allclose(end - start, change, atol=0.05 * abs(change).max())


def test_a_start_at_the_root_takes_a_step_at_most(dtype):
    first = ng.root(lambda x: jnp.cos(x) - x, jnp.linspace(0, 1, 5))
    again = ng.root(lambda x: jnp.cos(x) - x, first.params)
    assert again.success and again.num_steps <= 1
    np.testing.assert_allclose(again.params, 0.7390851332151607, rtol=2 * eps(dtype))
