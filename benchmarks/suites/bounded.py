"""Bounded CUTEst problems, from `sif2jax`: evaluations beside SciPy, and warm time beside jaxopt.

"Solved" is as in the `cutest` suite. A run that is not solved has found another local minimum if
its projected gradient has fallen by a factor of 10⁶, and has failed otherwise. A solver is timed
for just the steps that it needs, in float64.
"""

import bisect
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.optimize
from tqdm.auto import tqdm

import jax_ngmres as ng
from benchmarks.common import best_times, geometric_mean, print_setting, print_table
from benchmarks.peers.through_scipy import BUDGET, SOLVERS, first_hit, values_seen

# The handling of bounds was tuned on these. The other bounded problems are kept unseen.
NAMES = (Path(__file__).parents[1] / "problems" / "cutest_bounded_problems.txt").read_text().split()


class Problem(NamedTuple):
    name: str
    loss: Callable[..., Any]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, problem: Any) -> "Problem":
        lower, upper = (np.asarray(side, float) for side in problem.bounds)
        start = np.clip(np.asarray(problem.y0, float), lower, upper)
        name = type(problem).__name__
        return cls(name, lambda y: problem.objective(y, problem.args), start, (lower, upper))


def run(problem: Problem, value_and_grad: Callable[..., Any], solver: str) -> tuple[Any, bool]:
    """The values seen, and whether the solver came to a stationary point."""
    errors = []

    def noted(x: np.ndarray) -> tuple[Any, Any]:
        value, grad = value_and_grad(x)
        lower, upper = problem.bounds
        held = ((x <= lower) & (np.asarray(grad) > 0)) | ((x >= upper) & (np.asarray(grad) < 0))
        errors.append(np.abs(np.where(held, 0, grad)).max())
        return value, grad

    values = values_seen(noted, problem.start, solver, scipy.optimize.Bounds(*problem.bounds))
    lowest = values <= values.min() + 1e-12 * abs(values.min())
    return values, np.array(errors)[lowest].min() <= 1e-6 * errors[0]


def ours(problem: Problem, goal: float) -> Callable[[], Any] | None:
    @jax.jit
    def solve(x: Any, bounds: Any, steps: Any) -> Any:
        return ng.minimize(problem.loss, x, bounds=bounds, tol=0.0, max_steps=steps).value

    after = functools.partial(solve, *jax.device_put((problem.start, problem.bounds)))
    steps = bisect.bisect_left(range(BUDGET), True, key=lambda steps: bool(after(steps) <= goal))
    return functools.partial(after, jnp.asarray(steps)) if steps < BUDGET else None


def jaxopts(problem: Problem, goal: float) -> Callable[[], Any] | None:
    solver = jaxopt.LBFGSB(problem.loss)

    @jax.jit
    def solve(x: Any, bounds: Any) -> Any:
        return jax.lax.while_loop(
            lambda step: (step.state.value > goal) & (step.state.iter_num < BUDGET),
            lambda step: solver.update(*step, bounds),
            jaxopt.OptStep(x, solver.init_state(x, bounds)),
        ).state.value

    timed = functools.partial(solve, *jax.device_put((problem.start, problem.bounds)))
    return timed if timed() <= goal else None


def measure(problem: Problem) -> tuple[list[float], list[bool], list[float]]:
    value_and_grad = jax.jit(jax.value_and_grad(problem.loss))
    runs, stationary = zip(*(run(problem, value_and_grad, name) for name in SOLVERS), strict=True)
    best = min(values.min() for values in runs)
    goal = best + 1e-6 * (runs[0][0] - best)
    solves = [ours(problem, goal), jaxopts(problem, goal)]
    times = iter(best_times(list(filter(None, solves)), 0.1, 2))
    seconds = [np.inf if solve is None else next(times) for solve in solves]
    return [first_hit(values, goal) for values in runs], list(stationary), seconds


def main(quick: bool, plots: bool) -> None:
    with jax.enable_x64(True):
        import sif2jax

        print_setting("sif2jax", "scipy", "jaxopt")
        known = {type(p).__name__: p for p in sif2jax.bounded_minimisation_problems}
        problems = [Problem.of(known[name]) for name in NAMES[:: 10 if quick else 1]]
        measured = [measure(problem) for problem in tqdm(problems, leave=False)]
    counts, stationary, seconds = (np.array(part).T for part in zip(*measured, strict=True))
    names, solved = np.array([problem.name for problem in problems]), np.isfinite(counts)
    scipys = counts[list(SOLVERS).index("SciPy")]

    def row(i: int, solver: str) -> list[Any]:
        both = solved[i] & np.isfinite(scipys)
        outcomes = solved[i], ~solved[i] & stationary[i], ~solved[i] & ~stationary[i]
        ratios = counts[i][both] / scipys[both]
        return [solver, *map(np.sum, outcomes), geometric_mean(ratios), np.sum(ratios > 1.25)]

    header = ["solver", "solved", "other minimum", "failed", "evaluations over SciPy's"]
    print_table([*header, "problems above 1.25"], (row(*entry) for entry in enumerate(SOLVERS)))
    for i, solver in enumerate(SOLVERS):
        print(f"Not solved by {solver}:", *names[~solved[i]])
    timed = np.isfinite(seconds)
    ratios = seconds[0][timed.all(0)] / seconds[1][timed.all(0)]
    print(
        f"\nWarm time over jaxopt.LBFGSB's, which solves {timed[1].sum()}: "
        f"{geometric_mean(ratios):.3g} on the {len(ratios)} that both solve, and at worst "
        f"{ratios.max():.3g} ({names[timed.all(0)][ratios.argmax()]})."
    )
