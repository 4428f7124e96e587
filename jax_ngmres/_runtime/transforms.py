"""Tells which of JAX's transformations a call is under."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from jax_ngmres._runtime import varying
from jax_ngmres._trees.leaves import is_traced

T = TypeVar("T")

with jax.core.eval_context():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def is_deferred() -> bool:
    """Whether we are being traced, as by the user's own `jit`, so that nothing runs yet."""
    # An operation would start a backend, which a fit in NumPy has no use for.
    return core.get_opaque_trace_state() != _UNTRANSFORMED and is_traced(lax.iota(np.int32, 1))


def is_debugged() -> bool:
    """Whether users' functions are to run on real values, under `jax.disable_jit`."""
    return jax.config.values["jax_disable_jit"] and not is_deferred()


def is_differentiated(tree: Any) -> bool:
    """Whether a derivative in some leaf is being taken now. A deferred call may get one later."""
    seen, probe = [], jax.custom_jvp(lambda leaves: leaves)

    @probe.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        seen.append(True)
        return primals[0], tangents[0]

    if leaves := _tracers(tree):
        probe(leaves)
    return bool(seen)


def num_lanes(tree: Any) -> int:
    """Of all the `vmap`s that some leaf is under. It is 0 if there is none, or in `shard_map`."""
    if not (leaves := _tracers(tree)) or varying.is_manual():
        return 0
    counts, probe = [0], custom_vmap(lambda leaves: ())

    @probe.def_vmap
    def _(size: int, _: Any, leaves: Any) -> Any:
        counts.append(size * max(num_lanes(leaves), 1))
        return (), ()

    probe(lax.stop_gradient(leaves))
    return max(counts)


def is_mapped(tree: Any) -> bool:
    return num_lanes(tree) > 0


def awaited(output: T) -> T:
    """Waits for one program. `jax.block_until_ready` alone does not see into a bare `vmap`."""
    for leaf in sorted(_tracers(output), key=np.size)[:1]:
        jax.debug.callback(_wait_for, leaf)
        jax.effects_barrier()
    return jax.block_until_ready(output)


def shapes_of(function: Callable[..., Any], *args: Any) -> Any:
    """As `jax.eval_shape`, for a `function` that calls a user's."""
    if not is_debugged():
        return jax.eval_shape(function, *args)
    return jax.eval_shape(lambda output: output, function(*args))


def without_derivatives(tree: Any) -> Any:
    """`lax.stop_gradient`, for a tree with any leaves."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if isinstance(x, jax.Array) else x, tree)


def _wait_for(array: Any) -> None:
    jax.block_until_ready(array)


def _tracers(tree: Any) -> list[Any]:
    return list(filter(is_traced, jax.tree.leaves(tree)))
