"""Writes a `History` inside the compiled loop."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._monitor import Progress
from jax_ngmres._result import History


def entry(progress: Progress, step_length: Array, restarted: Array) -> History:
    length = step_length.astype(progress.grad_norm.dtype)
    return History(progress.value, progress.grad_norm, progress.num_evals, length, restarted)


def begin(progress: Progress, length: int) -> History:
    first = entry(progress, jnp.zeros(()), jnp.bool_(False))
    return jax.tree.map(lambda x: jnp.full(length, x), first)


def write(history: History, num_steps: Array, new: History, moved: Array) -> History:
    """An attempt that did not move is noted in the next entry, which keeps only its restart."""
    index = num_steps + ~moved
    new = new._replace(restarted=new.restarted | history.restarted[index])
    return jax.tree.map(lambda column, x: column.at[index].set(x, mode="drop"), history, new)


def finish(history: History, num_steps: Array, num_evals: Array) -> History:
    taken = jnp.arange(len(history.value)) <= num_steps
    value, grad_norm = history.value[num_steps], history.grad_norm[num_steps]
    last = History(value, grad_norm, num_evals, jnp.zeros_like(grad_norm), jnp.bool_(False))
    return jax.tree.map(lambda column, x: jnp.where(taken, column, x), history, last)
