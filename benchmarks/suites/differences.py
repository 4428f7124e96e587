"""Calls of a NumPy function that has no gradient, by `scipy_method` and by L-BFGS-B.

"To its accuracy" counts each solver's calls until it is as low as L-BFGS-B's own answer, or within
1e-9 of the whole fall if that is higher. "In all" counts them until each stops by its defaults.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize, rosen
from scipy.special import gammaln

import jax_ngmres as ng
from benchmarks.common import geometric_mean, print_setting, print_table

Problem = tuple[str, Callable[[np.ndarray], float], np.ndarray, Any]


def gaussian_process(p: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    kernel = p[0] * np.exp(-(((x[:, None] - x) / p[1]) ** 2) / 2) + p[2] * np.eye(len(x))
    return float(y @ np.linalg.solve(kernel, y) + np.linalg.slogdet(kernel)[1]) / 2


def problems() -> Iterator[Problem]:
    rng = np.random.default_rng(0)
    for n in (2, 20):
        yield f"Rosenbrock {n}", rosen, np.resize([-1.2, 1.0], n), None
    for size, noise in ((15, 0.3), (15, 0.05), (60, 0.1)):
        x = rng.uniform(0, 10, size)
        loss = functools.partial(gaussian_process, x=x, y=np.sin(x) + noise * rng.normal(size=size))
        yield f"Gaussian process, {size} points, noise {noise}", loss, np.ones(3), [(1e-5, 1e5)] * 3
    a, b = rng.normal(size=(200, 10)), rng.normal(size=200)
    yield (
        "logistic",
        lambda w: np.logaddexp(0, -np.sign(a.sum(1) + 3 * b) * (a @ w)).sum(),
        0 * a[0],
        None,
    )
    yield (
        "non-negative least squares",
        lambda w: np.sum((a @ w - b) ** 2),
        1 + 0 * a[0],
        [(0, None)] * 10,
    )
    z = rng.gamma(3, 2, 300)

    def gamma(p: np.ndarray) -> float:
        return np.sum(gammaln(p[0]) + p[0] * np.log(p[1]) - (p[0] - 1) * np.log(z) + z / p[1])

    yield "gamma likelihood", gamma, np.ones(2), [(1e-3, None)] * 2
    for name in "ABCEFG":
        loss = jax.jit(ng.problems.get(name, 20).loss)
        yield f"Problem {name}", lambda u, loss=loss: float(loss(u)), rng.random(20), None


def row(name: str, function: Callable[[np.ndarray], float], start: np.ndarray, bounds: Any) -> Any:
    def run(method: Any) -> tuple[Any, np.ndarray]:
        values: list[float] = []

        def recorded(x: np.ndarray) -> float:
            values.append(function(x))
            return values[-1]

        return minimize(recorded, start, method=method, bounds=bounds), np.array(values)

    (ours, our_values), (theirs, their_values) = run(ng.scipy_method), run("L-BFGS-B")
    best = min(ours.fun, theirs.fun)
    target = max(theirs.fun, best + 1e-9 * (our_values[0] - best))
    hits = [
        1 + np.append(np.flatnonzero(v <= target), np.nan)[0] for v in (our_values, their_values)
    ]
    totals = ours.nfev, theirs.nfev, ours.nfev / theirs.nfev
    return [name, hits[0] / hits[1], *totals, ours.status.name, float(theirs.fun - ours.fun)]


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy")
    with jax.enable_x64(True):
        rows = [row(*problem) for problem in list(problems())[:: 5 if quick else 1]]
    means = [geometric_mean(row[column] for row in rows) for column in (1, 4)]
    header = "problem", "to its accuracy, over L-BFGS-B", "in all", "L-BFGS-B", "ratio", "status"
    print_table(
        [*header, "ours is lower by"], [*rows, ["mean", means[0], "", "", means[1], "", ""]]
    )
