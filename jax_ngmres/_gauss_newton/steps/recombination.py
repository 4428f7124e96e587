"""N-GMRES with a Gauss-Newton step as its preconditioner.

Gauss-Newton leaves out the residuals' own curvature, and so converges only linearly where they stay
large. Past gradients hold that curvature. It is for steps from the SVD: where J is square or wide
the residuals can vanish, and on large sparse fits it saved no steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, Request
from jax_ngmres._gauss_newton.steps.acceptance import Reduction
from jax_ngmres._gauss_newton.subproblems.interface import Subproblem
from jax_ngmres._gauss_newton.subproblems.spectral import Spectral
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._linalg.qr import gram_schmidt
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import inverse_or_zero

_WINDOW = 5  # the length is part of the stored format
# It is tried once a step gains under this share of the cost, while J misses this share of the
# curvature along it.
_SLOW = 0.1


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


class Secant(NamedTuple):
    """What a step leaves for the point where it ends."""

    grad: Array  # where it began, in the user's units
    expected: Array  # the curvature along it, by J alone
    is_slow: Array

    @classmethod
    def of(cls, model: LinearModel, trial: Reduction) -> "Secant":
        return cls(
            grad=model.unweighted(model.grad)[0],
            expected=trial.square * model.size * model.size,
            is_slow=trial.is_felt & (trial.actual < _SLOW * model.cost),
        )

    def completed(self, past: Past, move: Array, model: LinearModel) -> tuple[Past, Array]:
        """The past with this step; and whether it was slow for want of curvature that J lacks."""
        change = model.unweighted(model.grad)[0] - self.grad
        misses = abs(jnp.sum(move * change) - self.expected) > _SLOW * self.expected
        return past.after(move, change), self.is_slow & misses


def applies(past: Past | None, subproblem: Subproblem) -> bool:
    return past is not None and isinstance(subproblem, Spectral)


@stage
def request(past: Any, model: LinearModel, subproblem: Any, plain: Request) -> Request:
    """The `plain` one, if the recombination would go uphill."""
    is_due = plain.phase == Phase.RECOMBINE
    move = once_if(is_due, lambda _: (_recombined(past, model, subproblem),), plain.move)
    stepping = plain._replace(phase=jnp.int32(Phase.STEP))
    return vec.select(vec.dot(model.grad, move) < 0, plain._replace(move=move), stepping)


def _recombined(past: Past, model: LinearModel, subproblem: Spectral) -> Array:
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
