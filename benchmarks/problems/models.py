"""Models on scikit-learn's data, shared by the benchmarks."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

Layers = list[dict[str, Array]]


def layers(seed: int, widths: Sequence[int]) -> Layers:
    rng = np.random.default_rng(seed)
    return [
        {"w": jnp.asarray(rng.normal(size=(m, n)) / m**0.5), "b": jnp.zeros(n)}
        for m, n in pairwise(widths)
    ]


def network(params: Layers, x: Array) -> Array:
    for layer in params[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ params[-1]["w"] + params[-1]["b"]


def classifier_loss(params: Layers, data: tuple[Array, Array], decay: float = 1e-4) -> Array:
    x, labels = data
    entropy = optax.softmax_cross_entropy_with_integer_labels(network(params, x), labels)
    return entropy.mean() + decay / 2 * sum(jnp.sum(layer["w"] ** 2) for layer in params)


def poisson_loss(params: Layers, data: tuple[Array, ...]) -> Array:
    """A physics-informed network for −u″ = π² sin πx on [−1, 1], with u(±1) = 0."""

    def u(x: Array) -> Array:
        return network(params, x[None])[0]

    def derivative(f: Any) -> Any:
        return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

    (x,) = data
    residual = jax.vmap(derivative(derivative(u)))(x) / jnp.pi**2 + jnp.sin(jnp.pi * x)
    return jnp.mean(residual**2) + jnp.mean(jax.vmap(u)(jnp.array([-1.0, 1.0])) ** 2)
