"""Warm time, and first-call time, to an answer whose loss is checked independently in float64.

Each solver is timed for the fewest iterations that reach the target, found by bisection.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from benchmarks import figures
from benchmarks.common import best_times, geometric_mean, print_setting, print_table, timed
from benchmarks.peers import all_solvers
from benchmarks.workloads import Workload, workloads

_SECONDS_TO_GIVE_UP = 2.0


class Timing(NamedTuple):
    warm: float = np.inf  # infinite if the target was not reached
    first: float = np.nan  # tracing and compiling, and one warm solve


class Contender:
    def __init__(self, name: str, solve: Callable[..., Any], work: Workload, judge: Any) -> None:
        if work.batched:
            solve = jax.vmap(solve, (0, 0, None))
        self._solve = solve if name == "SciPy" else jax.jit(solve)
        self._work, self._judge = work, judge
        self.compile_time = timed(lambda: self.run(1))[0]
        self.values: dict[int, np.ndarray] = {}

    def run(self, iterations: int) -> Any:
        return self._solve(self._work.start, self._work.data, iterations)

    def value(self, iterations: int) -> np.ndarray:
        if iterations not in self.values:
            self.values[iterations] = self._judge(self.run(iterations))
        return self.values[iterations]

    def explore(self) -> None:
        """Doubles the iterations until the loss stops falling, or time or the limit runs out."""
        count, previous = 8, np.inf
        while True:
            seconds, value = timed(lambda count=count: self.value(count))
            done = not np.any(value < previous) or seconds > _SECONDS_TO_GIVE_UP
            if done or count == self._work.limit:
                return
            count, previous = min(2 * count, self._work.limit), value

    def fewest_iterations(self, target: np.ndarray) -> int | None:
        enough = [count for count, value in self.values.items() if np.all(value <= target)]
        if not enough:
            return None
        high = min(enough)
        low = max((count for count in self.values if count < high), default=0)
        while high - low > max(1, high // 30):
            middle = (low + high) // 2
            low, high = (low, middle) if np.all(self.value(middle) <= target) else (middle, high)
        return high


def race(work: Workload, exact: Workload, solvers: dict[str, Any]) -> dict[str, Timing]:
    """`exact` is the same workload in float64."""
    loss = jax.jit(jax.vmap(exact.loss) if exact.batched else exact.loss)

    def judge(params: Any) -> np.ndarray:
        with jax.enable_x64(True):
            wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), params)
            return np.nan_to_num(loss(wide, exact.data), nan=np.inf)

    contenders = {
        name: Contender(name, make(work.loss), work, judge)
        for name, make in solvers.items()
        if not (work.batched and name == "SciPy")
    }
    for contender in contenders.values():
        contender.explore()
    best = np.min([value for c in contenders.values() for value in c.values.values()], axis=0)
    target = best + work.accuracy * (judge(work.start) - best)
    target = target if work.f_star is None else np.asarray(work.f_star + 1e-6)
    runs = {
        name: functools.partial(contender.run, count)
        for name, contender in contenders.items()
        if (count := contender.fewest_iterations(target)) is not None
    }
    warm = best_times(list(runs.values()), seconds=0.03, rounds=4)
    return dict.fromkeys(contenders, Timing()) | {
        name: Timing(time, contenders[name].compile_time + time)
        for name, time in zip(runs, warm, strict=True)
    }


def main(quick: bool, plots: bool) -> None:
    solvers = all_solvers()
    print_setting("optimistix", "scipy")
    jax.jit(jnp.cos)(1.0)  # start the backend before anything is timed
    with jax.enable_x64(True):
        exact = list(workloads(quick))
    results = {}
    for dtype in ("float64",) if quick else ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            pairs = list(zip(workloads(quick), exact, strict=True))
            for work, wide in tqdm(pairs, dtype, leave=False):
                results[f"{work.name}, {dtype[-2:]}"] = race(work, wide, solvers)

    warm, first = (
        {
            name: np.array([getattr(row.get(name, Timing()), field) for row in results.values()])
            for name in solvers
        }
        for field in Timing._fields
    )
    print("Warm time to solution, ms\n")
    print_table(
        ["problem, bits", *solvers], zip(results, *(1e3 * t for t in warm.values()), strict=True)
    )

    def summary(name: str) -> list[Any]:
        both = np.isfinite(warm["Fused"]) & np.isfinite(warm[name])
        ratios = warm["Fused"][both] / warm[name][both]
        solved = (
            f"{np.isfinite(warm[name]).sum()} of {sum(name in row for row in results.values())}"
        )
        cold = geometric_mean(first["Fused"][both] / first[name][both])
        return [name, solved, geometric_mean(ratios), float(ratios.max(initial=0)), cold]

    print("Fused's time over each solver's, on the problems that both solve\n")
    print_table(
        ["solver", "solved", "warm, geometric mean", "warm, worst", "first call"],
        map(summary, solvers),
    )
    shown = [i for i, name in enumerate(results) if name.startswith(("B ", "MLP, 3", "200"))]
    rows = ([list(results)[i], *(t[i] for t in first.values())] for i in shown)
    print_table(["first call, s", *solvers], rows)
    if plots:
        figures.performance_profile(warm, "warm time", "time")
