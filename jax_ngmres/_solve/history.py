"""The entry for each step that `history=True` asks for, written inside the compiled loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._runtime.drivers import stage
from jax_ngmres._solve.monitor import Progress


class History(NamedTuple):
    """One entry for the start and one for each step, `max_steps + 1` in all.

    After the last step, `value`, `grad_norm` and `num_evals` repeat and the others are zero.

    Attributes:
        value: The loss.
        grad_norm: The largest absolute entry of the gradient, or of the step's residual.
        num_evals: Evaluations so far.
        step_length: The accepted multiple of the search direction.
        restarted: Whether the method emptied its window in this step.
    """

    value: Array
    grad_norm: Array
    num_evals: Array
    step_length: Array
    restarted: Array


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


@stage
def finish(history: History, num_steps: Array, num_evals: Array) -> History:
    taken = jnp.arange(len(history.value)) <= num_steps
    value, grad_norm = history.value[num_steps], history.grad_norm[num_steps]
    last = History(value, grad_norm, num_evals, jnp.zeros_like(grad_norm), jnp.bool_(False))
    return jax.tree.map(lambda column, x: jnp.where(taken, column, x), history, last)
