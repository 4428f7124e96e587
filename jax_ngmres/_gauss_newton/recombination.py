"""N-GMRES with a Gauss-Newton step as its preconditioner.

Gauss-Newton leaves out the residuals' own curvature, and so converges only linearly where they stay
large. Past gradients hold that curvature. It is for steps from the SVD: where J is square or wide
the residuals can vanish, and on large sparse fits it saved no steps.
"""

from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.factorisations import gram_schmidt
from jax_ngmres._gauss_newton.jacobian import Subproblem
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.spectrum import Spectral
from jax_ngmres._trees.vector import inverse_or_zero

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


def recombines(subproblem: Subproblem) -> TypeGuard[Spectral]:
    return isinstance(subproblem, Spectral)


def recombined_step(past: Past, model: LinearModel, subproblem: Spectral) -> Array:
    """To the combination of past points whose gradient is least, and a damped step from there.

    The gradient is measured in Gauss-Newton's own metric, as gᵀ(JᵀJ + damping)⁻¹g.
    """
    grads = jnp.vstack([past.changes / model.size / model.size, model.grad[0]])
    (solved,), count = jax.vmap(subproblem.solve)((grads,)), grads.shape[1]
    lengths = jnp.sqrt(jnp.sum(grads * solved, axis=1, keepdims=True))
    # Each move is carried along with its change, so the last row ends as the whole step.
    steps = jnp.pad(past.moves, [(0, 1), (0, 0)]) - solved
    rows = jnp.hstack([grads, solved, steps]) * inverse_or_zero(lengths)
    least = float(jnp.finfo(grads.dtype).eps) ** 0.5
    combined = gram_schmidt(rows, slice(count), slice(count, 2 * count), least)[1][-1]
    return combined[2 * count :] * lengths[-1]
