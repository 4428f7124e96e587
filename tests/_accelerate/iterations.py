"""Iterations that people wait on, shared by the tests of `accelerate`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import multivariate_normal, poisson

# Days with 0 to 9 death notices, from V. Hasselblad, JASA 64 (1969).
DEATH_NOTICES = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1.0], "float32")


def poisson_mixture(days):
    """The EM step and loss for (weight, mean, mean), given the frequency of each count."""
    counts = np.arange(len(days), dtype="float32")

    def joint(p):
        counts = jnp.arange(len(days), dtype=p.dtype)
        return jnp.stack([p[0], 1 - p[0]])[:, None] * poisson.pmf(counts, p[1:, None])

    def step(p):
        shares = days * joint(p) / joint(p).sum(0)
        return jnp.concatenate([shares[:1].sum(1) / days.sum(), shares @ counts / shares.sum(1)])

    return step, lambda p: -days @ jnp.log(joint(p).sum(0))


def _log_joint(p, data):
    log_pdf = jax.vmap(multivariate_normal.logpdf, (None, 0, 0))(data, p["means"], p["covs"])
    return jnp.log(p["weights"])[:, None] + log_pdf


def gaussian_step(p, data):
    shares = jax.nn.softmax(_log_joint(p, data), axis=0)
    mass = shares.sum(1)
    means = shares @ data / mass[:, None]
    centred = data - means[:, None]
    covs = jnp.einsum("kn,kni,knj->kij", shares, centred, centred) / mass[:, None, None]
    return {"weights": mass / len(data), "means": means, "covs": covs}


def gaussian_loss(p, data):
    return -jnp.mean(logsumexp(_log_joint(p, data), axis=0))


def gaussian_start():
    means = jnp.array([[-1.0, 0.5], [1.5, 0.0]])
    return {"weights": jnp.full(2, 0.5), "means": means, "covs": jnp.stack([jnp.eye(2)] * 2)}


def overlapping_gaussians(seed):
    rng = np.random.default_rng(seed)
    return jnp.asarray(np.vstack([rng.normal(size=(600, 2)), rng.normal(size=(400, 2)) + 1.1]))


def nmf_step(factors, matrix):
    """Lee and Seung's multiplicative updates."""
    w, h = factors
    h = h * (w.T @ matrix) / (w.T @ w @ h)
    return w * (matrix @ h.T) / (w @ (h @ h.T)), h


def nmf_loss(factors, matrix):
    return jnp.sum((matrix - factors[0] @ factors[1]) ** 2)


def nmf_problem(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((40, 4)) @ rng.random((4, 30)) + 0.05 * rng.random((40, 30))
    start = jnp.asarray(rng.random((40, 4))), jnp.asarray(rng.random((4, 30)))
    return start, jnp.asarray(matrix)


def jacobi_step(x):
    """Jacobi's iteration for the 1-D Poisson equation with a unit load."""
    padded = jnp.pad(x, 1)
    return (padded[2:] + padded[:-2] + 1) / 2


def plain(step, params, args=(), tol=0.0, max_calls=50_000):
    """The unaccelerated answer and its number of calls."""

    def change(a, b):
        return jnp.max(
            jnp.stack(jax.tree.leaves(jax.tree.map(lambda u, v: abs(u - v).max(), a, b)))
        )

    def advance(carry):
        new = step(carry[0], *args)
        return new, change(new, carry[0]) > tol, carry[2] + 1

    params, _, calls = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[2] < max_calls), advance, (params, True, 0)
    )
    return params, int(calls)
