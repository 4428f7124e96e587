"""`curve_fit` beside SciPy's, both with their defaults.

Right answers are counted on the models of the `least_squares` suite, written in NumPy, and judged
as in the `fits` suite. An exception is a failure. Then twenty of those models, whose data have 14
to 200 points, are fitted once each in a new process, imports apart. optimistix has them in JAX,
with its Levenberg-Marquardt at a tolerance of 1e-8, and computes no covariance.
"""

import collections
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize

import jax_ngmres as ng
from benchmarks.common import best_time, in_a_new_process, print_setting, print_table, timed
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
