"""Physics-informed networks for PDEs on the unit square whose solutions are known."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Field = Callable[[Array], Array]  # from points, one a row, to values

INSIDE, ON_EACH_EDGE = 500, 40
EDGES = {"x = 0": (0, 0), "x = 1": (0, 1), "y = 0": (1, 0), "y = 1": (1, 1)}


def derivatives(u: Field, points: Array, axis: int) -> tuple[Array, Array, Array]:
    """u, and its first and second derivatives along `axis`."""
    along = (jnp.zeros_like(points).at[:, axis].set(1),)
    (value, first), (_, second) = jax.jvp(lambda p: jax.jvp(u, (p,), along), (points,), along)
    return value, first, second


def laplacian(u: Field, points: Array) -> Array:
    return derivatives(u, points, 0)[2] + derivatives(u, points, 1)[2]


def burgers(u: Field, points: Array) -> Array:
    """The second coordinate is time."""
    value, u_x, u_xx = derivatives(u, points, 0)
    return derivatives(u, points, 1)[1] + value * u_x - 0.05 * u_xx


@dataclasses.dataclass(frozen=True)
class Pde:
    """operator(u) = operator(solution) inside, and u = solution on some edges."""

    name: str
    operator: Callable[[Field, Array], Array]
    solution: Field
    width: int  # of each of three hidden layers
    edges: tuple[str, ...] = tuple(EDGES)

    def start(self, seed: int = 0) -> list[tuple[Array, Array]]:
        rng, widths = np.random.default_rng(seed), (2, *[self.width] * 3, 1)
        return [
            (jnp.asarray(rng.normal(size=(m, n)) * (2 / (m + n)) ** 0.5), jnp.zeros(n))
            for m, n in itertools.pairwise(widths)
        ]

    def data(self, seed: int = 0) -> tuple[Array, ...]:
        rng = np.random.default_rng(seed)
        inside, border = rng.random((INSIDE, 2)), rng.random((len(self.edges), ON_EACH_EDGE, 2))
        for points, (axis, value) in zip(border, map(EDGES.get, self.edges), strict=True):
            points[:, axis] = value
        inside, border = jnp.asarray(inside), jnp.asarray(border.reshape(-1, 2))
        return inside, self.operator(self.solution, inside), border, self.solution(border)

    def loss(self, layers: Any, inside: Array, source: Array, border: Array, known: Array) -> Array:
        u = network(layers)
        residual = self.operator(u, inside) - source
        return jnp.mean(residual**2) + jnp.mean((u(border) - known) ** 2)

    def error(self, layers: Any) -> Array:
        """Relative, in the 2-norm, on a 50 × 50 grid."""
        grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(0, 1, 50)] * 2), axis=-1).reshape(-1, 2)
        exact = self.solution(grid)
        return jnp.linalg.norm(network(layers)(grid) - exact) / jnp.linalg.norm(exact)


def network(layers: Any) -> Field:
    def u(points: Array) -> Array:
        h = 2 * points - 1
        for weights, biases in layers[:-1]:
            h = jnp.tanh(h @ weights + biases)
        return (h @ layers[-1][0] + layers[-1][1])[:, 0]

    return u


PDES = [
    Pde(
        "Poisson", laplacian, lambda p: jnp.sin(np.pi * p[:, 0]) * jnp.sin(2 * np.pi * p[:, 1]), 16
    ),
    Pde(
        "Allen-Cahn",
        lambda u, p: 0.1 * laplacian(u, p) + u(p) - u(p) ** 3,
        lambda p: jnp.sin(4 * p[:, 0] * p[:, 1] + 1) * jnp.cos(3 * p[:, 0]),
        24,
    ),
    Pde(
        "Burgers",
        burgers,
        lambda p: 0.5 - 0.5 * jnp.tanh(5 * (p[:, 0] - 0.5 * p[:, 1] - 0.25)),  # a travelling front
        32,
        edges=("x = 0", "x = 1", "y = 0"),
    ),
]
