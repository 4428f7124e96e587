"""Iterations that people wait on, each as a step on a pytree. They are made in float64."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, xlogy
from jax.scipy.stats import multivariate_normal, norm, poisson


@dataclasses.dataclass(frozen=True)
class Iteration:
    step: Callable[[Any], Any]
    start: Any
    loss: Callable[[Any], Array] | None = None
    # One that never comes to rest is solved at the loss that this many plain steps reach.
    plain_steps: int | None = None
    is_multiplicative: bool = False
    has_other_minima: bool = False


def hasselblad() -> Iteration:
    """Days with 0 to 9 death notices, from V. Hasselblad, JASA 64 (1969)."""
    days, counts = jnp.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1.0]), jnp.arange(10.0)

    def joint(p: Array) -> Array:
        return jnp.stack([p[0], 1 - p[0]])[:, None] * poisson.pmf(counts, p[1:, None])

    def step(p: Array) -> Array:
        shares = days * joint(p) / joint(p).sum(0)
        return jnp.concatenate([shares[:1].sum(1) / days.sum(), shares @ counts / shares.sum(1)])

    start = jnp.array([0.44629445, 5.34339807, 0.87135130])
    return Iteration(step, start, lambda p: -days @ jnp.log(joint(p).sum(0)))


def gaussian_mixture(seed: int = 0, data: Any = None, k: int = 3, ridge: float = 0) -> Iteration:
    rng = np.random.default_rng(seed)
    if data is None:
        data = rng.normal(size=(1500, 2)) + np.repeat([[0, 0], [2, 0.5], [0.5, 2]], 500, axis=0)
    data, identity = jnp.asarray(data), jnp.eye(data.shape[1])

    def log_joint(p: Any) -> Array:
        log_pdf = jax.vmap(multivariate_normal.logpdf, (None, 0, 0))(data, p["means"], p["covs"])
        return jnp.log(p["weights"])[:, None] + log_pdf

    def step(p: Any) -> Any:
        shares = jax.nn.softmax(log_joint(p), axis=0)
        mass = shares.sum(1)
        means = shares @ data / mass[:, None]
        centred = data - means[:, None]
        covs = jnp.einsum("kn,kni,knj->kij", shares, centred, centred) / mass[:, None, None]
        return {"weights": mass / len(data), "means": means, "covs": covs + ridge * identity}

    means, covs = data[rng.choice(len(data), k, replace=False)], jnp.stack([identity] * k)
    start = {"weights": jnp.full(k, 1 / k), "means": means, "covs": covs}
    return Iteration(
        step, start, lambda p: -jnp.mean(logsumexp(log_joint(p), axis=0)), has_other_minima=True
    )


def mixture_weights(seed: int = 0, k: int = 12) -> Iteration:
    """Fixed components on a grid, most of which the data do not need."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=500) + rng.choice([-2.0, 0.0, 1.5], 500)
    densities = norm.pdf(data[:, None], jnp.linspace(-5, 5, k))

    def step(w: Array) -> Array:
        return w * jnp.mean(densities / (densities @ w)[:, None], axis=0)

    def loss(w: Array) -> Array:
        """Without the absolute values and the sum, leaving the simplex would pay."""
        return -jnp.log(densities @ abs(w) / abs(w).sum()).mean()

    return Iteration(step, jnp.full(k, 1 / k), loss, is_multiplicative=True)


def hidden_markov(seed: int = 0) -> Iteration:
    """Baum and Welch's EM, by dynamax."""
    from dynamax.hidden_markov_model import GaussianHMM

    model, keys = GaussianHMM(3, 1), jax.random.split(jax.random.key(seed), 3)
    truth, _ = model.initialize(
        keys[0],
        transition_matrix=0.7 * jnp.eye(3) + 0.1,
        emission_means=jnp.array([[-1.5], [0.0], [1.5]]),
        emission_covariances=jnp.ones((3, 1, 1)),
    )
    data = jax.vmap(lambda key: model.sample(truth, key, 200)[1])(jax.random.split(keys[1], 5))
    start, properties = model.initialize(keys[2], emission_covariances=jnp.ones((3, 1, 1)))

    def e_step(p: Any) -> Any:
        return jax.vmap(lambda emissions: model.e_step(p, emissions))(data)

    def step(p: Any) -> Any:
        state = model.initialize_m_step_state(p, properties)
        return model.m_step(p, properties, e_step(p)[0], state)[0]

    return Iteration(
        step, start, lambda p: -e_step(p)[1].sum() - model.log_prior(p), has_other_minima=True
    )


def sinkhorn(seed: int = 0, blur: float = 0.003, n: int = 100) -> Iteration:
    """On the dual potential, between two clouds of points."""
    x, y = np.random.default_rng(seed).random((2, n, 2))
    cost = jnp.sum((x[:, None] - y) ** 2, axis=-1)

    def step(f: Array) -> Array:
        g = -blur * (logsumexp((f[:, None] - cost) / blur, axis=0) - np.log(n))
        return -blur * (logsumexp((g - cost) / blur, axis=1) - np.log(n))

    return Iteration(step, jnp.zeros(n))


def bus_engines(discount: float, n: int = 175) -> Iteration:
    """J. Rust's model, Econometrica 55 (1987), with his estimates."""
    moves, states = np.zeros((n, n)), np.arange(n)
    for up, chance in enumerate([0.0937, 0.4475, 0.4459, 0.0127, 0.0002]):
        np.add.at(moves, (states, np.minimum(states + up, n - 1)), chance)

    def step(v: Array) -> Array:
        future = discount * (moves @ v)
        return jnp.logaddexp(future - 0.0024569 * states, future[0] - 11.7257)

    return Iteration(step, jnp.zeros(n))


def savings(discount: float = 0.98, n: int = 100) -> Iteration:
    """Value iteration on a grid of wealth, with two levels of income."""
    wealth, income = jnp.linspace(0, 10, n), jnp.array([0.5, 1.5])
    spent = 1.01 * wealth[:, None, None] + income[:, None] - wealth
    utility = jnp.where(spent > 0, jnp.log(spent), -jnp.inf)
    chances = jnp.array([[0.9, 0.1], [0.1, 0.9]])
    return Iteration(
        lambda v: jnp.max(utility + discount * chances @ v.T, axis=-1), jnp.zeros((n, 2))
    )


def market_shares(seed: int = 0, spread: float = 3.0) -> Iteration:
    """Berry, Levinsohn and Pakes's contraction, for 25 products and 500 consumers."""
    rng = np.random.default_rng(seed)
    tastes = spread * rng.normal(size=(500, 3)) @ rng.normal(size=(3, 25)) / 3**0.5

    def log_shares(delta: Array) -> Array:
        choices = jax.nn.softmax(jnp.pad(delta + tastes, ((0, 0), (0, 1))), axis=1)
        return jnp.log(choices.mean(0)[:-1])

    observed = log_shares(jnp.asarray(rng.normal(size=25)))
    start = observed - jnp.log1p(-jnp.exp(observed).sum())
    return Iteration(lambda delta: delta + observed - log_shares(delta), start)


def lasso(seed: int = 0, share: float = 0.02) -> Iteration:
    """By iterative soft thresholding (ISTA)."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(100, 300))
    target = matrix[:, :15] @ rng.normal(size=15) + 0.1 * rng.normal(size=100)
    weight, rate = share * abs(target @ matrix).max(), np.linalg.norm(matrix, 2) ** -2

    def step(x: Array) -> Array:
        x = x - rate * (matrix @ x - target) @ matrix
        return x - jnp.clip(x, -rate * weight, rate * weight)

    def loss(x: Array) -> Array:
        return jnp.sum((matrix @ x - target) ** 2) / 2 + weight * jnp.sum(abs(x))

    return Iteration(step, jnp.zeros(300), loss)


def nmf(seed: int = 0) -> Iteration:
    """Lee and Seung's multiplicative updates."""
    rng = np.random.default_rng(seed)
    matrix = rng.random((40, 4)) @ rng.random((4, 30)) + 0.05 * rng.random((40, 30))

    def step(factors: Any) -> Any:
        w, h = factors
        h = h * (w.T @ matrix) / (w.T @ w @ h)
        return w * (matrix @ h.T) / (w @ (h @ h.T)), h

    start = jnp.asarray(rng.random((40, 4))), jnp.asarray(rng.random((4, 30)))
    return Iteration(step, start, lambda f: jnp.sum((matrix - f[0] @ f[1]) ** 2), 2000, True)


def richardson_lucy(seed: int = 0, n: int = 32) -> Iteration:
    """Deblurring an image of counts: stars on a dim sky."""
    rng = np.random.default_rng(seed)
    blur = np.exp(-((np.arange(n)[:, None] - np.arange(n)) ** 2) / 4.5)
    blur /= blur.sum(0)
    sky = 20 + 3000 * rng.random((n, n)) * (rng.random((n, n)) < 0.03)
    counts = rng.poisson(blur @ sky @ blur.T).astype(float)

    def loss(image: Array) -> Array:
        seen = blur @ image @ blur.T
        return jnp.sum(seen - counts + xlogy(counts, counts / seen))

    return Iteration(
        lambda image: image * (blur.T @ (counts / (blur @ image @ blur.T)) @ blur),
        jnp.full((n, n), counts.mean()),
        loss,
        plain_steps=2000,
        is_multiplicative=True,
    )


def bratu(length: float = 0.25, n: int = 32, reaction: float = 6.0) -> Iteration:
    """−Δu = 6 exp u. A `length` of ¼ is Jacobi's iteration."""

    def step(u: Array) -> Array:
        p = jnp.pad(u, 1)
        laplacian = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u
        return u + length * (laplacian + reaction * jnp.exp(u) / (n + 1) ** 2)

    return Iteration(step, jnp.zeros((n, n)))


def chandrasekhar(albedo: float = 0.9999, n: int = 200) -> Iteration:
    """The H-equation of radiative transfer, by the midpoint rule."""
    mu = (np.arange(n) + 0.5) / n
    kernel = albedo / (2 * n) * mu[:, None] / (mu[:, None] + mu)
    return Iteration(lambda h: 1 / (1 - kernel @ h), jnp.ones(n))


ITERATIONS: dict[str, Callable[[], Iteration]] = {
    "Poisson mixture (Hasselblad)": hasselblad,
    "Gaussian mixture": gaussian_mixture,
    "mixture weights": mixture_weights,
    "hidden Markov model": hidden_markov,
    "Sinkhorn": sinkhorn,
    "Rust, β = 0.99": lambda: bus_engines(0.99),
    "Rust, β = 0.999": lambda: bus_engines(0.999),
    "Rust, β = 0.9999": lambda: bus_engines(0.9999),
    "savings": savings,
    "BLP": market_shares,
    "ISTA": lasso,
    "NMF": nmf,
    "Richardson-Lucy": richardson_lucy,
    "Bratu": bratu,
    "Chandrasekhar": chandrasekhar,
}
