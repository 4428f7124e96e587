"""The time of `least_squares`: its first call, many small fits, and one with many residuals.

Each peer has the loosest tolerance, of the powers of ten, at which its cost is as low as the best
to within 1e-8 (1e-3 in float32) on every fit. `least_squares` has its defaults.
"""

import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import jax_ngmres as ng
from benchmarks.common import best_time, first_call, print_setting, print_table
from benchmarks.problems.fit_verdicts import SLACK

_SCIPYS_SAMPLE = 500  # fits; its loop is timed on these, and scaled up
_TOLERANCES = 10.0 ** -np.arange(2, 11)


def decay(p: Any, y: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * xp.linspace(0, 4, y.size)) + p[2] - y


def peak(p: Any, y: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-(((xp.linspace(-3, 3, y.size) - p[1]) / p[2]) ** 2)) + p[3] - y


def batches(count: int) -> Iterator[tuple[Callable[..., Any], np.ndarray, np.ndarray]]:
    """The residuals, the start, and noisy data for each fit."""
    rng = np.random.default_rng(0)
    for model, start, size in ((decay, [1.0, 1, 1], 30), (peak, [1.0, 0, 1, 0], 50)):
        truths = start + rng.uniform(-0.5, 1, (count, len(start)))
        clean = np.array([model(truth, np.zeros(size), np) for truth in truths])
        yield model, np.array(start), clean + 0.05 * rng.normal(size=clean.shape)


def ours(model: Callable[..., Array], start: Array, y: Array) -> Array:
    return ng.least_squares(model, start, args=(y,)).params


def levenberg_marquardt(model: Callable[..., Array], start: Array, y: Array, tol: Any) -> Array:
    solver = optimistix.LevenbergMarquardt(rtol=tol, atol=tol)
    return optimistix.least_squares(model, solver, start, y, throw=False).value


def small_fits(model: Any, start: np.ndarray, data: np.ndarray, dtype: str) -> list[Any]:
    def costs(answers: Any) -> np.ndarray:
        pairs = zip(np.asarray(answers, float), data, strict=False)
        return np.array([np.sum(model(p, y, np) ** 2) for p, y in pairs])

    def scipys(tol: float) -> list[np.ndarray]:
        fit = functools.partial(scipy.optimize.leastsq, model, start, ftol=tol, xtol=tol)
        return [fit((y, np))[0] for y in data[:_SCIPYS_SAMPLE]]

    inputs = jnp.asarray(start), jnp.asarray(data)
    one, peers = (functools.partial(f, model) for f in (ours, levenberg_marquardt))
    mine = functools.partial(jax.jit(jax.vmap(one, (None, 0))), *inputs)
    theirs = functools.partial(jax.jit(jax.vmap(peers, (None, 0, None))), *inputs)
    best = np.fmin(costs(mine()), costs(theirs(_TOLERANCES[-1 if dtype == "float64" else 3])))

    def wrong(answers: Any) -> int:
        return int(np.sum(~(costs(answers) <= best[: len(answers)] * (1 + SLACK[dtype]))))

    def loosest(solve: Callable[[float], Any]) -> Callable[[], Any]:
        fewest = wrong(solve(_TOLERANCES[-1 if dtype == "float64" else 3]))
        return functools.partial(solve, next(t for t in _TOLERANCES if wrong(solve(t)) <= fewest))

    runs = mine, loosest(theirs), loosest(scipys)
    warm = [best_time(run, 2.0) for run in runs]
    warm[2] *= len(data) / min(len(data), _SCIPYS_SAMPLE)
    misses = "/".join(str(wrong(run())) for run in runs[:2])
    single = inputs[0], inputs[1][0]
    pairs = [(first_call(one, *single), first_call(peers, *single, 1e-4)) for _ in range(3)]
    first = [statistics.median(times) for times in zip(*pairs, strict=True)]
    return [model.__name__, dtype, *warm, warm[0] / warm[1], misses, *first, first[0] / first[1]]


def spectrum(p: Array, x: Array, y: Array) -> Array:
    """Six peaks on a sloping background: 20 unknowns."""
    peaks = (a * jnp.exp(-(((x - c) / w) ** 2)) for a, c, w in p[:18].reshape(6, 3))
    return sum(peaks) + p[18] + p[19] * x - y


def large_fit(size: int) -> list[Any]:
    rng, x = np.random.default_rng(0), jnp.linspace(0, 7, size)
    truth = np.append(np.c_[rng.uniform(1, 2, 6), np.arange(1, 7), [0.3] * 6], [0.5, 0.1])
    y = spectrum(truth, x, 0.05 * rng.normal(size=size))
    start = truth + 0.1 * rng.uniform(-1, 1, 20)
    solve = jax.jit(lambda *a: ng.least_squares(spectrum, a[0], args=a[1:])).lower(start, x, y)
    solve = solve.compile()
    values, jacobian = jax.jit(spectrum), jax.jit(jax.jacfwd(spectrum))

    def trf() -> Any:
        fun, jac = (lambda p, f=f: np.asarray(f(p, x, y)) for f in (values, jacobian))
        return scipy.optimize.least_squares(fun, start, jac, x_scale="jac")

    mine, theirs = solve(start, x, y), trf()
    assert mine.success and mine.value <= theirs.cost * (1 + SLACK["float64"])
    times = best_time(lambda: solve(start, x, y), 3.0), best_time(trf, 3.0)
    copies = solve.memory_analysis().temp_size_in_bytes / (8 * 20 * size)
    return [f"{size:,}", *times, times[0] / times[1], int(mine.num_steps) + 1, theirs.njev, copies]


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy", "optimistix")
    jax.jit(jnp.cos)(1.0)  # start the backend before anything is timed

    def rows() -> Iterator[list[Any]]:
        for batch in batches(100 if quick else 10_000):
            for dtype in SLACK:
                with jax.enable_x64(dtype == "float64"):
                    yield small_fits(*batch, dtype)

    warm = "ours, s", "optimistix, s", "SciPy's loop, s", "ours over optimistix"
    first = "first call of one fit, s", "optimistix's, s", "ratio"
    print_table(["fits", "dtype", *warm, "misses, ours/optimistix", *first], rows())
    header = "residuals", "ours, s", "`trf`, s", "ratio", "Jacobians", "`trf`'s", "copies of J"
    with jax.enable_x64(True):
        print_table(header, map(large_fit, [10**4] if quick else [10**4, 10**5, 10**6]))
