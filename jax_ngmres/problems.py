"""The test problems of De Sterck's paper (arXiv:1106.4426).

A is a quadratic, B bends it into a valley and C rotates B. D to G are problems 21, 27, 26 and
23 of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981). All use JAX's default float dtype.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._trees.vector import matmul

__all__ = ["NAMES", "Problem", "collinear_tensor", "get"]

NAMES = ("A", "B", "C", "D", "E", "F", "F+", "G")
_PENALTY = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A loss of `n` unknowns, with its least value `f_star`. Made by `get`.

    Examples:
        >>> problem = ng.problems.get("A", n=3)
        >>> float(problem.loss(jnp.ones(3))), problem.f_star, problem.start(seed=1).shape
        (1.0, 1.0, (3,))
    """

    name: str
    n: int
    f_star: float
    loss: Callable[[Array], Array] = dataclasses.field(repr=False)

    def start(self, seed: int | Array = 0) -> Array:
        """A start as in the paper, uniform in [0, 1], from an integer seed or a JAX key."""
        return jax.random.uniform(check.as_key("seed", seed), (self.n,))


def get(name: str, n: int = 100, *, seed: int = 0) -> Problem:
    """One of the paper's problems.

    Args:
        name: "A" to "G". "F" is the trigonometric function as the paper prints it, with
            −j(1 − cos uⱼ); "F+" has the plus sign of Moré, Garbow and Hillstrom.
        n: The number of unknowns; even for "D".
        seed: Chooses the rotation of "C".

    Examples:
        >>> problem = ng.problems.get("B", n=10)
        >>> result = ng.minimize(problem.loss, problem.start(seed=0))
        >>> bool(abs(result.value - problem.f_star) < 1e-6)
        True
    """
    check.choice("name", name, NAMES)
    check.fixed_count("n", n, 1)
    if name == "D" and n % 2:
        raise ValueError(f"`n` must be even for Problem D, not {n}.")
    if name == "C":
        return Problem(name, n, 1.0, _rotated_valley(n, seed))
    f_star = _penalty_minimum(n) if name == "G" else float(name in ("A", "B"))
    return Problem(name, n, f_star, _LOSSES[name])


def collinear_tensor(
    seed: int = 0, *, size: int = 50, rank: int = 3, collinearity: float = 0.9, noise: float = 0.01
) -> tuple[Array, list[Array]]:
    """The paper's tensor problem, whose nearly parallel factors make ALS crawl.

    Args:
        seed: Chooses the factors, the noise and the start.
        size: The length of each of the three modes.
        rank: The number of planted components.
        collinearity: The cosine between any two columns of a factor.
        noise: The share of the squared norm that each of two noises takes, one of constant
            variance and one proportional to the entries.

    Returns:
        The tensor, and starting factors uniform in [0, 1].

    Examples:
        >>> tensor, start = ng.problems.collinear_tensor(size=10)
        >>> tensor.shape, start[0].shape
        ((10, 10, 10), (10, 3))
    """
    check.fixed_count("size", size, 1)
    check.fixed_count("rank", rank, 1, size)
    check.between("collinearity", collinearity, -1 / rank, 1)
    if noise != 0:
        check.between("noise", noise, 0, 1)
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(collinearity + (1 - collinearity) * np.eye(rank)).T
    factors = [np.linalg.qr(rng.normal(size=(size, rank)))[0] @ root for _ in range(3)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    for proportional in (False, True):
        error = rng.normal(size=tensor.shape) * (tensor if proportional else 1)
        tensor += (
            (noise / (1 - noise)) ** 0.5 * np.linalg.norm(tensor) / np.linalg.norm(error) * error
        )
    return jnp.asarray(tensor), [jnp.asarray(rng.uniform(size=(size, rank))) for _ in range(3)]


def _indices(u: Array) -> Array:
    return jnp.arange(1, len(u) + 1, dtype=u.dtype)


def _half_sum_of_squares(*terms: Array) -> Array:
    return sum(jnp.sum(t * t) for t in terms) / jnp.asarray(2, terms[0].dtype)


def _quadratic(u: Array) -> Array:
    return jnp.sum(_indices(u) * (u - 1) ** 2) / 2 + 1


def _bend(u: Array) -> Array:
    x = u - 1
    return x - jnp.where(_indices(u) > 1, 10 * x[0] ** 2, 0)


def _valley(u: Array) -> Array:
    return jnp.sum(_indices(u) * _bend(u) ** 2) / 2 + 1


def _rotated_valley(n: int, seed: int) -> Callable[[Array], Array]:
    q = np.linalg.qr(np.random.default_rng(seed).uniform(size=(n, n)))[0]
    matrix = (q * np.arange(1, n + 1)) @ q.T

    def loss(u: Array) -> Array:
        y = _bend(u)
        return matmul(y, matmul(jnp.asarray(matrix, u.dtype), y)) / 2 + 1

    return loss


def _rosenbrock(u: Array) -> Array:
    odd, even = u.reshape(-1, 2).T
    return _half_sum_of_squares(10 * (even - odd**2), 1 - odd)


def _brown(u: Array) -> Array:
    return _half_sum_of_squares((u[:-1] - 1) + jnp.sum(u - 1), jnp.prod(u) - 1)


def _trigonometric(sign: int) -> Callable[[Array], Array]:
    def loss(u: Array) -> Array:
        versine = 2 * jnp.sin(u / 2) ** 2  # 1 − cos u, without the cancellation
        return _half_sum_of_squares(jnp.sum(versine) + sign * _indices(u) * versine - jnp.sin(u))

    return loss


def _penalty(u: Array) -> Array:
    return _half_sum_of_squares(_PENALTY**0.5 * (u - 1), jnp.sum(u * u) - 0.25)


def _penalty_minimum(n: int) -> float:
    """The minimiser is a constant vector, whose entry solves a cubic."""
    c = np.roots([2 * n, 0, _PENALTY - 0.5, -_PENALTY]).real
    return float(np.min(_PENALTY * n * (c - 1) ** 2 + (n * c**2 - 0.25) ** 2) / 2)


_LOSSES: dict[str, Any] = {
    "A": _quadratic,
    "B": _valley,
    "D": _rosenbrock,
    "E": _brown,
    "F": _trigonometric(-1),
    "F+": _trigonometric(1),
    "G": _penalty,
}
