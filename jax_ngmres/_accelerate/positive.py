"""Care for leaves that the step keeps non-negative.

A trial that would cross zero is shortened. It then stays a combination of outputs, and so keeps
every sum that the step conserves, such as the chance of ending in each state of a Markov chain.

Multiplicative updates, EM's among them, send many entries towards zero, and those would stop every
trial. They restore their own totals, so their trials are reflected at zero instead. Zero is a fixed
point of each of their entries, even of one that should grow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.reductions import sum_of, sums_of
from jax_ngmres._trees.vector import Vector

_TINY = 1e-3  # of a leaf's mean
_CLEAR_GROWTH = 1e-5  # of an entry in one step: far above rounding, even in float32
_VISIBLE = 100  # times the largest residual
_LEFT = 0.01  # of an entry that stops a trial, as in interior-point methods; or its overshoot
_SHRUNK = 1e-12  # what a test leaves of an entry. One that regains its square root is refilled
_GOLDEN_ANGLE = 0x9E3779B9  # in 2⁻³² turns. Its multiples follow no axis of an array


class Multiplicative(NamedTuple):
    """Which leaves the step updates so. It takes one call to tell, made when it first matters."""

    leaves: Array
    is_known: Array

    @classmethod
    def unknown(cls, positive: Array) -> "Multiplicative":
        return cls(jnp.zeros_like(positive), jnp.zeros_like(positive[0]))

    @classmethod
    def shown_by(cls, layout: Layout, x: Vector, z: Vector, output: Vector) -> "Multiplicative":
        """`z` is `thinned(x)`. Most of its shrunken entries must stay small, and a total recover.

        A flow such as a reaction may keep them small too, but it makes no total up.
        """

        def of_leaf(x: Array, z: Array, output: Array) -> tuple[Array, Array]:
            votes = jnp.where(abs(output) <= _SHRUNK**0.5 * x, 1, -1) * (z < x).astype(x.dtype)
            majority, lost, regained = sums_of([votes, x - z, output - z])
            return majority > 0, regained > lost / 2

        leaves = map(of_leaf, *map(layout.split, (x, z, output)))
        stay_small, are_made_up = map(jnp.stack, zip(*leaves, strict=True))
        return cls(stay_small & jnp.any(stay_small & are_made_up), jnp.ones_like(stay_small[0]))


def thinned(layout: Layout, x: Vector, positive: Array) -> Vector:
    """With a third of the entries of the `positive` leaves all but gone, and no two in a row."""

    def of_leaf(x: Array, positive: Array) -> Array:
        turns = jnp.arange(x.size, dtype=jnp.uint32).reshape(x.shape) * jnp.uint32(_GOLDEN_ANGLE)
        return x * jnp.where(positive & (turns < jnp.uint32(2**32 // 3)), _SHRUNK, 1).astype(
            x.dtype
        )

    return layout.join(list(map(of_leaf, layout.split(x), positive)))


def feasible_share(layout: Layout, x: Vector, move: Vector, guarded: Array) -> Array:
    """Of `move`, that takes no `guarded` leaf below zero by more than its rounding error."""

    def excess(x: Array, move: Array, guarded: Array) -> Array:
        slack, overshoot = layout.eps * sums_of([x])[0] / x.size, -(x + move)
        room = x + slack - jnp.minimum(overshoot, _LEFT * x)
        return jnp.where(guarded & (overshoot > slack), move / room, 0)

    excesses = map(excess, layout.split(x), layout.split(move), guarded)
    return 1 / jnp.fmax(vec.largest(excesses), 1)


def signs_of(layout: Layout, x: Vector) -> Array:
    """For each leaf, whether it has no negative entry."""
    negatives = (vec.largest((jnp.minimum(leaf, 0),)) for leaf in layout.split(x))
    leaves = zip(negatives, layout.dtypes, strict=True)
    return jnp.stack([(negative == 0) & (dtype.kind != "c") for negative, dtype in leaves])


def reflected(layout: Layout, x: Vector, z: Vector, positive: Array) -> Vector:
    """The trial `z`, turned back at zero. Each leaf keeps its sum, since a step may rely on it."""

    def of_leaf(x: Array, z: Array, positive: Array) -> Array:
        bounded = jnp.maximum(z, jnp.minimum(-z, x))
        total, wanted, found = sums_of([x, z, bounded])
        mean, ratio = total / x.size, wanted / found
        # Not so near to zero that the entry underflows, and is lost for good.
        bounded = jnp.maximum(bounded, jnp.minimum(x, layout.eps**2 * mean))
        return jnp.where(positive, jnp.where(ratio > 0.5, ratio, 1) * bounded, z)

    return layout.join(list(map(of_leaf, layout.split(x), layout.split(z), positive)))


def lift_for(layout: Layout, point: Point, residual_size: Array, positive: Array) -> Vector:
    """For entries that grow by a clear share of themselves, yet are too tiny to show in a residual.

    It takes them to where they would show, and is zero for the others.
    """

    def of_leaf(x: Array, r: Array, positive: Array) -> Array:
        lifted = jnp.minimum(x / r * (_VISIBLE * residual_size), _TINY * sum_of(x) / x.size)
        return jnp.where(positive & (r > _CLEAR_GROWTH * x) & (lifted > x), lifted - x, 0)

    return layout.join(list(map(of_leaf, *map(layout.split, (point.x, point.residual)), positive)))


def still_grow(lift: Vector, lifted: Point) -> Array:
    """If so their growth was multiplicative, and the point before was no true fixed point."""
    return vec.dot(vec.each(jnp.sign, lift), lifted.residual) > 0
