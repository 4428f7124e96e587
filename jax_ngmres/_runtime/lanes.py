"""Under `vmap` on a CPU, solves small problems one after another.

In a batch every lane waits for the slowest, takes both sides of each branch, and spreads its small
matrices over memory. Alone, a solve stays in the cache, and XLA makes one kernel of it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import sequential_vmap
from jax.extend import core

from jax_ngmres._runtime import varying
from jax_ngmres._runtime.closure import hoisted
from jax_ngmres._trees.leaves import is_traced
from jax_ngmres._trees.reductions import is_one_cpu

T = TypeVar("T")

_COMPILES_WHOLE_LOOPS = jax.__version_info__ >= (0, 12)
_MOST_WORK = 50_000  # numbers read and written by the loss; a costlier one gains from a batch
_LEAST_WORK = 64  # for an equation, since a batch would vectorise one on scalars


def is_mapped(tree: Any) -> bool:
    """Whether `vmap` is the innermost transformation of some leaf."""
    return any(hasattr(leaf, "batch_dim") for leaf in jax.tree.leaves(tree) if is_traced(leaf))


def in_turn(solve: Callable[[], T], loss: core.Jaxpr) -> T:
    """`solve()`, which must have no derivative."""
    gains = _COMPILES_WHOLE_LOOPS and is_one_cpu() and _work(loss) <= _MOST_WORK
    if not gains or varying.is_manual():
        return solve()
    jaxpr, inputs, tree = hoisted(solve)

    def replay(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)

    # Callbacks and collectives must see the lanes together.
    run = replay if jaxpr.effects else sequential_vmap(replay)
    return tree.unflatten(run(*jax.lax.stop_gradient(inputs)))


def _work(jaxpr: core.Jaxpr) -> float:
    def of(eqn: Any) -> float:
        if eqn.primitive.name == "while":
            return math.inf
        if inner := sum(map(_work, core.jaxprs_in_params(eqn.params))):
            return inner * eqn.params.get("length", 1)
        sizes = (getattr(atom.aval, "size", 0) for atom in (*eqn.invars, *eqn.outvars))
        return max(sum(sizes), _LEAST_WORK)

    return sum(map(of, jaxpr.eqns))
