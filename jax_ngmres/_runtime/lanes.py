"""Under `vmap` on a CPU, solves small problems one after another.

In a batch every lane waits for the slowest, takes both sides of each branch, and spreads its small
matrices over memory. Alone, a solve stays in the cache, and XLA makes one kernel of it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend import core

from jax_ngmres._runtime.cost import work

T = TypeVar("T")

_COMPILES_WHOLE_LOOPS = jax.__version_info__ >= (0, 12)
_MOST_WORK = 50_000  # numbers read and written by the loss; a costlier one gains from a batch


def in_turn(solve: Callable[[], T], loss: core.Jaxpr) -> T:
    """`solve()`, which must have no derivative."""
    is_costly = work(loss, of_callback=0) > _MOST_WORK  # a batch does not speed a callback up
    if not _COMPILES_WHOLE_LOOPS or jax.device_count() > 1 or is_costly:
        return solve()
    traced, output = jax.make_jaxpr(solve, return_shape=True)()

    def replay(*closed_over: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, closed_over)

    # Callbacks and collectives must see the lanes together.
    on_cpu = replay if traced.effects else sequential_vmap(replay)
    leaves = lax.platform_dependent(*lax.stop_gradient(traced.consts), cpu=on_cpu, default=replay)
    return jax.tree.unflatten(jax.tree.structure(output), leaves)
