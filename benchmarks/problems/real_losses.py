"""Losses that people minimise, on the data sets that scikit-learn and statsmodels ship.

"Raw" features keep their own units, and "scaled" ones are standardised or lie within 0 and 1.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from scipy.spatial.distance import cdist
from sklearn import datasets
from statsmodels.datasets import anes96, randhie, star98

from benchmarks.problems import models

RIDGE = 5e-5


class Model(NamedTuple):
    name: str
    loss: Callable[[Array, Any], Array]  # of one flat vector, and the data
    start: Array
    data: Any
    is_convex: bool = True


def softmax(w: Array, data: tuple[Array, Array]) -> Array:
    features, labels = data
    logits = features @ w.reshape(features.shape[1], -1)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean() + RIDGE * w @ w


def binomial(w: Array, data: tuple[Array, Array, Array, float]) -> Array:
    features, successes, trials, ridge = data
    logits = features @ w
    total = jnp.sum(trials * jnp.logaddexp(0, logits) - successes * logits)
    return total / trials.sum() + ridge * w @ w


def negative_binomial(w: Array, data: tuple[Array, Array]) -> Array:
    """The last unknown is the logarithm of the shape."""
    features, counts = data
    log_odds, shape = features @ w[:-1] - w[-1], jnp.exp(w[-1])
    normaliser = gammaln(counts + shape) - gammaln(shape)
    return jnp.mean((counts + shape) * jnp.logaddexp(0, log_odds) - counts * log_odds - normaliser)


def kernel_logistic(w: Array, data: tuple[Array, Array]) -> Array:
    kernel, labels = data
    logits = kernel @ w
    return jnp.mean(jnp.logaddexp(0, logits) - labels * logits) + RIDGE * (w @ logits + w @ w)


def gaussian_process(logs: Array, data: tuple[Array, Array]) -> Array:
    """A length for each feature, then the height and the noise, all with log-normal priors."""
    x, y = data[0] * jnp.exp(-logs[:-2]), data[1]
    squares = jnp.sum(x * x, 1)
    kernel = jnp.exp(2 * logs[-2] + x @ x.T - (squares[:, None] + squares) / 2)
    root = jnp.linalg.cholesky(kernel + jnp.exp(2 * logs[-1]) * jnp.eye(len(y)))
    fit = jnp.sum(solve_triangular(root, y, lower=True) ** 2 / 2 + jnp.log(jnp.diagonal(root)))
    return (fit + logs @ logs / 18) / len(y)


def factor_analysis(p: Array, covariance: Array) -> Array:
    """The logarithms of the unique variances, then the loadings."""
    loadings = p[len(covariance) :].reshape(len(covariance), -1)
    model = loadings @ loadings.T + jnp.diag(jnp.exp(p[: len(covariance)]))
    return jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, covariance))


def _network(name: str, widths: tuple[int, ...], data: Any, decay: float) -> Model:
    start, unravel = ravel_pytree(models.layers(0, widths))
    return Model(
        name, lambda w, data: models.classifier_loss(unravel(w), data, decay), start, data, False
    )


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(0)) / x.std(0)


def _with_constant(x: Any) -> np.ndarray:
    return np.c_[np.asarray(x, float), np.ones(len(x))]


def _softmax(name: str, features: Any, labels: np.ndarray) -> Model:
    x = _with_constant(features)
    return Model(name, softmax, np.zeros(x.shape[1] * (labels.max() + 1)), (x, labels))


def _on_the_host() -> Iterator[Model]:
    wine, cultivars = datasets.load_wine(return_X_y=True)
    yield _softmax("softmax, wine, raw", wine, cultivars)
    yield _softmax("softmax, wine, scaled", _standardised(wine), cultivars)
    pixels, digits = datasets.load_digits(return_X_y=True)
    yield _softmax("softmax, digits, raw", pixels, digits)
    yield _softmax("softmax, digits, scaled", pixels / 16, digits)
    voters = anes96.load().data
    parties = np.asarray(voters["PID"], int)
    yield _softmax("softmax, voters, raw", voters.drop(columns=["PID", "vote"]), parties)

    cells, benign = datasets.load_breast_cancer(return_X_y=True)
    for units, x in (("raw", cells), ("scaled", _standardised(cells))):
        data = _with_constant(x), 1.0 * benign, np.ones(len(x)), RIDGE
        yield Model(f"logistic, cancer, {units}", binomial, np.zeros(31), data)
    schools = star98.load()
    above, below = np.asarray(schools.endog).T
    data = _with_constant(schools.exog), above, above + below, 0.0
    yield Model("binomial, schools, raw", binomial, np.zeros(21), data)
    patients = randhie.load()
    x = np.asarray(patients.exog)
    x = np.c_[x, np.transpose([a * b for a, b in combinations(x.T[:6], 2)])]
    data = _with_constant(_standardised(x)), np.asarray(patients.endog, float)
    yield Model("negative binomial, visits, scaled", negative_binomial, np.zeros(26), data, False)

    scaled = _standardised(cells)
    data = np.exp(-cdist(scaled, scaled, "sqeuclidean") / 30), 1.0 * benign
    yield Model("kernel logistic, cancer", kernel_logistic, np.zeros(len(cells)), data)
    landmarks = np.exp(-cdist(pixels, pixels[:499], "sqeuclidean") / 1000)
    yield _softmax("kernel softmax, digits", landmarks, digits)
    data = scaled[:200], 2.0 * benign[:200] - 1
    yield Model("Gaussian process, cancer", gaussian_process, np.zeros(32), data, False)
    start = np.r_[np.zeros(13), np.random.default_rng(0).normal(size=39) / 3]
    yield Model("factor analysis, wine", factor_analysis, start, np.corrcoef(wine.T), False)

    yield _network("network, cancer, scaled", (30, 8, 2), (scaled, benign), 1e-3)
    yield _network("network, digits, scaled", (64, 16, 10), (pixels / 16, digits), 1e-3)


def real_models() -> Iterator[Model]:
    """In JAX's default dtype at the time."""
    for model in _on_the_host():
        start, data = jax.tree.map(jnp.asarray, (model.start, model.data))
        yield model._replace(start=start, data=data)
