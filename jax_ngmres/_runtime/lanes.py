"""Under `vmap` on a CPU, solves small problems one after another.

In a batch every lane waits for the slowest, takes both sides of each branch, and spreads its small
matrices over memory. Alone, a solve stays in the cache, and XLA makes one kernel of it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend import core

T = TypeVar("T")

_COMPILES_WHOLE_LOOPS = jax.__version_info__ >= (0, 12)
_MOST_WORK = 50_000  # numbers read and written by the loss; a costlier one gains from a batch
_LEAST_WORK = 64  # for an equation, since a batch would vectorise one on scalars


def in_turn(solve: Callable[[], T], loss: core.Jaxpr) -> T:
    """`solve()`, which must have no derivative."""
    if not _COMPILES_WHOLE_LOOPS or jax.device_count() > 1 or _work(loss) > _MOST_WORK:
        return solve()
    traced, output = jax.make_jaxpr(solve, return_shape=True)()

    def replay(*closed_over: Any) -> list[Any]:
        return jax.core.eval_jaxpr(traced.jaxpr, closed_over)

    # Callbacks and collectives must see the lanes together.
    on_cpu = replay if traced.effects else sequential_vmap(replay)
    leaves = lax.platform_dependent(*lax.stop_gradient(traced.consts), cpu=on_cpu, default=replay)
    return jax.tree.unflatten(jax.tree.structure(output), leaves)


def _work(jaxpr: core.Jaxpr) -> float:
    def of(eqn: Any) -> float:
        if eqn.primitive.name == "while":
            return math.inf
        if inner := sum(map(_work, core.jaxprs_in_params(eqn.params))):
            return inner * eqn.params.get("length", 1)
        sizes = (getattr(atom.aval, "size", 0) for atom in (*eqn.invars, *eqn.outvars))
        return max(sum(sizes), _LEAST_WORK)

    return sum(map(of, jaxpr.eqns))
