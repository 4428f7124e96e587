"""Evaluations on CUTEst problems, from the `sif2jax` package, which takes minutes to import.

A problem is solved at the first evaluation, within 1000, with f ≤ f_best + 1e-6 (f₀ − f_best);
f_best is the lowest value that any solver saw. Every solver gets the same NumPy function.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from benchmarks import figures
from benchmarks.common import geometric_mean, print_setting, print_table
from benchmarks.peers.through_scipy import SOLVERS, first_hit, values_seen

# The defaults were tuned on these. The rest of CUTEst is kept unseen, for independent checks.
NAMES = (Path(__file__).parents[1] / "problems" / "cutest_problems.txt").read_text().split()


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
