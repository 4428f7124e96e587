"""Iterations that `accelerate` was not tuned on. They are made in float64."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.iterations import Iteration


def value_iteration() -> Iteration:
    """A random decision process, with 200 states and 4 actions."""
    rng = np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.full(200, 0.02), (4, 200)), rng.random((4, 200))
    return Iteration(lambda v: jnp.max(rewards + 0.99 * moves @ v, axis=0), jnp.zeros(200))


def equilibrium_layer() -> Iteration:
    rng = np.random.default_rng(0)
    weights, inputs = rng.normal(size=(100, 100)), 0.05 * rng.normal(size=100)
    weights = (weights + weights.T) / np.linalg.norm(weights + weights.T, 2)
    return Iteration(lambda z: jnp.tanh(weights @ z + inputs), jnp.zeros(100))


def power_iteration() -> Iteration:
    """Its loss keeps out the other eigenvectors, which are fixed points too."""
    a = np.random.default_rng(0).normal(size=(200, 200))
    a = a @ a.T / 200

    def step(v: Array) -> Array:
        return a @ v / jnp.linalg.norm(a @ v)

    return Iteration(step, jnp.ones(200) / 200**0.5, lambda v: -v @ a @ v / (v @ v))


def douglas_rachford() -> Iteration:
    """Non-negative least squares, by operator splitting."""
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(150, 100)), rng.normal(size=150)
    inverse = np.linalg.inv(np.eye(100) + a.T @ a)

    def step(z: Array) -> Array:
        x = jnp.maximum(z, 0)
        return z + inverse @ (2 * x - z + a.T @ b) - x

    return Iteration(step, jnp.zeros(100))


def page_rank() -> Iteration:
    """A ring of pages, with a few links across it."""
    links = np.roll(np.eye(300), 1, 0) + (np.random.default_rng(0).random((300, 300)) < 1e-3)
    links /= links.sum(axis=0)
    return Iteration(lambda p: 0.99 * links @ p + 0.01 / 300, jnp.ones(300) / 300)


def mean_field() -> Iteration:
    """An Ising magnet in a random field, near its critical point."""
    field = 0.01 * np.random.default_rng(0).normal(size=(30, 30))

    def step(m: Array) -> Array:
        return jnp.tanh(0.248 * sum(jnp.roll(m, s, a) for s in (1, -1) for a in (0, 1)) + field)

    return Iteration(step, jnp.zeros((30, 30)))


def geometric_median() -> Iteration:
    """Weiszfeld's iteration, on a long thin cloud."""
    cloud = np.random.default_rng(0).normal(size=(200, 10)) * np.geomspace(100, 1, 10) ** 2

    def step(centre: Array) -> Array:
        weights = 1 / jnp.linalg.norm(cloud - centre, axis=1)
        return weights @ cloud / weights.sum()

    return Iteration(step, jnp.asarray(cloud.mean(axis=0)))


def gradient_descent() -> Iteration:
    """Softmax regression with a ridge, at a safe step."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 20)) * np.geomspace(1, 0.1, 20)
    labels = jax.nn.one_hot(np.argmax(x[:, :3] + rng.gumbel(size=(300, 3)), axis=1), 3)

    def step(w: Array) -> Array:
        return w - x.T @ (jax.nn.softmax(x @ w) - labels) / 300 - 1e-3 * w

    return Iteration(step, jnp.zeros((20, 3)))


UNSEEN: dict[str, Callable[[], Iteration]] = {
    "value iteration": value_iteration,
    "deep equilibrium layer": equilibrium_layer,
    "power iteration": power_iteration,
    "Douglas-Rachford splitting": douglas_rachford,
    "PageRank": page_rank,
    "mean-field magnet": mean_field,
    "geometric median": geometric_median,
    "gradient descent": gradient_descent,
}
