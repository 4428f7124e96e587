"""Iterations whose step costs little beside a recombination, or that no recombination helps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.iterations import Iteration, bratu


def _neighbours(field: Array) -> Array:
    return sum(jnp.roll(field, shift, axis) for shift in (1, -1) for axis in (0, 1))


def sparse_page_rank(n: int = 3000) -> Iteration:
    """On a graph that is nearly a ring, so the spectrum nearly lies on a circle."""
    rng, pages = np.random.default_rng(0), np.arange(n)
    sources = np.r_[pages, rng.integers(n, size=n // 100)]
    targets = np.r_[(pages + 1) % n, rng.integers(n, size=n // 100)]
    shares = 1 / np.bincount(sources)[sources]

    def step(rank: Array) -> Array:
        return 0.99 * jax.ops.segment_sum(shares * rank[sources], targets, n) + 0.01

    return Iteration(step, jnp.ones(n))


def magnet(side: int = 40) -> Iteration:
    """Below its critical point, where domains form."""
    field = 0.2 * np.random.default_rng(0).normal(size=(side, side))
    return Iteration(lambda m: jnp.tanh(0.3 * _neighbours(m) + field), jnp.zeros((side, side)))


def random_layer(width: int = 200) -> Iteration:
    """W is not symmetric, and its spectrum fills a disc."""
    rng = np.random.default_rng(0)
    weights = 1.05 * rng.normal(size=(width, width)) / width**0.5
    inputs = 0.3 * rng.normal(size=width)
    return Iteration(lambda z: jnp.tanh(weights @ z + inputs), jnp.zeros(width))


def cournot() -> Iteration:
    """Two firms move a share of the way to their best replies, under a demand of 1 / price."""
    costs = np.array([0.2, 0.3])
    return Iteration(
        lambda q: q + 0.02 * (jnp.sqrt(q[::-1] / costs) - q[::-1] - q), jnp.full(2, 0.1)
    )


def kepler(n: int = 10_000) -> Iteration:
    """E = M + e sin E for many orbits, each with its own rate."""
    rng = np.random.default_rng(0)
    anomalies, eccentricities = rng.uniform(0, 2 * np.pi, n), rng.uniform(0, 0.9, n)
    return Iteration(lambda e: anomalies + eccentricities * jnp.sin(e), jnp.asarray(anomalies))


def k_means(k: int = 8) -> Iteration:
    """Lloyd's algorithm, whose step is piecewise constant."""
    points = np.random.default_rng(0).normal(size=(2000, 4))

    def step(centres: Array) -> Array:
        distances = jnp.sum((points[:, None] - centres) ** 2, axis=-1)
        members = jax.nn.one_hot(distances.argmin(axis=1), k, dtype=centres.dtype)
        return members.T @ points / members.sum(axis=0)[:, None]

    return Iteration(step, jnp.asarray(points[:k]))


def shortest_paths(side: int = 100) -> Iteration:
    """Bellman and Ford's on a grid: a front moves a cell a step, and then all is over."""
    tolls = np.random.default_rng(0).uniform(0.5, 1.5, (side, side)) / side

    def step(distance: Array) -> Array:
        p = jnp.pad(distance, 1, constant_values=4.0)
        nearest = jnp.minimum(
            jnp.minimum(p[2:, 1:-1], p[:-2, 1:-1]), jnp.minimum(p[1:-1, 2:], p[1:-1, :-2])
        )
        return jnp.minimum(distance, nearest + tolls)

    return Iteration(step, jnp.full((side, side), 4.0).at[0, 0].set(0))


def inpainting(side: int = 316) -> Iteration:
    """Each missing pixel becomes the mean of its neighbours. One in a hundred is known."""
    rng = np.random.default_rng(0)
    image, is_known = rng.random((side, side)), rng.random((side, side)) < 0.01
    return Iteration(
        lambda u: jnp.where(is_known, image, _neighbours(u) / 4), jnp.zeros((side, side))
    )


def obstacle(side: int = 50) -> Iteration:
    """A membrane over a dome, by projected Jacobi sweeps."""
    line = np.linspace(-1, 1, side)
    dome = 0.5 - 2 * (line[:, None] ** 2 + line**2)

    def step(u: Array) -> Array:
        p = jnp.pad(u, 1)
        return jnp.maximum((p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]) / 4, dome)

    return Iteration(step, jnp.zeros((side, side)))


def upwind_transport(side: int = 316) -> Iteration:
    """Jacobi sweeps on a flow with decay and little diffusion. The matrix is far from normal."""
    source = np.random.default_rng(0).random((side, side)) / 20

    def step(u: Array) -> Array:
        p = jnp.pad(u, 1)
        upstream, downstream = p[:-2, 1:-1] + p[1:-1, :-2], p[2:, 1:-1] + p[1:-1, 2:]
        return 0.45 * upstream + 0.025 * downstream + source

    return Iteration(step, jnp.zeros((side, side)))


CHEAP: dict[str, Callable[[], Iteration]] = {
    "Cournot's duopoly": cournot,
    "k-means": k_means,
    "random layer": random_layer,
    "magnet with domains": magnet,
    "obstacle problem": obstacle,
    "sparse PageRank": sparse_page_rank,
    "Bratu, finer": lambda: bratu(n=80),
    "Kepler's equation": kepler,
    "shortest paths": shortest_paths,
    "inpainting": inpainting,
    "upwind transport": upwind_transport,
}
