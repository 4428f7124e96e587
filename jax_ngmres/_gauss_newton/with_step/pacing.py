"""When to try Newton's step, and when to give the user's up. All of it is scalars.

A *move* is the largest change that a call of the step has made.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._trees import vector as vec

# In prices of a Newton step. A failed one is followed by a longer wait, so that all of them cost a
# small share of the sweeps.
_FIRST_WAIT, _LONGEST_WAIT, _WAIT_GROWTH = 0.5, 8, 4
_FEWEST_CALLS = 3  # between tries. The third is the first that can be recombined
_GAIN = 0.1  # of ‖F‖, that a call of the step is credited with where the going is hard
_NEWTON_STEPS = 4  # that a solve takes once they work
_PATIENCE = 30  # steps in which ‖F‖ does not halve, beside a quarter of those that went before
_ELSEWHERE = 1e-3  # of the move when ‖F‖ last halved: the step is coming to rest, but not at a root


class Pacing(NamedTuple):
    """A stored format: see docs/checkpoints.md."""

    wants_newton: Array
    is_spent: Array  # the step is of no more use, and `root` goes on alone
    wait: Array
    waited: Array  # calls
    rate: Array  # by which the logarithm of the move falls in a call
    steps: Array
    halved_at: Array  # the step at which ‖F‖ last halved,
    halved_value: Array  # ½‖F‖² there,
    halved_move: Array  # and the move

    @classmethod
    def fresh(cls, zero: Array) -> "Pacing":
        no, none = jnp.bool_(False), jnp.int32(0)
        return cls(no, no, zero + _FIRST_WAIT, none, zero, none, none, zero + jnp.inf, zero)

    def after_calls(self, calls: Array, old_move: Array, move: Array) -> "Pacing":
        """Calls that leave the move as it was, such as a refused trial, show no rate."""
        rate = jnp.nan_to_num(jnp.log(old_move / move), posinf=0, neginf=0) / jnp.maximum(calls, 1)
        mean = jnp.where((self.rate == 0) | (rate == 0), self.rate + rate, (self.rate + rate) / 2)
        return self._replace(waited=self.waited + calls, rate=mean.astype(self.rate.dtype))

    def is_newton_due(self, price: Array, excess: Array) -> Array:
        """`excess` is the factor by which the move has yet to fall."""
        has_waited = self.waited >= jnp.maximum(self.wait * price, _FEWEST_CALLS)
        return has_waited & (jnp.log(excess) > _NEWTON_STEPS * price * self.rate)

    def after_measuring(self, value: Array, move: Array) -> "Pacing":
        steps = self.steps + 1
        halved = self._replace(halved_at=steps, halved_value=value, halved_move=move)
        new = vec.select(value < self.halved_value / 4, halved, self)
        is_idle = steps - new.halved_at > _PATIENCE + new.halved_at // 4
        return new._replace(steps=steps, is_spent=is_idle | (move < _ELSEWHERE * new.halved_move))

    def after_newton(self, has_moved: Array) -> "Pacing":
        """Once it has stopped paying. If it had moved, the sweeps start from another point."""
        return self._replace(
            wants_newton=jnp.zeros_like(self.wants_newton),
            wait=jnp.minimum(_WAIT_GROWTH * self.wait, _LONGEST_WAIT),
            waited=jnp.zeros_like(self.waited),
            halved_move=jnp.where(has_moved, 0, self.halved_move),
        )


def has_paid(old_value: Array, value: Array, price: Array) -> Array:
    """Whether a Newton step has, given ½‖F‖² before and after it. To halve ‖F‖ is always enough."""
    return value < old_value * jnp.maximum((1 - _GAIN) ** (2 * jnp.maximum(price, 1)), 1 / 4)
