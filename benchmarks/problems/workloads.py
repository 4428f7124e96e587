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
from benchmarks.problems import models

WELL_SCALED, BADLY_SCALED, BATCHED, MANY_LEAVES = "well scaled", "badly scaled", "vmap", "leaves"


class Workload(NamedTuple):
    name: str
    loss: Callable[[Any, Any], Array]
    start: Any
    data: Any = None
    accuracy: float = 1e-6  # solved at f ≤ f_best + accuracy · (f₀ − f_best)
    f_star: float | None = None  # if given, solved at f − f* ≤ 1e-6 as in the paper
    limit: int = 2000  # iterations
    group: str = WELL_SCALED

    @property
    def batched(self) -> bool:
        """Whether `start` and `data` hold many problems."""
        return self.group == BATCHED

    @property
    def size(self) -> int:
        leaves = jax.tree.leaves(self.start)
        return sum(leaf[0].size if self.batched else leaf.size for leaf in leaves)


def logistic(w: Array, data: tuple[Array, Array]) -> Array:
    logits = data[0] @ w[1:] + w[0]
    return jnp.mean(jnp.logaddexp(0, logits) - data[1] * logits) + 1e-3 / 2 * w[1:] @ w[1:]


def least_squares(w: Array, data: tuple[Array, Array]) -> Array:
    return jnp.mean((data[0] @ w[1:] + w[0] - data[1]) ** 2)


def decay(p: Array, y: Array) -> Array:
    return jnp.mean((p[0] * jnp.exp(-p[1] * jnp.linspace(0, 4, y.size)) + p[2] - y) ** 2)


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
    for name, n in zip("ABCDDEFG", (100, 100, 100, 10, 500, 100, 200, 100), strict=True):
        if not quick or name == "B":
            p = ng.problems.get(name, n)
            start = jnp.asarray(np.random.default_rng(0).random(n))
            yield Workload(f"{name} {n}", lambda u, _, p=p: p.loss(u), start, f_star=p.f_star)

    x, y = datasets.load_breast_cancer(return_X_y=True)
    yield Workload("logistic", logistic, jnp.zeros(31), on_device((_standardised(x), 1.0 * y)))
    if quick:
        return
    unscaled = functools.partial(Workload, limit=8000, group=BADLY_SCALED)
    yield unscaled("logistic, unscaled", logistic, jnp.zeros(31), on_device((x, 1.0 * y)))
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    yield unscaled("least squares, unscaled", least_squares, jnp.zeros(11), on_device((x, y)))

    # A network's minima differ, so it is asked for less.
    x, y = datasets.load_digits(return_X_y=True)
    network = models.classifier_loss, models.layers(0, (64, 32, 10))
    yield Workload("MLP", *network, on_device((x / 16, y)), 1e-3, limit=500)
    yield unscaled("MLP, unscaled", *network, on_device((x, y)), 1e-3, limit=500)

    for power, patch in (("⁴", 5), ("⁵", 16), ("⁶", 50)):
        clean = np.kron(rng.random((20, 20)), np.ones((patch, patch)))
        noisy = jnp.asarray(clean + 0.2 * rng.normal(size=clean.shape))
        yield Workload(f"denoising 10{power}", denoising, noisy, noisy, 1e-5, limit=64)

    batch = functools.partial(Workload, accuracy=1e-4, limit=256, group=BATCHED)
    x = rng.normal(size=(1000, 50, 5)) * np.geomspace(1, 0.1, 5)
    y = 1.0 * (x.sum(-1) + rng.logistic(size=(1000, 50)) > 0)
    yield batch("1000 regressions", logistic, jnp.zeros((1000, 6)), on_device((x, y)))
    height, rate, base = rng.uniform(0.5, 2, (3, 2000, 1))
    y = height * np.exp(-rate * np.linspace(0, 4, 30)) + base + 0.05 * rng.normal(size=(2000, 30))
    yield batch("2000 decays", decay, jnp.ones((2000, 3)), jnp.asarray(y))

    x, y = map(_standardised, datasets.load_diabetes(return_X_y=True))
    start = [models.layers(seed, (10, 1))[0] for seed in range(100)]
    data = on_device((x, y / 4))
    yield Workload("200 leaves", many_heads, start, data, 1e-4, limit=500, group=MANY_LEAVES)
