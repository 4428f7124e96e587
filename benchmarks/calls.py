"""What a call costs apart from its iterations, on Problem B with n = 100 in float32.

The first call is the median of 5, with JAX's caches emptied. The warm call takes one step.
"""

import os
import statistics
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jax_ngmres as ng
from benchmarks.common import print_setting, print_table, timed
from benchmarks.peers import optax_lbfgs


def main(quick: bool, plots: bool) -> None:
    print_setting()
    problem = ng.problems.get("B", 100)
    start, one = jax.block_until_ready(problem.start()), np.int32(1)

    def minimize(**options: Any) -> Callable[..., Any]:
        return lambda x, steps: ng.minimize(problem.loss, x, max_steps=steps, **options).params

    def unmerged(x: Any, steps: Any) -> Any:
        with mock.patch.dict(os.environ, JAX_NGMRES_MERGE_KERNELS="0"):
            return minimize(tol=1e-3)(x, steps)

    peer = optax_lbfgs(lambda x, _: problem.loss(x))
    calls = {
        "`optax.lbfgs` under `jit`": jax.jit(lambda x, steps: peer(x, None, steps)),
        "`minimize` with a `tol`, under `jit`": jax.jit(minimize(tol=1e-3)),
        "the same, with kernels not merged": jax.jit(unmerged),
        "`minimize` with the default `tol`, under `jit`": jax.jit(minimize()),
        "the same, called bare": minimize(),
    }
    # In turns, so that a change in the machine's speed falls on all alike.
    first: dict[str, list[float]] = {name: [] for name in calls}
    warm: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(1 if quick else 5):
        for name, call in calls.items():
            jax.clear_caches()
            times = [timed(lambda call=call: call(start, one))[0] for _ in range(200)]
            first[name].append(times[0])
            warm[name] += times[1:]
    rows = ([name, statistics.median(first[name]), 1e6 * min(warm[name])] for name in calls)
    print_table(["call", "first, s", "warm, µs"], rows)
