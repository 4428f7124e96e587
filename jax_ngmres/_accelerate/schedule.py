"""How many plain steps to take for each recombination, and how long a window to keep.

A recombination has a *price*: the plain steps that would take as long. A stride is a multiple of
that. It grows while recombining gains less than its price, so that the solve becomes the plain
loop. A step that explodes alone gets no strides, and keeps the whole window.

At a multiple of 0 the next stride begins with short legs, since the step has yet to prove calm. A
negative one counts the steps that are to be taken without a stride.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jax_ngmres._accelerate.stride import Excess, Limits, Stride
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.cost import duration
from jax_ngmres._solve.driver import Options
from jax_ngmres._trees import vector as vec

# In prices. With 1 or 2 for the shortest the mean time is the same, and the worst is longer.
_SHORTEST, _LONGEST, _GROWTH = 3, 50, 3
# More prices, for a stride that they would bring to rest. A solve that goes on after the first
# needs five to ten recombinations with their strides, so that one runs on for longer.
_SPARE, FIRST_SPARE = 5, 30
# A pass of a derivative's linear solve costs far less than a step, and cannot end early.
_OF_LINEAR_SOLVE, _LONGEST_LINEAR = 0.3, 7
_PAIRS = 26  # between strides, which leave few modes. A longer window gains no time
# Steps without a stride after an explosion. One at the very start may be a transient.
_FIRST_WAIT, _WAIT = 12, 100
_RUNAWAY = 100  # times the first residual. Recombination would have to undo such growth
_LEAST_FALL = 0.05  # of the residual's logarithm, in a stride that advances
_LEAST_DURATION = 10.0  # of a call: that of the loop around it
FEW_STEPS = 100  # a lower `max_steps` is meant as a count of calls, and not as a safety limit
_USUAL_STEPS = 1000  # that `max_evals` must still pay for
_LONGEST_WINDOW, _SHORTEST_WINDOW = 100, 10
_WINDOW_NUMBERS = 2**21  # in each of its two buffers, unless it is the shortest
_SPARE_PAIRS = 5  # beyond one for each unknown, since some add nothing new


def default_window(size: int) -> int:
    affordable = max(_WINDOW_NUMBERS // size, _SHORTEST_WINDOW)
    return min(size + _SPARE_PAIRS, affordable, _LONGEST_WINDOW)


def overhead(unknowns: int, pairs: int) -> float:
    """Of one step, in the nanoseconds of `cost.duration`: its kernels, its passes and its LU."""
    return 6000 + unknowns * (35 + 1.2 * pairs) + 8 * pairs**2


class Request(NamedTuple):
    """What the user has fixed, and the lanes of the `vmap` that the call is under."""

    stride: int | None = None
    window: int | None = None
    lanes: int = 1


class Schedule(NamedTuple):
    price: float
    most: Array  # calls in a stride
    request: Request
    excess: Excess
    first_error: Array

    @classmethod
    def of(
        cls, request: Request, first: Point, step: core.Jaxpr, options: Options, excess: Excess
    ) -> "Schedule | None":
        """None for a step that costs more than recombining does, with the window half full."""
        size, one_call = vec.size(first.x), max(duration(step, request.lanes), _LEAST_DURATION)
        price = overhead(size, _PAIRS // 2) / one_call
        if request.stride is not None:
            most = jnp.int32(request.stride)
            return None if request.stride == 1 else cls(price, most, request, excess, first.error)
        if duration(step) > overhead(size, (request.window or default_window(size)) // 2):
            return None
        most = jnp.maximum(options.max_evals // _USUAL_STEPS, 1)
        most = jnp.where(options.max_steps < FEW_STEPS, 1, most)
        return cls(price, most, request, excess, first.error)

    def limits(self, multiple: Array, is_first: Array, budget: Array) -> Limits:
        usual = 1 + jnp.ceil(self.price * jnp.maximum(multiple, _SHORTEST)).astype(jnp.int32)
        usual = usual if self.request.stride is None else self.most
        spare = (self.price * jnp.where(is_first, FIRST_SPARE, _SPARE)).astype(jnp.int32)
        most = jnp.minimum(jnp.where(multiple >= 0, self.most, 1), budget)
        return Limits(usual, spare, most, is_calm=multiple > 0, ceiling=_RUNAWAY * self.first_error)

    def pays(self, worth: Array, old_norm: Array, stride: Stride) -> Array:
        """Whether a recombination that was `worth` plain steps long has gained its price.

        Its length is the least that it gained. It gained more if plain steps, at the rate that they
        then showed, would have needed longer for the fall of the residual.
        """
        fall = jnp.log(old_norm / stride.first_norm)
        return (worth >= self.price) | (fall > self.price * abs(stride.rate))

    def pairs_kept(self, pairs: Array, multiple: Array, stride: Stride) -> Array:
        if self.request.window is not None:
            return pairs
        is_striding = (multiple > 0) & (stride.calls > 1) & ~stride.explodes
        return jnp.where(is_striding & (pairs >= _PAIRS - 1), 0, pairs)

    def of_derivative(self, multiple: Array, share: Array) -> Array:
        """The stride of its linear solve. An odd one keeps a mode that changes sign well apart."""
        usual = min(int(self.price * _OF_LINEAR_SOLVE) | 1, _LONGEST_LINEAR)
        return jnp.where((multiple >= 0) & (share == 1), jnp.minimum(usual, self.most), 1)


def revised(
    multiple: Array, stride: Stride, recombined: Array, pays: Array, is_first: Array
) -> Array:
    wait = jnp.where(is_first & (stride.calls <= 2), jnp.int32(_FIRST_WAIT), _WAIT)
    # Plain steps that get nowhere are no better, and long strides of them would defeat `max_steps`.
    advances = stride.rate * stride.calls > _LEAST_FALL
    wanted = jnp.where(pays | ~advances, multiple // _GROWTH, multiple * _GROWTH)
    wanted = jnp.clip(jnp.where(recombined, wanted, multiple), _SHORTEST, _LONGEST)
    cases = [(multiple < 0, multiple + 1), (stride.explodes, -wait), (stride.calls == 1, multiple)]
    return vec.first_of(cases, otherwise=wanted)
