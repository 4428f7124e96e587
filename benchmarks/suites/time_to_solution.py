"""Warm time, and first-call time, to an answer whose loss is checked independently in float64.

Each solver is timed for the fewest iterations that reach the target, found by bisection. The
"default" contenders instead have no options, and stop by their own rules. Ours is under `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

import jax_ngmres as ng
from benchmarks import figures
from benchmarks.common import best_times, geometric_mean, print_setting, print_table, timed
from benchmarks.peers.minimisers import SOLVERS, scipy_lbfgsb
from benchmarks.problems.workloads import BATCHED, MANY_LEAVES, WELL_SCALED, Workload, workloads

_SECONDS_FOR_THE_BEST_LOSS = 1.0
_SECONDS_TO_GIVE_UP = 8.0
_IDLE_DOUBLINGS = 3
_TRIALS_PER_ITERATION = 4  # allowed to optimistix, which counts each
_LARGEST_FOR_BFGS = 3000


class Timing(NamedTuple):
    warm: float = np.inf  # infinite if the target was not reached
    first: float = np.nan  # tracing and compiling, and one warm solve


class Contender:
    def __init__(self, name: str, solve: Callable[..., Any], work: Workload, judge: Any) -> None:
        if work.batched:
            solve = jax.vmap(solve, (0, 0, None))
        self._solve = solve if name == "SciPy" else jax.jit(solve)
        self._work, self._judge = work, judge
        self._limit = work.limit * (_TRIALS_PER_ITERATION if "optimistix" in name else 1)
        self.compile_time = timed(lambda: self.run(1))[0]
        self.values: dict[int, np.ndarray] = {}

    def run(self, iterations: int) -> Any:
        return self._solve(self._work.start, self._work.data, iterations)

    def value(self, iterations: int) -> np.ndarray:
        if iterations not in self.values:
            self.values[iterations] = self._judge(self.run(iterations))
        return self.values[iterations]

    def explore(self, patience: float, target: Any = -np.inf) -> None:
        """Doubles the iterations until the loss is at `target` or has long been level.

        It also ends at the limit, and after a run of over `patience` seconds.
        """
        count, lowest, idle = 8, np.inf, 0
        while True:
            seconds, value = timed(lambda count=count: self.value(count))
            idle = 0 if np.any(value < lowest) else idle + 1
            has_ended = idle == _IDLE_DOUBLINGS or np.all(value <= target)
            if has_ended or seconds > patience or count == self._limit:
                return
            count, lowest = min(2 * count, self._limit), np.minimum(value, lowest)

    def fewest_iterations(self, target: np.ndarray) -> int | None:
        self.explore(_SECONDS_TO_GIVE_UP, target)
        enough = [count for count, value in self.values.items() if np.all(value <= target)]
        if not enough:
            return None
        high = min(enough)
        low = max((count for count in self.values if count < high), default=0)
        while high - low > max(1, high // 30):
            middle = (low + high) // 2
            low, high = (low, middle) if np.all(self.value(middle) <= target) else (middle, high)
        return high


def with_defaults(work: Workload) -> dict[str, Callable[[], Any]]:
    def ours(start: Any, data: Any) -> Any:
        return ng.minimize(work.loss, start, args=(data,)).params

    if work.batched:
        return {"default": functools.partial(jax.jit(jax.vmap(ours)), work.start, work.data)}
    return {
        "default": functools.partial(jax.jit(ours), work.start, work.data),
        "SciPy, default": functools.partial(scipy_lbfgsb(work.loss), work.start, work.data, None),
    }


def race(work: Workload, exact: Workload) -> dict[str, Timing]:
    """`exact` is the same workload in float64."""
    loss = jax.jit(jax.vmap(exact.loss) if exact.batched else exact.loss)

    def judge(params: Any) -> np.ndarray:
        with jax.enable_x64(True):
            wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), params)
            return np.nan_to_num(loss(wide, exact.data), nan=np.inf)

    def takes_part(name: str) -> bool:
        is_too_large = name == "optimistix BFGS" and work.size > _LARGEST_FOR_BFGS
        # On jax 0.12, optax's search never returns from the batch of decays.
        return not (is_too_large or (work.batched and name.startswith(("SciPy", "optax"))))

    jax.clear_caches()  # so that no first call is helped by an earlier problem's
    contenders = {
        name: Contender(name, make(work.loss), work, judge)
        for name, make in SOLVERS.items()
        if takes_part(name)
    }
    for contender in contenders.values():
        contender.explore(_SECONDS_FOR_THE_BEST_LOSS)
    best = np.min([value for c in contenders.values() for value in c.values.values()], axis=0)
    target = best + work.accuracy * (judge(work.start) - best)
    target = target if work.f_star is None else np.asarray(work.f_star + 1e-6)
    runs: dict[str, Callable[[], Any]] = {
        name: functools.partial(contender.run, count)
        for name, contender in contenders.items()
        if (count := contender.fewest_iterations(target)) is not None
    }
    first = {}
    for name, run in with_defaults(work).items():
        first[name], answer = timed(run)
        if np.all(judge(answer) <= target):
            runs[name] = run
    warm = dict(zip(runs, best_times(list(runs.values()), seconds=0.03, rounds=3), strict=True))
    first |= {name: c.compile_time + warm.get(name, np.nan) for name, c in contenders.items()}
    return {name: Timing(warm.get(name, np.inf), first[name]) for name in first}


def main(quick: bool, plots: bool) -> None:
    print_setting("optimistix", "jaxopt", "scipy")
    jax.jit(jnp.cos)(1.0)  # start the backend before anything is timed
    with jax.enable_x64(True):
        exact = list(workloads(quick))
    results, kinds = {}, []
    for dtype in ("float64",) if quick else ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            pairs = list(zip(workloads(quick), exact, strict=True))
            for work, wide in tqdm(pairs, dtype, leave=False):
                results[f"{work.name}, {dtype[-2:]}"] = race(work, wide)
                kinds.append(work.group)

    names, groups = [*SOLVERS, "default", "SciPy, default"], np.array(kinds)
    warm, first = (
        {
            name: np.array([getattr(row.get(name, Timing()), field) for row in results.values()])
            for name in names
        }
        for field in Timing._fields
    )
    for title, times, unit in (("Warm time, ms", warm, 1e3), ("First call, s", first, 1)):
        print_table([title, *names], zip(results, *(unit * t for t in times.values()), strict=True))

    def ratios(times: Any, ours: str, peers: list[str], where: Any = True) -> list[float]:
        """Their geometric mean and their worst, on the problems that both solve."""
        theirs = np.fmin.reduce([times[peer] for peer in peers])
        both = np.isfinite(warm[ours] + theirs) & where
        found = times[ours][both] / theirs[both]
        return [geometric_mean(found), float(found.max(initial=0))]

    def against(name: str) -> list[Any]:
        entered = sum(name in row for row in results.values())
        solved = f"{np.isfinite(warm[name]).sum()} of {entered}"
        return [name, solved, *ratios(warm, "Fused", [name]), ratios(first, "Fused", [name])[0]]

    print_table(["Fused over", "solved", "warm", "warm, worst", "first call"], map(against, names))
    optimistix = ["optimistix", "optimistix BFGS"]
    headlines = {
        "warm, over optax": (warm, ["optax"]),
        "warm, well scaled, over optax": (warm, ["optax"], groups == WELL_SCALED),
        "warm, vmap, over the faster optimistix": (warm, optimistix, groups == BATCHED),
        "first call, without 200 leaves, over optax": (first, ["optax"], groups != MANY_LEAVES),
    }
    rows = (
        [title, *ratios(times, "Fused", *rest), *ratios(times, "default", *rest)]
        for title, (times, *rest) in headlines.items()
    )
    print_table(["time", "Fused", "worst", "default", "worst"], rows)
    if plots:
        was_run = {name: [name in row for row in results.values()] for name in SOLVERS}
        costs = {name: np.where(was_run[name], warm[name], np.nan) for name in SOLVERS}
        figures.performance_profile(costs, "warm time", "time")
