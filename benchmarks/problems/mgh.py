"""The 35 problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), as residuals.

Six of them fit tables of data, and come from the `sif2jax` package.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, sin, sqrt, stack

# Bard, Gaussian, Meyer, Kowalik and Osborne, and Osborne's two
WITH_DATA = "BARDNE", "ARGAUSS", "MEYER3NE", "KOWOSBNE", "OSBORNE1", "OSBORNE2"


class Problem(NamedTuple):
    name: str
    residuals: Callable[[Array], Array]
    start: np.ndarray

    def starts(self) -> list[np.ndarray]:
        """1, 10 and 100 times the standard one. As in the paper, zeros become that factor."""
        if self.start.any():
            return [factor * self.start for factor in (1, 10, 100)]
        return [self.start + factor for factor in (0, 10, 100)]


def count(n: int) -> Array:
    return jnp.arange(1.0, n + 1)


def rosenbrock(x: Array) -> Array:
    return stack([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]).ravel()


def freudenstein_roth(x: Array) -> Array:
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x: Array) -> Array:
    return stack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def brown_badly_scaled(x: Array) -> Array:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Array) -> Array:
    return jnp.array([1.5, 2.25, 2.625]) - x[0] * (1 - stack([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x: Array) -> Array:
    return 2 + 2 * count(10) - exp(count(10) * x[0]) - exp(count(10) * x[1])


def helical_valley(x: Array) -> Array:
    angle = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * angle), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def gulf(x: Array) -> Array:
    t = count(99) / 100
    return exp(-(abs(25 + (-50 * jnp.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box_3d(x: Array) -> Array:
    t = count(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]).ravel()


def wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def brown_dennis(x: Array) -> Array:
    t = count(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def biggs(x: Array) -> Array:
    t = count(13) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x: Array) -> Array:
    t = count(29) / 29
    slope = jnp.polyval((count(len(x) - 1) * x[1:])[::-1], t)
    return jnp.append(slope - jnp.polyval(x[::-1], t) ** 2 - 1, stack([x[0], x[1] - x[0] ** 2 - 1]))


def penalty_1(x: Array) -> Array:
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def penalty_2(x: Array) -> Array:
    e, y = exp(x / 10), exp(count(len(x)) / 10)
    small = sqrt(1e-5) * jnp.append(e[1:] + e[:-1] - y[1:] - y[:-1], e[1:] - exp(-0.1))
    return jnp.append(small, stack([x[0] - 0.2, count(len(x))[::-1] @ x**2 - 1]))


def variably_dimensioned(x: Array) -> Array:
    total = count(len(x)) @ (x - 1)
    return jnp.append(x - 1, stack([total, total**2]))


def trigonometric(x: Array) -> Array:
    return len(x) - cos(x).sum() + count(len(x)) * (1 - cos(x)) - sin(x)


def brown_almost_linear(x: Array) -> Array:
    return jnp.append((x + x.sum() - len(x) - 1)[:-1], x.prod() - 1)


def boundary_value(x: Array) -> Array:
    h = 1 / (len(x) + 1)
    return h**2 * (x + h * count(len(x)) + 1) ** 3 / 2 - jnp.diff(jnp.pad(x, 1), 2)


def integral_equation(x: Array) -> Array:
    t = count(len(x)) / (len(x) + 1)
    kernel = jnp.minimum(t[:, None], t) * (1 - jnp.maximum(t[:, None], t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Array) -> Array:
    band = sum(np.eye(len(x), k=k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - jnp.asarray(band) @ (x * (1 + x))


def linear_full_rank(x: Array) -> Array:
    return jnp.pad(x, (0, 20 - len(x))) - x.sum() / 10 - 1


def linear_rank_1(x: Array) -> Array:
    return count(20) * (count(len(x)) @ x) - 1


def linear_rank_1_with_zeros(x: Array) -> Array:
    return jnp.pad(count(18), 1) * (count(len(x)) @ jnp.pad(x[1:-1], 1)) - 1


def chebyquad(x: Array) -> Array:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return stack(polynomials[1:]).mean(axis=1) - jnp.array(integrals)


_TEN = np.arange(1.0, 11)
_STARTS: list[tuple[Callable[[Array], Array], Any]] = [
    (rosenbrock, [-1.2, 1]),
    (freudenstein_roth, [0.5, -2]),
    (powell_badly_scaled, [0, 1]),
    (brown_badly_scaled, [1, 1]),
    (beale, [1, 1]),
    (jennrich_sampson, [0.3, 0.4]),
    (helical_valley, [-1, 0, 0]),
    (gulf, [5, 2.5, 0.15]),
    (box_3d, [0, 10, 20]),
    (powell_singular, [3, -1, 0, 1]),
    (wood, [-3, -1, -3, -1]),
    (brown_dennis, [25, 5, -5, -1]),
    (biggs, [1, 2, 1, 1, 1, 1]),
    (watson, [0] * 9),
    (rosenbrock, [-1.2, 1] * 5),
    (powell_singular, [3, -1, 0, 1] * 3),
    (penalty_1, _TEN),
    (penalty_2, [0.5] * 10),
    (variably_dimensioned, 1 - _TEN / 10),
    (trigonometric, [0.1] * 10),
    (brown_almost_linear, [0.5] * 10),
    (boundary_value, _TEN / 11 * (_TEN / 11 - 1)),
    (integral_equation, _TEN / 11 * (_TEN / 11 - 1)),
    (broyden_tridiagonal, [-1] * 10),
    (broyden_banded, [-1] * 10),
    (linear_full_rank, [1] * 10),
    (linear_rank_1, [1] * 10),
    (linear_rank_1_with_zeros, [1] * 10),
    (chebyquad, np.arange(1, 8) / 8),
]


def problems(with_data: bool) -> Iterator[Problem]:
    for residuals, start in _STARTS:
        yield Problem(f"{residuals.__name__} {len(start)}", residuals, np.array(start, float))
    if with_data:
        from sif2jax import cutest  # late, since it takes minutes

        for name in WITH_DATA:
            problem = getattr(cutest, name)()
            yield Problem(name, functools.partial(_of_cutest, problem), np.array(problem.y0, float))


def _of_cutest(problem: Any, x: Array) -> Array:
    return problem.constraint(x)[0].astype(x.dtype)
