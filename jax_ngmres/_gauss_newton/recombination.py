"""N-GMRES with a Gauss-Newton step as its preconditioner.

Gauss-Newton leaves out the residuals' own curvature, and so converges only linearly where they stay
large. Past gradients hold that curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.factorisations import gram_schmidt
from jax_ngmres._gauss_newton.trust_region import Damped
from jax_ngmres._trees.vector import inverse_or_zero, matmul

_WINDOW = 5


class Past(NamedTuple):
    """The latest steps and the changes of gradient that they caused, newest first, or zeros."""

    moves: Array
    changes: Array

    @classmethod
    def empty(cls, x: Array) -> "Past":
        rows = jnp.broadcast_to(jnp.zeros_like(x), (min(_WINDOW, len(x)), len(x)))
        return cls(rows, rows)

    def after(self, move: Array, change: Array) -> "Past":
        change = jnp.where(jnp.isfinite(change), change, 0)
        return Past(jnp.vstack([move, self.moves[:-1]]), jnp.vstack([change, self.changes[:-1]]))


def recombined_step(past: Past, grad: Array, size: Array, damped: Damped) -> Array:
    """To the combination of past points whose gradient is least, and a damped step from there.

    The gradient is measured in Gauss-Newton's own metric. `grad` is in squares of `size`.
    """
    spectrum, count = damped.spectrum, len(grad)
    whitener = jnp.sqrt(spectrum.inverse_squares(damped.damping))[:, None] * spectrum.right
    whitened = jnp.sum(jnp.vstack([past.changes / size / size, grad])[:, None] * whitener, axis=2)
    lengths = jnp.sqrt(jnp.sum(whitened**2, axis=1, keepdims=True))
    # Each move is carried along with its change, so the last row ends as both of the combination.
    pairs = jnp.hstack([whitened, jnp.pad(past.moves, [(0, 1), (0, 0)])]) * inverse_or_zero(lengths)
    least = float(jnp.finfo(grad.dtype).eps) ** 0.5
    combined = gram_schmidt(pairs, count, least)[1][-1] * lengths[-1]
    return combined[count:] - matmul(combined[:count], whitener)
