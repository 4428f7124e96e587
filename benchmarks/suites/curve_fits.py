"""`curve_fit` beside SciPy's, both with their defaults.

Right answers are counted on the models of the `least_squares` suite, written in NumPy, and judged
as in the `fits` suite. An exception is a failure. Then twenty of those models, whose data have 14
to 200 points, are fitted once each in a new process, imports apart. optimistix has them in JAX,
with its Levenberg-Marquardt at a tolerance of 1e-8, and computes no covariance.

The loops fit 100 noisy copies of one curve of 50 points. A script fits one decay in a new process,
and its figures are the medians of five runs.
"""

import collections
import functools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import jax_ngmres as ng
from benchmarks.common import (
    best_time,
    best_times,
    in_a_new_process,
    print_setting,
    print_table,
    printed_by,
    timed,
)
from benchmarks.problems.fit_models import MODELS
from benchmarks.problems.fit_verdicts import STARTS, VERDICTS, Judge

SQUARES = [model for model in MODELS if not isinstance(model.noise, str)]


def in_jax(curve: Any) -> Any:
    return lambda x, *params: curve(jnp.asarray(x), *map(jnp.asarray, params))


def levenberg_marquardt(curve: Any, x: Any, y: Any, start: Any) -> Any:
    def residuals(p: Any, data: Any) -> Any:
        return curve(data[0], *p) - data[1]

    solver = optx.LevenbergMarquardt(1e-8, 1e-8)
    return optx.least_squares(residuals, solver, jnp.array(start), (x, y), throw=False).value


SOLVERS: dict[str, Any] = {
    "`ng.curve_fit`": ng.curve_fit,
    "SciPy": scipy.optimize.curve_fit,
    "SciPy, `maxfev=100000`": functools.partial(scipy.optimize.curve_fit, maxfev=100_000),
}
TIMED: dict[str, Any] = {
    "`ng.curve_fit`, NumPy models": (ng.curve_fit, lambda curve: curve),
    "`ng.curve_fit`, JAX models": (ng.curve_fit, in_jax),
    "optimistix": (levenberg_marquardt, lambda curve: curve),
    "SciPy": (scipy.optimize.curve_fit, lambda curve: curve),
}


def twenty(name: str) -> list[Any]:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    solve, written = TIMED[name]
    cases = [(written(model.curve), *model.data(), model.start(False, 0)) for model in SQUARES[:20]]
    whole = timed(lambda: [solve(*case)[0] for case in cases])[0]
    if name == "optimistix":
        solve = jax.jit(solve, static_argnums=0)
    return [name, whole, 1e3 * np.median([best_time(lambda c=c: solve(*c)[0], 2) for c in cases])]


def decay(t: Any, height: Any, rate: Any, base: Any, *, xp: Any = np) -> Any:
    return height * xp.exp(-rate * t) + base


def peak(t: Any, height: Any, centre: Any, width: Any, base: Any) -> Any:
    return height * np.exp(-(((t - centre) / width) ** 2) / 2) + base


def loops() -> Iterator[list[Any]]:
    t, noise = np.linspace(0, 4, 50), 0.05 * np.random.default_rng(0).normal(size=(100, 50))
    decays, peaks = decay(t, 3, 1.3, 0.5) + noise, peak(t, 3, 2.1, 0.4, 0.5) + noise
    robust = {"loss": "soft_l1", "f_scale": 0.1, "method": "trf"}
    cases: Any = [
        ("a decay, from ones", decay, decay, decays, {}),
        ("from a good start", decay, decay, decays, {"p0": [2.5, 1, 0.3]}),
        ("a peak", peak, peak, peaks, {"p0": [2, 2, 0.5, 0]}),
        ("the decay, with bounds", decay, decay, decays, {"bounds": (0, 10)}),
        ("with a robust loss", decay, decay, decays, robust),
        ("ours in JAX", functools.partial(decay, xp=jnp), decay, decays, {}),
    ]

    def loop(solve: Any, f: Any, curves: np.ndarray, options: Any) -> Any:
        return lambda: [solve(f, t, y, **options)[0] for y in curves]

    for name, own, theirs, *given in cases:
        runs = loop(ng.curve_fit, own, *given), loop(scipy.optimize.curve_fit, theirs, *given)
        ours, scipys = 10 * best_times(runs, 0.3, 5)
        yield [name, ours, scipys, ours / scipys]


SCRIPT = """
import importlib, sys, time
began = time.perf_counter()
curve_fit, xp = importlib.import_module(sys.argv[1]).curve_fit, importlib.import_module(sys.argv[2])
imported = time.perf_counter() - began
import numpy as np
t = np.linspace(0, 4, int(sys.argv[3]))
y = 3 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=t.size)
began = time.perf_counter()
popt, _ = curve_fit(lambda t, height, rate, base: height * xp.exp(-rate * t) + base, t, y)
fitted = time.perf_counter() - began
assert abs(popt[1] - 1.3) < 0.1
print(imported, fitted, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def scripts(quick: bool) -> Iterator[list[Any]]:
    kinds = [("jax_ngmres", "numpy"), ("jax_ngmres", "jax.numpy"), ("scipy.optimize", "numpy")]
    for count in (50,) if quick else (50, 3_000_000, 5_000_000):
        runs = [[printed_by(SCRIPT, *kind, count) for kind in kinds] for _ in range(5)]
        for kind, figures in zip(kinds, np.median(runs, axis=0) / [1, 1, 1e3], strict=True):
            yield [count, *kind, *figures]


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy", "optimistix")
    warnings.simplefilter("ignore")
    counts: dict[str, Any] = collections.defaultdict(collections.Counter)
    for model in SQUARES[:: 10 if quick else 1]:
        judge = Judge(model)
        for start in (model.start(far, seed) for far in (False, True) for seed in range(STARTS)):
            for name, solve in SOLVERS.items():
                try:
                    answer, success = solve(model.curve, *judge.data, start)[0], True
                except RuntimeError:
                    answer, success = start, False
                counts[name][judge.verdict(answer, success, "float64")] += 1
    shown = VERDICTS[0], *VERDICTS[2:]
    print_table(["solver", *shown], ([name, *(n[v] for v in shown)] for name, n in counts.items()))
    header = "solver", "twenty models, s", "a repeated fit, ms"
    print_table(
        header, (in_a_new_process(twenty, name) for name in list(TIMED)[: 1 if quick else 4])
    )
    print_table(["a loop of fits", "ours, ms each", "SciPy's", "ratio"], loops())
    if sys.platform == "linux":  # whose record of the peak memory is read
        print_table(
            ["points", "package", "model", "import, s", "fit, s", "peak, MB"], scripts(quick)
        )
