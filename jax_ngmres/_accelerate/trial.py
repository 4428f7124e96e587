"""Measures one call of the step. Every decision about it is then taken from these scalars."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_ALIGNED = 0.5  # the cosine of 60 degrees


def shares(v: Vector, x: Vector, size: Array) -> Vector:
    """`v` over `x`, entry by entry."""
    return vec.each(lambda v, x: v / (abs(x) + _floor(size)), v, x)


def _floor(size: Array) -> Array:
    """An entry near zero is measured against a tenth of `size`, or of 1 if that is less."""
    return 0.1 * jnp.minimum(size, 1) + jnp.finfo(size.dtype).tiny


def turns(old: Point, new: Point) -> Array:
    return ~(vec.cosine(old.residual, new.residual) > _ALIGNED)


class Sizes(NamedTuple):
    """Largest entries. The move is between two outputs, and the *jump* between their inputs."""

    old_residual: Array
    new_residual: Array
    jump: Array
    misfit: Array
    travel: Array
    change: Array  # of the residual
    move: Array
    old_input: Array
    old_output: Array
    new_output: Array


class Relative(NamedTuple):
    """Largest entries, with each in units of its own size."""

    residual: Array
    move: Array
    has_grown: Array  # some entry has doubled since the first output

    @classmethod
    def of(cls, old: Point, new: Point, travel: Vector, size: Array) -> "Relative":
        floor, move = _floor(size), vec.subtract(new.x, old.x)
        growth = vec.each(lambda x, d: (abs(x) > 2 * abs(x - d) + floor) * floor, new.x, travel)
        vectors = shares(new.residual, new.x, size), shares(move, new.x, size), growth
        residual, moved, grown = vec.largests(*vectors)
        return cls(residual, moved, has_grown=grown > 0)


class Trial(NamedTuple):
    """How the new output compares with the old."""

    is_finite: Array
    rise: Array  # of the loss
    # Norms.
    old_residual: Array
    new_residual: Array
    jump: Array
    misfit: Array  # of the implicit step, which expected a residual of jump / horizon
    distance: Array  # of the new output from the first
    # The change of the residual over the old one: in norm, and along the old one.
    response: Array
    response_along: Array
    # The mean of the two residuals along the jump. Were they negative gradients, a positive one
    # would mean a lower loss, by the trapezoid rule.
    speed: Array
    turns: Array  # the residual, by more than 60 degrees
    largest: Sizes
    relative: Relative
    calls: Array | float = 1.0

    @property
    def worth(self) -> Array:
        """How many plain steps the jump is long."""
        return jnp.fmax(self.jump / self.old_residual, 1)

    @property
    def pair_size(self) -> Array:
        """The largest entry of the move or the change, or 0 if they cannot be scaled by it."""
        size = jnp.maximum(self.largest.move, self.largest.change)
        return jnp.where(jnp.isfinite(self.jump + 1 / size + size), size, 0)

    @classmethod
    def of(
        cls, old: Point, new: Point, old_input: Vector, travel: Vector, horizon: Array, size: Array
    ) -> "Trial":
        """`travel` leads from the first output to the old one, and `size` is the start's.

        A first pass finds each vector's largest entry, so that the second's squares stay in range.
        """
        move, change = vec.subtract(new.x, old.x), vec.subtract(new.residual, old.residual)
        jump, travel = vec.subtract(move, change), vec.add(travel, move)
        misfit = vec.subtract(new.residual, vec.scale(1 / horizon, jump))
        vectors = old.residual, new.residual, jump, misfit, travel, change
        largest = Sizes(*vec.largests(*vectors, move, old_input, old.x, new.x))
        units = jnp.stack(largest[: len(vectors)]) + jnp.finfo(size.dtype).tiny
        scaled = list(map(vec.scale, jnp.unstack(1 / units), vectors))
        before, after, along, _, _, changed = scaled
        pairs = (before, along), (after, along), (before, changed), (before, after)
        old_slope, new_slope, overlap, alignment, *squares = vec.sums(
            *(vec.multiply(a, b) for a, b in (*pairs, *zip(scaled, scaled, strict=True)))
        )
        norms = jnp.unstack(units * jnp.sqrt(jnp.stack(squares)))
        old_residual, new_residual, jump_norm, misfit_norm, distance, change_norm = norms
        old_unit, new_unit, *_, change_unit = jnp.unstack(units)
        return cls(
            is_finite=jnp.isfinite(new_residual) & jnp.isfinite(new.value),
            rise=new.value - old.value,
            old_residual=old_residual,
            new_residual=new_residual,
            jump=jump_norm,
            misfit=misfit_norm,
            distance=distance,
            response=change_norm / old_residual,
            response_along=change_unit / old_unit * abs(overlap) / squares[0],
            speed=(old_unit * old_slope + new_unit * new_slope) * lax.rsqrt(4 * squares[2]),
            turns=~(alignment > _ALIGNED * jnp.sqrt(squares[0] * squares[1])),
            largest=largest,
            relative=Relative.of(old, new, travel, jnp.maximum(size, largest.new_output)),
        )
