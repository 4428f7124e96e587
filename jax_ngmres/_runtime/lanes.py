"""Under `vmap` on a CPU, solves small problems one after another.

In a batch every lane waits for the slowest, takes both sides of each branch, and spreads its small
matrices over memory. Alone, a solve stays in the cache, and XLA makes one kernel of it.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend import core

from jax_ngmres._runtime.batches import by_batch
from jax_ngmres._runtime.cost import work

T = TypeVar("T")

_COMPILES_WHOLE_LOOPS = jax.__version_info__ >= (0, 12)
_MOST_WORK = 50_000  # numbers read and written by the loss; a costlier one gains from a batch

_is_in_turn = contextvars.ContextVar("is_in_turn", default=False)


def small(library: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """Factors a small matrix: by `plain` JAX for one of many on a CPU, and otherwise by `library`.

    A call to LAPACK keeps XLA from making one kernel of a whole solve. That kernel is several times
    quicker, but takes half as long again to compile.
    """
    if _is_in_turn.get():
        return lambda matrix: lax.platform_dependent(matrix, cpu=plain, default=library)
    return by_batch(library, plain)


def in_turn(solve: Callable[[], T], loss: core.Jaxpr) -> T:
    """`solve()`, which must have no derivative."""
    is_costly = work(loss, of_callback=0) > _MOST_WORK  # a batch does not speed a callback up
    if not _COMPILES_WHOLE_LOOPS or jax.device_count() > 1 or is_costly:
        return solve()
    token = _is_in_turn.set(True)
    try:
        traced, output = jax.make_jaxpr(solve, return_shape=True)()
    finally:
        _is_in_turn.reset(token)

    def replay(*closed_over: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, closed_over)

    # Callbacks and collectives must see the lanes together.
    on_cpu = replay if traced.effects else sequential_vmap(replay)
    leaves = lax.platform_dependent(*lax.stop_gradient(traced.consts), cpu=on_cpu, default=replay)
    return jax.tree.unflatten(jax.tree.structure(output), leaves)
