"""Warm time of the default `accelerate`, over that of the plain loop which it replaces.

Both are under `jit`, and stop once a step changes no entry by more than a tolerance: 1e-9 in
float64 and 1e-5 in float32, times the answer's largest entry if that is over 1. The plain loop is a
`lax.while_loop` with that test and nothing else. `accelerate` has `tol` and no other option.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jax_ngmres as ng
from benchmarks.common import best_times, geometric_mean, print_setting, print_table
from benchmarks.problems.iterations import ITERATIONS, Iteration
from benchmarks.problems.iterations_cheap import CHEAP
from benchmarks.problems.iterations_unseen import UNSEEN

TOLS = {"float64": 1e-9, "float32": 1e-5}
MOST_PLAIN_STEPS = 10**6
RESTLESS = "NMF", "Richardson-Lucy"  # they never meet a tolerance
LOOPS = {name: make for name, make in (CHEAP | UNSEEN | ITERATIONS).items() if name not in RESTLESS}


def largest(tree: Any) -> Array:
    return functools.reduce(jnp.maximum, (abs(leaf).max() for leaf in jax.tree.leaves(tree)))


def plain_loop(step: Callable[[Any], Any], start: Any, tol: Array) -> tuple[Any, Array]:
    def advance(carry: Any) -> Any:
        new = step(carry[0])
        return new, carry[1] + 1, largest(jax.tree.map(jnp.subtract, new, carry[0]))

    first = start, 0, jnp.full_like(tol, jnp.inf)
    return lax.while_loop(lambda c: (c[2] > tol) & (c[1] < MOST_PLAIN_STEPS), advance, first)[:2]


def accelerated(step: Callable[[Any], Any], start: Any, tol: Array) -> tuple[Any, Array, Array]:
    result = ng.accelerate(step, start, tol=tol)
    return result.params, result.num_evals, result.success


def race(make: Callable[[], Iteration], dtype: str) -> list[Any]:
    """Unknowns, both counts of calls, the plain loop's ms, and our time over it or NaN."""
    with jax.enable_x64(dtype == "float64"):
        problem = make()
        plain, ours = (
            jax.jit(functools.partial(f, problem.step)) for f in (plain_loop, accelerated)
        )
        tol = jnp.asarray(TOLS[dtype], dtype)
        inputs = problem.start, tol * jnp.maximum(largest(plain(problem.start, tol)[0]), 1)
        plain_calls, (_, calls, success) = plain(*inputs)[1], ours(*inputs)
        theirs, mine = best_times([lambda: plain(*inputs), lambda: ours(*inputs)], 0.05, 5)
    size = sum(leaf.size for leaf in jax.tree.leaves(problem.start))
    return [size, int(plain_calls), int(calls), 1e3 * theirs, mine / theirs if success else np.nan]


def main(quick: bool, plots: bool) -> None:
    print_setting("dynamax")
    rows = [
        [name, *race(make, "float64"), race(make, "float32")[-1]]
        for name, make in list(LOOPS.items())[:: 5 if quick else 1]
    ]
    ratios = np.array([row[-2:] for row in rows]).T
    summaries = {"geometric mean": geometric_mean, "median": np.median, "worst": np.max}
    rows += [[name, *[""] * 4, *map(summary, ratios)] for name, summary in summaries.items()]
    header = "unknowns", "plain calls", "our calls", "plain, ms", "our time over it", "in float32"
    print_table(["iteration", *header], rows)
