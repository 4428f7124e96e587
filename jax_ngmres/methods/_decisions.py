"""What a turn of `Fused` does with the point that it has evaluated, in each phase.

These functions see only scalars. `_turn` picks one of their answers and applies it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._search.backtracking import Backtracking, SearchUpdate
from jax_ngmres.methods._stepper import Phase


class Decision(NamedTuple):
    next_phase: Array
    next_search: Backtracking
    length: Array  # of the step so far
    noise: Array  # of the loss
    takes_point: Array  # the evaluated point becomes the iterate
    is_accepted: Array  # by the line search
    ends_step: Array  # and the step has moved
    has_failed: Array  # the search has given up without moving
    keeps_pair: Array
    stretch: Array  # the factor on the y of that pair
    empties_window: Array


def repeated(phase: Array, search: Backtracking, noise: Array) -> Decision:
    """Nothing changes, and the next turn does the same."""
    no, one = jnp.bool_(False), jnp.ones_like(noise)
    return Decision(phase, search, search.length, noise, no, no, no, no, no, one, no)


def after_start(must_repeat: Array, first: Backtracking, noise: Array) -> Decision:
    """The start is taken whatever its value. `first` is a search that has not begun."""
    phase = jnp.where(must_repeat, jnp.int32(Phase.START), jnp.int32(Phase.TRIAL))
    return repeated(phase, first, noise)._replace(takes_point=jnp.bool_(True))


def after_trial(update: SearchUpdate, stretch: Array, has_recombined: Array) -> Decision:
    """A failed search empties the window, so that the next is one of steepest descent.

    But if the direction led uphill and `has_recombined`, the recombination gets the blame. The
    pairs then stay, for an L-BFGS step.
    """
    search = update.search
    has_failed = update.is_over & (search.length == 0)
    return Decision(
        next_phase=jnp.int32(Phase.TRIAL),
        next_search=search.restarted_if(update.is_over),
        length=search.length,
        noise=update.noise,
        takes_point=update.is_accepted,
        is_accepted=update.is_accepted,
        ends_step=update.is_over & ~has_failed,
        has_failed=has_failed,
        keeps_pair=update.shows_curvature,
        stretch=stretch,
        empties_window=has_failed & ~(update.is_uphill & has_recombined),
    )


def after_probe(keeps_pair: Array, curvature: Array, first: Backtracking, noise: Array) -> Decision:
    """The point stays. A negative curvature is kept by its size, so the model stays convex."""
    return repeated(jnp.int32(Phase.TRIAL), first, noise)._replace(
        keeps_pair=keeps_pair, stretch=jnp.sign(curvature), empties_window=~keeps_pair
    )
