"""The problems on which solvers are timed."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

import jax_ngmres as ng
from benchmarks import models


class Workload(NamedTuple):
    name: str
    loss: Callable[[Any, Any], Array]
    start: Any
    data: Any = None
    accuracy: float = 1e-6  # solved at f ≤ f_best + accuracy · (f₀ − f_best)
    f_star: float | None = None  # if given, solved at f − f* ≤ 1e-6 as in the paper
    limit: int = 2000  # iterations
    batched: bool = False  # `start` and `data` hold many problems, for `vmap`


def logistic(w: Array, data: tuple[Array, Array]) -> Array:
    logits = data[0] @ w[1:] + w[0]
    return jnp.mean(jnp.logaddexp(0, logits) - data[1] * logits) + 1e-3 / 2 * w[1:] @ w[1:]


def least_squares(w: Array, data: tuple[Array, Array]) -> Array:
    return jnp.mean((data[0] @ w[1:] + w[0] - data[1]) ** 2)


def denoising(image: Array, noisy: Array) -> Array:
    """Smoothed total variation."""
    edges = sum(jnp.sum(jnp.sqrt(1e-3 + jnp.diff(image, axis=a) ** 2)) for a in (0, 1))
    return jnp.sum((image - noisy) ** 2) / 2 + 0.2 * edges


def many_heads(params: models.Layers, data: tuple[Array, Array]) -> Array:
    """A sum of 100 small ridge functions, each with its own two leaves."""
    x, y = data
    w, b = (jnp.concatenate([head[key] for head in params], -1) for key in "wb")
    return jnp.mean((jnp.tanh(x @ w + b).mean(1) - y) ** 2) + 1e-4 * (jnp.sum(w**2) + b @ b)


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / x.std(0)


def workloads(quick: bool) -> Iterator[Workload]:
    """In JAX's default dtype at the time."""
    rng, on_device = np.random.default_rng(0), functools.partial(jax.tree.map, jnp.asarray)
    for name, n in zip("ABCDEFG", (100, 100, 100, 500, 100, 200, 100), strict=True):
        if not quick or name == "B":
            p = ng.problems.get(name, n)
            start = jnp.asarray(np.random.default_rng(0).random(n))
            yield Workload(f"{name} {n}", lambda u, _, p=p: p.loss(u), start, f_star=p.f_star)

    x, y = datasets.load_breast_cancer(return_X_y=True)
    yield Workload("logistic", logistic, jnp.zeros(31), on_device((_standardised(x), 1.0 * y)))
    if quick:
        return
    yield Workload(
        "logistic, unscaled", logistic, jnp.zeros(31), on_device((x, 1.0 * y)), limit=8000
    )
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield Workload("least squares, unscaled", least_squares, jnp.zeros(11), on_device((x, y)))

    # A network's minima differ, so it is asked for less.
    x, y = datasets.load_digits(return_X_y=True)
    for name, data in (("MLP", (x / 16, y)), ("MLP, unscaled", (x, y))):
        start = models.layers(0, (64, 32, 10))
        yield Workload(name, models.classifier_loss, start, on_device(data), 1e-3, limit=500)

    noisy = np.kron(rng.random((20, 20)), np.ones((50, 50))) + 0.2 * rng.normal(size=(1000, 1000))
    yield Workload(
        "denoising 10⁶", denoising, jnp.asarray(noisy), jnp.asarray(noisy), 1e-5, limit=64
    )

    x = rng.normal(size=(1000, 50, 5)) * np.geomspace(1, 0.1, 5)
    y = 1.0 * (x.sum(-1) + rng.logistic(size=(1000, 50)) > 0)
    data = on_device((x, y))
    yield Workload("vmap 1000", logistic, jnp.zeros((1000, 6)), data, 1e-4, limit=128, batched=True)

    x, y = map(_standardised, datasets.load_diabetes(return_X_y=True))
    start = [models.layers(seed, (10, 1))[0] for seed in range(100)]
    yield Workload("200 leaves", many_heads, start, on_device((x, y / 4)), 1e-4, limit=500)
