"""How many plain steps to take for each recombination, and how long a window to keep.

A recombination has a *price*: the plain steps that would take as long. A stride is a multiple of
that. It grows while recombining gains less than its price, so that the solve becomes the plain
loop. A step that explodes alone gets no strides, and keeps the whole window.

`Pace.stride` holds the multiple. At 0 the next stride begins with short legs, since the step has
yet to prove calm. A negative value counts the steps that are to be taken without a stride.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._accelerate.stride import Limits, Stride
from jax_ngmres._accelerate.trial import Trial
from jax_ngmres._runtime.cost import duration
from jax_ngmres._trees import vector as vec

# In prices. With 1 or 2 for the shortest the mean time is the same, and the worst is longer.
_SHORTEST, _LONGEST, _GROWTH = 3, 50, 3
# More prices, for a stride that they would bring to rest. After the first, a solve needs five to
# ten recombinations and their strides, so that one runs on for longer.
_SPARE, _FIRST_SPARE = 2, 10
# A pass of a derivative's linear solve costs far less than a step, and cannot end early.
_OF_LINEAR_SOLVE, _LONGEST_LINEAR = 0.3, 7
_PAIRS = 26  # between strides, which leave few modes. A longer window gains no time
# Steps without a stride after an explosion. One at the very start may be a transient.
_FIRST_WAIT, _WAIT = 12, 100
_LEAST_DURATION = 10.0  # of a call: that of the loop around it
_FEW_STEPS = 100  # a lower `max_steps` is meant as a count of calls, and not as a safety limit
_USUAL_STEPS = 1000  # that `max_evals` must still pay for


def overhead(unknowns: int, pairs: int) -> float:
    """Of one step, in the nanoseconds of `cost.duration`: its kernels, its passes and its LU."""
    return 6000 + unknowns * (35 + 1.2 * pairs) + 8 * pairs**2


class Request(NamedTuple):
    """What the user has fixed."""

    stride: int | None = None
    window: int | None = None


class Schedule(NamedTuple):
    price: float
    most: Array  # calls in a stride
    request: Request

    @classmethod
    def of(
        cls,
        request: Request,
        shape: tuple[int, int],
        step: core.Jaxpr,
        lanes: int,
        budgets: tuple[Array, Array],
    ) -> "Schedule | None":
        """For a window of that `shape`. None if the step costs more than recombining does."""
        (pairs, unknowns), (max_steps, max_evals) = shape, budgets
        price = overhead(unknowns, _PAIRS // 2) / max(duration(step, lanes), _LEAST_DURATION)
        if request.stride is not None:
            return None if request.stride == 1 else cls(price, jnp.int32(request.stride), request)
        if duration(step) > overhead(unknowns, pairs // 2):
            return None
        most = jnp.where(max_steps < _FEW_STEPS, 1, jnp.maximum(max_evals // _USUAL_STEPS, 1))
        return cls(price, most, request)

    def limits(self, multiple: Array, is_first: Array, is_wanted: Array, budget: Array) -> Limits:
        usual = 1 + jnp.ceil(self.price * jnp.maximum(multiple, _SHORTEST)).astype(jnp.int32)
        usual = usual if self.request.stride is None else self.most
        spare = (self.price * jnp.where(is_first, _FIRST_SPARE, _SPARE)).astype(jnp.int32)
        most = jnp.minimum(jnp.where(is_wanted & (multiple >= 0), self.most, 1), budget)
        return Limits(usual, spare, most, is_calm=multiple > 0)

    def revised(
        self,
        multiple: Array,
        stride: Stride,
        trial: Trial,
        worth: Array,
        recombined: Array,
        is_first: Array,
    ) -> Array:
        """`worth` is the length in plain steps of a recombination that was kept, or else 0.

        That is the least that it gained. It gained more if plain steps, at the rate that they then
        showed, would have needed longer for the fall of the residual.
        """
        fall = jnp.log(trial.old_residual / stride.first_norm)
        pays = (worth >= self.price) | ((worth > 0) & (fall > self.price * abs(stride.rate)))
        factor = jnp.where(recombined, jnp.where(pays, 1 / _GROWTH, _GROWTH), 1)
        wait = jnp.where(is_first & (stride.calls <= 2), _FIRST_WAIT, _WAIT)
        cases = [
            (multiple < 0, multiple + 1),
            (stride.explodes, -wait.astype(multiple.dtype)),
            (stride.calls == 1, multiple),
        ]
        return vec.first_of(cases, otherwise=jnp.clip(multiple * factor, _SHORTEST, _LONGEST))

    def of_derivative(self, pace: Pace) -> Array:
        """The stride of its linear solve. An odd one keeps a mode that changes sign well apart."""
        usual = min(int(self.price * _OF_LINEAR_SOLVE) | 1, _LONGEST_LINEAR)
        return jnp.where((pace.stride >= 0) & (pace.share == 1), jnp.minimum(usual, self.most), 1)

    def pairs_kept(self, pairs: Array, multiple: Array, stride: Stride) -> Array:
        if self.request.window is not None:
            return pairs
        is_striding = (multiple > 0) & (stride.calls > 1) & ~stride.explodes
        return jnp.where(is_striding & (pairs >= _PAIRS - 1), 0, pairs)
