"""Evaluations on CUTEst problems, from the `sif2jax` package, which takes minutes to import.

A problem is solved at the first evaluation, within 1000, with f ≤ f_best + 1e-6 (f₀ − f_best);
f_best is the lowest value that any solver saw. Every solver gets the same NumPy function.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.optimize
from tqdm.auto import tqdm

import jax_ngmres as ng
from benchmarks import figures
from benchmarks.common import geometric_mean, print_setting, print_table

BUDGET = 1000
# The defaults were tuned on these. The rest of CUTEst is kept unseen, for independent checks.
NAMES = (Path(__file__).parent / "cutest_problems.txt").read_text().split()
OURS = {
    "Fused": ng.methods.Fused(window=None),
    "our L-BFGS": ng.methods.LBFGS(20, diagonal=True, c2=0.9),
}
SOLVERS: dict[str, tuple[Any, dict[str, Any]]] = {
    **{name: (ng.scipy_method, {"method": method}) for name, method in OURS.items()},
    "SciPy": ("L-BFGS-B", {"ftol": 0}),
    "SciPy, memory 20": ("L-BFGS-B", {"ftol": 0, "maxcor": 20}),
}


class Spent(Exception):
    pass


def values_seen(
    value_and_grad: Callable[..., Any], start: np.ndarray, solver: str, bounds: Any = None
) -> np.ndarray:
    values: list[float] = []

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == BUDGET:
            raise Spent
        with jax.enable_x64(True):
            value, grad = value_and_grad(x)
        values.append(float(value))
        return values[-1], np.asarray(grad)

    method, options = SOLVERS[solver]
    with contextlib.suppress(Spent):
        scipy.optimize.minimize(
            fun, start, jac=True, method=method, bounds=bounds, options={"gtol": 0, **options}
        )
    return np.nan_to_num(values, nan=np.inf, posinf=np.inf)


def first_hit(values: np.ndarray, goal: float) -> float:
    hits = np.flatnonzero(values <= goal)
    return hits[0] + 1.0 if hits.size else np.inf


def evaluations(problem: Any) -> list[float]:
    value_and_grad = jax.jit(jax.value_and_grad(lambda y: problem.objective(y, problem.args)))
    runs = [values_seen(value_and_grad, np.asarray(problem.y0, float), name) for name in SOLVERS]
    best = min(run.min() for run in runs)
    return [first_hit(run, best + 1e-6 * (run[0] - best)) for run in runs]


def main(quick: bool, plots: bool) -> None:
    with jax.enable_x64(True):
        import sif2jax

        print_setting("sif2jax", "scipy")
        problems = {type(p).__name__: p for p in sif2jax.unconstrained_minimisation_problems}
        # In order of size, since the solver compiles once for each.
        chosen = sorted(
            (problems[name] for name in NAMES[:: 10 if quick else 1]), key=lambda p: p.y0.size
        )
        counts = np.array([evaluations(problem) for problem in tqdm(chosen, leave=False)])
    costs = dict(zip(SOLVERS, counts.T, strict=True))

    def row(name: str) -> list[Any]:
        both = np.isfinite(costs[name]) & np.isfinite(costs["SciPy"])
        ratios = costs[name][both] / costs["SciPy"][both]
        solved = f"{np.isfinite(costs[name]).sum()} of {len(chosen)}"
        return [name, solved, geometric_mean(ratios), int(np.sum(ratios > 1.25))]

    print_table(
        ["solver", "solved", "evaluations over SciPy's", "problems above 1.25"], map(row, SOLVERS)
    )
    lost = np.isinf(costs["Fused"]) & np.isfinite(costs["SciPy"])
    print(
        "Solved by SciPy and not by Fused:",
        *(type(chosen[i]).__name__ for i in np.flatnonzero(lost)),
    )
    if plots:
        figures.performance_profile(costs, "evaluations", "cutest")
