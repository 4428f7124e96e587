"""An optimizer's path, a period at a time, and the decision to jump along it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._runtime.loops import while_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.least_squares import Window

# Cosines between consecutive displacements. Noise under momentum often passes the first, so it
# must hold for some periods running.
_AGREEMENT, _STEADY_PERIODS = 0.5, 3
_STRAIGHT = 0.95
_MOST_GROWTH = 16  # of a jump over the last period's whole move


class Decision(NamedTuple):
    tried: Array
    jumped: Array
    num_evals: Array

    @classmethod
    def none(cls) -> "Decision":
        return cls(jnp.bool_(False), jnp.bool_(False), jnp.int32(0))


class Trail(NamedTuple):
    window: Window
    anchor: Vector  # where this period began
    displacement: Vector  # the inner optimizer's, over the last period; zero if unknown
    jump: Vector  # the extrapolation that followed it

    @classmethod
    def starting_at(cls, x: Vector, window: int) -> "Trail":
        return cls(Window.empty(x, window), x, vec.zeros_like(x), vec.zeros_like(x))

    def taken_back(self) -> "Trail":
        window, anchor = self.window.cleared(jnp.bool_(True)), vec.subtract(self.anchor, self.jump)
        return Trail(window, anchor, self.displacement, vec.zeros_like(anchor))

    def extended(
        self, end: Vector, loss: Callable[[Vector], Array] | None
    ) -> tuple["Trail", Decision]:
        """Closes the period at `end`, and jumps from there if that seems safe."""
        displacement, zero = vec.subtract(end, self.anchor), vec.zeros_like(end)
        displacement = vec.select(vec.is_finite(displacement), displacement, zero)
        momentum = vec.add(displacement, self.jump)
        change = vec.subtract(displacement, self.displacement)
        window = self.window.advance().with_newest(momentum, change)
        agreement = vec.cosine(displacement, self.displacement)
        window = window.cleared(agreement <= _AGREEMENT)
        move, forward = _extrapolation(window, displacement)
        longest = _MOST_GROWTH * vec.norm(momentum)
        move = vec.scale(jnp.fmin(longest / vec.norm(move), 1), move)
        straight = agreement > _STRAIGHT
        steady = window.size >= min(_STEADY_PERIODS, len(window.matrix))

        if loss is None:
            # The whole move would end where the slope is zero, and fail its trial half the time.
            jump = vec.select(forward, vec.scale(0.5, move), momentum)
            decision = Decision(straight, straight, jnp.int32(0))
        else:
            jump, decision = _first_lower(loss, end, move, momentum, forward, straight | steady)
            window = window.cleared(decision.tried & ~decision.jumped)
        jump = vec.select(decision.jumped, jump, zero)
        return Trail(window, vec.add(end, jump), displacement, jump), decision


def _extrapolation(window: Window, residual: Vector) -> tuple[Vector, Array]:
    """Anderson's least-squares move, and whether it points onward rather than back at a saddle."""
    move = window.recombine(residual)
    direction = vec.scale(vec.inverse_or_zero(vec.largest(residual)), residual)
    return move, vec.dot(vec.add(move, residual), direction) > 0


def _first_lower(
    loss: Callable[[Vector], Array],
    end: Vector,
    move: Vector,
    momentum: Vector,
    forward: Array,
    tried: Array,
) -> tuple[Vector, Decision]:
    """Evaluates `end`, then `move` if it is `forward`, then `momentum`, until the loss is lower."""

    def candidate(stage: Array) -> Vector:
        return vec.select(stage == 1, move, momentum)

    def evaluate(carry: tuple[Array, Array, Decision]) -> tuple[Array, Array, Decision]:
        stage, level, decision = carry
        stage += 1 + ((stage == 0) & ~forward)
        value = loss(vec.select(stage == 0, end, vec.add(end, candidate(stage)))).astype(
            level.dtype
        )
        level = jnp.where(stage == 0, value, level)
        lower = jnp.isfinite(value) & (value < level)
        return stage, level, Decision(tried, lower, decision.num_evals + 1)

    start = jnp.int32(-1), jnp.zeros((), end[0].dtype), Decision.none()
    stage, _, decision = while_loop(lambda c: tried & (c[0] < 2) & ~c[2].jumped, evaluate, start)
    return candidate(stage), decision
