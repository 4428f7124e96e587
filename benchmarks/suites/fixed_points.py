"""Calls of the step to equal accuracy, beside the plain iteration, SQUAREM and Anderson.

A problem is solved at the first call, within 6000, that changes no entry by more than 1e-8, if its
loss is then no worse than the plain iteration's limit. For the Gaussian mixture and the HMM any
minimum will do that the plain iteration, perturbed, stays in. NMF and Richardson-Lucy never come to
rest: they are solved at the loss of 2000 plain steps, with no negative entry.

Anderson has the best of six windows from 3 to 100, for each problem. SQUAREM is the best of its
three safeguards, and on BLP also of pyblp's. For multiplicative updates each peer also gets the
best of three treatments of negative entries. `accelerate` has `stride=1`, which a costly step gets
by default, and must go on to its own proof of convergence, which costs it a call more.

Warm times are under `jit`, and ours is the default call with only `tol`. The peer is a compiled
Anderson with no safeguard, at the quickest of those windows and treatments, stopped in hindsight.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jax_ngmres as ng
from benchmarks.common import best_times, geometric_mean, print_setting, print_table
from benchmarks.peers import compiled_anderson
from benchmarks.peers import fixed_points as peers
from benchmarks.peers.fixed_points import PEERS, WINDOWS, Finished
from benchmarks.problems.iterations import ITERATIONS, Iteration
from benchmarks.problems.iterations_unseen import UNSEEN

BUDGET, TOL = 6000, 1e-8
REPAIRS = lambda x: x, abs, lambda x: x.clip(1e-8)


class Judge:
    """Counts the calls that a solver makes of an iteration on flat vectors."""

    def __init__(self, iteration: Iteration) -> None:
        start, unravel = ravel_pytree(iteration.start)
        self.iteration, self.start = iteration, np.asarray(start, float)
        self.repairs = REPAIRS[: None if iteration.is_multiplicative else 1]
        self.step = jax.jit(lambda x: ravel_pytree(iteration.step(unravel(x)))[0])
        self.loss = iteration.loss and jax.jit(lambda x: iteration.loss(unravel(x)))
        if self.loss is not None:
            steps = iteration.plain_steps or BUDGET
            self.limit = jax.jit(
                lambda x: self.loss(jax.lax.fori_loop(0, steps, lambda _, x: self.step(x), x))
            )
            self.goal = self.limit(start)
            self.slack = 1e-7 * (self.loss(start) - self.goal)

    def is_right(self, x: np.ndarray) -> bool:
        if self.loss is None or self.loss(x) <= self.goal + self.slack:
            return True
        if not self.iteration.has_other_minima:
            return False
        perturbed = x * (1 + 1e-6 * np.sin(np.arange(x.size)))
        return bool(abs(self.loss(x) - self.limit(perturbed)) <= self.slack)

    def calls(
        self, solver: Callable[..., None], repair: Callable[[Any], Any], most: float
    ) -> float:
        count, found = 0, np.inf

        def counted(x: np.ndarray) -> np.ndarray:
            nonlocal count, found
            output, count = np.asarray(self.step(repair(x))), count + 1
            if self.iteration.plain_steps is None:
                is_over = np.abs(output - x).max() <= TOL
            else:
                is_over = output.min() >= 0 and self.is_right(output)
            if is_over and self.is_right(output):
                found = count
            if is_over or count >= most:
                raise Finished
            return output

        with contextlib.suppress(Finished, np.linalg.LinAlgError), np.errstate(all="ignore"):
            solver(counted, self.start, self.loss)
        return float(found)

    def ours(self, loss: Any) -> float:
        problem, is_restless = self.iteration, self.iteration.plain_steps is not None

        def has_arrived(progress: Any) -> bool:
            return self.is_right(ravel_pytree(progress.params)[0])

        result = ng.accelerate(
            problem.step,
            problem.start,
            loss=loss,
            tol=TOL,
            stride=1,
            max_steps=BUDGET,
            max_evals=BUDGET,
            callback=has_arrived if is_restless else None,
        )
        is_solved = (is_restless or result.success) and has_arrived(result)
        return float(result.num_evals) if is_solved else np.inf


def peers_calls(judge: Judge, name: str) -> list[float]:
    own = {"SQUAREM": [peers.pyblps_squarem]} if name == "BLP" else {}

    def fewest(runs: list[Callable[..., None]]) -> float:
        best = np.inf
        for run, repair in itertools.product(runs, judge.repairs):
            best = min(best, judge.calls(run, repair, min(best, BUDGET)))
        return best

    return [fewest([*runs, *own.get(peer, [])]) for peer, runs in PEERS.items()]


def timed_anderson(judge: Judge) -> Callable[[], Any] | None:
    """The quickest run that solves the problem."""
    runs, start = [], jnp.asarray(judge.start)
    for window, repair in itertools.product(WINDOWS, judge.repairs):
        calls = judge.calls(functools.partial(compiled_anderson.stepped, window), repair, BUDGET)
        if calls < np.inf:
            step = functools.partial(lambda repair, x: judge.step(repair(x)), repair)
            solve = jax.jit(functools.partial(compiled_anderson.compiled, window, step))
            runs.append(functools.partial(solve, start, jnp.int32(calls)))
    return runs[np.argmin(best_times(runs, 0.03, 2))] if runs else None


def warm_times(judge: Judge) -> list[float]:
    """Ours and Anderson's, in ms."""
    if judge.iteration.plain_steps is not None:
        return [np.nan, np.nan]  # it meets no `tol`

    @jax.jit
    def ours(start: Any) -> Any:
        result = ng.accelerate(judge.iteration.step, start, tol=TOL)
        return result.params, result.success

    assert ours(judge.iteration.start)[1]
    runs = [functools.partial(ours, judge.iteration.start)]
    runs += filter(None, [timed_anderson(judge)])
    return [*1e3 * best_times(runs, 0.1, 3), np.nan][:2]


def row(name: str, make: Callable[[], Iteration]) -> list[Any]:
    with jax.enable_x64(True):
        judge = Judge(make())
        theirs, ours = peers_calls(judge, name), judge.ours(None)
        with_loss = judge.ours(judge.iteration.loss) if judge.loss else ""
        ms, peers_ms = warm_times(judge)
    ratios = ours / min(theirs[-1], BUDGET), ours / min(theirs), ms / peers_ms
    return [name, *theirs, ours, with_loss, ms, peers_ms, *ratios]


def main(quick: bool, plots: bool) -> None:
    print_setting("dynamax", "pyblp")
    counts = [*PEERS, "`accelerate`", "with `loss`", "ours, ms", "Anderson, ms"]
    header = [*counts, "calls over Anderson", "over the best peer", "time over Anderson"]
    summaries = {"geometric mean": geometric_mean, "median": np.nanmedian, "worst": np.nanmax}
    for title, iterations in (("not tuned on", UNSEEN), ("tuned on", ITERATIONS)):
        rows = [row(*item) for item in list(iterations.items())[:: 5 if quick else 1]]
        ratios, blanks = np.array([row[-3:] for row in rows]).T, [""] * len(counts)
        rows += [[name, *blanks, *map(summary, ratios)] for name, summary in summaries.items()]
        print_table([title, *header], rows)
