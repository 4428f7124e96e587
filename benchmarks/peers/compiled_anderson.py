"""Anderson's method of type II as it is usually written in JAX, with no safeguard.

It keeps the Gram matrix of a ring of differences, and solves the normal equations by Cholesky.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve


class Memory(NamedTuple):
    x: Array  # the next input
    output: Array
    residual: Array
    moves: Array
    changes: Array
    gram: Array
    calls: Array

    @classmethod
    def at(cls, x: Array, window: int) -> "Memory":
        rows, gram = jnp.zeros((window, x.size)), jnp.zeros((window, window))
        return cls(x, x, jnp.full_like(x, jnp.inf), rows, rows, gram, jnp.int32(0))

    def after(self, output: Array) -> "Memory":
        residual, slot = output - self.x, self.calls % len(self.gram)
        change = jnp.where(self.calls > 0, residual - self.residual, 0)
        scale = jnp.where(self.calls > 0, lax.rsqrt(change @ change + 1e-300), 0)
        moves = self.moves.at[slot].set(scale * (output - self.output))
        changes = self.changes.at[slot].set(scale * change)
        line = changes @ (scale * change)
        gram = self.gram.at[slot].set(line).at[:, slot].set(line)
        weights = cho_solve(cho_factor(gram + 1e-13 * jnp.eye(len(gram))), changes @ residual)
        return Memory(
            output - weights @ moves, output, residual, moves, changes, gram, self.calls + 1
        )


def stepped(window: int, step: Callable[[np.ndarray], np.ndarray], x: Array, loss: object) -> None:
    """From Python, so that its calls can be counted and judged."""
    memory, after = Memory.at(x, window), jax.jit(Memory.after)
    while np.isfinite(memory.x).all():
        memory = after(memory, step(np.asarray(memory.x)))


def compiled(window: int, step: Callable[[Array], Array], x: Array, calls: Array) -> Array:
    """That many calls in one loop, which also pays for a test of the residual."""

    def goes_on(memory: Memory) -> Array:
        return (memory.calls < calls) & (abs(memory.residual).max() > 0)

    return lax.while_loop(goes_on, lambda m: m.after(step(m.x)), Memory.at(x, window)).output
