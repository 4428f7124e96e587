"""Models with a solver inside. Each gives a function of (solver, tolerance), and a true answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.special import expit
from sklearn.datasets import load_digits

BATCH = 16

# (function, start, args, tol) -> the solution, where the function takes (x, args).
Solver = Callable[[Callable[[Array, Any], Array], Array, Any, Array], Array]


def layer_step(z: Array, args: tuple[Array, Array]) -> Array:
    weights, x = args
    return jnp.tanh(weights @ z + x)


class Layer(NamedTuple):
    """z = tanh(Wz + x) for a batch, and the gradient of a squared error in W."""

    weights: Any
    inputs: Any
    targets: Any

    @classmethod
    def of(cls, width: int, kind: str) -> "Layer":
        """W is random, with a spectral radius of 0.8 or 1.05, or symmetric with one of 0.99.

        The symmetric one has small inputs, which saturate little. It suits recombination best.
        """
        gain, scale = {"quick": (0.8, 1), "slow": (1.05, 0.3), "symmetric": (0.99, 0.02)}[kind]
        rng = np.random.default_rng(width)
        weights = rng.normal(size=(width, width))
        inputs, targets = rng.normal(size=(2, BATCH, width))
        weights = weights + weights.T if kind == "symmetric" else weights
        weights *= gain / abs(np.linalg.eigvals(weights)).max()
        return cls(*map(np.float32, (weights, inputs * scale, targets)))

    def gradient(self, solve: Solver, tol: Array) -> Array:
        def loss(weights: Array) -> Array:
            layer = jax.vmap(lambda x: solve(layer_step, jnp.zeros_like(x), (weights, x), tol))
            return jnp.sum((layer(self.inputs) - self.targets) ** 2) / 2

        return jax.grad(loss)(self.weights)

    def exact_gradient(self) -> np.ndarray:
        weights, inputs, targets = map(np.float64, self)
        z, change = np.zeros_like(inputs), np.inf
        while change > 1e-12:
            z, old = np.tanh(z @ weights.T + inputs), z
            change = abs(z - old).max()
        slopes = 1 - z**2
        matrices = np.eye(len(weights)) - weights.T * slopes[:, None]
        adjoints = np.linalg.solve(matrices, (z - targets)[..., None])[..., 0]
        return (slopes * adjoints).T @ z


def _cross_entropy(w: Array, features: Array, labels: Array) -> Array:
    return optax.sigmoid_binary_cross_entropy(features @ w, labels).mean()


class Ridge(NamedTuple):
    """Logistic regression with a ridge per weight, and the held-out loss's gradient in them."""

    log_ridges: Any
    training: Any
    held_out: Any

    @classmethod
    def of(cls, size: int) -> "Ridge":
        rng = np.random.default_rng(size)
        features = np.float32(rng.normal(size=(2, 1000, size)) * np.geomspace(1, 0.1, size))
        labels = np.float32(expit(features @ rng.normal(size=size)) > rng.random((2, 1000)))
        return cls(np.full(size, -6, np.float32), *zip(features, labels, strict=True))

    def gradient(self, solve: Solver, tol: Array) -> Array:
        def inner(w: Array, args: Any) -> Array:
            return _cross_entropy(w, *args[1]) + jnp.exp(args[0]) @ w**2 / 2

        def outer(log_ridges: Array) -> Array:
            w = solve(inner, jnp.zeros_like(log_ridges), (log_ridges, self.training), tol)
            return _cross_entropy(w, *self.held_out)

        return jax.grad(outer)(self.log_ridges)

    def exact_gradient(self) -> np.ndarray:
        (x, y), (held_x, held_y) = (map(np.float64, part) for part in self[1:])
        ridges, w = np.exp(np.float64(self.log_ridges)), np.zeros(x.shape[1])
        for _ in range(20):
            chances = expit(x @ w)
            hessian = x.T * (chances * (1 - chances)) @ x / len(x) + np.diag(ridges)
            w -= np.linalg.solve(hessian, (chances - y) @ x / len(x) + ridges * w)
        outer = (expit(held_x @ w) - held_y) @ held_x / len(held_x)
        return -ridges * w * np.linalg.solve(hessian, outer)


def classify(solve: Solver, params: dict[str, Array], pixels: Array, tol: float) -> Array:
    """The model of the guide to equilibrium layers, with the solver left open."""

    def step(z: Array, args: tuple[Array, Array]) -> Array:
        return jnp.tanh(z @ args[0] + args[1])

    x = pixels @ params["inject"] + params["shift"]
    z = solve(step, jnp.zeros_like(x), (params["recur"], x), tol)
    return z @ params["read"] + params["bias"]


def training(solve: Solver, tol: float, steps: int) -> Callable[[], Array]:
    """A program that trains the model in batches of 64, and returns its held-out accuracy."""
    pixels, digits = load_digits(return_X_y=True)
    pixels, digits = jnp.float32(pixels / 16), jnp.asarray(digits)
    inject, recur, read = jax.random.normal(jax.random.key(0), (3, 64, 64))
    first = {"inject": inject / 8, "recur": 0.05 * recur, "read": read[:, :10] / 8}
    first |= {"shift": jnp.zeros(64), "bias": jnp.zeros(10)}
    optimizer, batches = optax.adam(3e-3), np.random.default_rng(0).integers(1500, size=(steps, 64))

    def loss(params: Any, batch: Array) -> Array:
        logits = classify(solve, params, pixels[batch], tol)
        return optax.softmax_cross_entropy_with_integer_labels(logits, digits[batch]).mean()

    def update(carry: Any, batch: Array) -> tuple[Any, None]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], batch), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    @jax.jit
    def train(params: Any, batches: Array) -> Array:
        params = jax.lax.scan(update, (params, optimizer.init(params)), batches)[0][0]
        return jnp.mean(classify(solve, params, pixels[1500:], tol).argmax(1) == digits[1500:])

    return lambda: train(first, batches)
