"""The scale at which a secant pair is kept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._search.chord import Chord


class Scaling(NamedTuple):
    """The factors that bring a pair to sᵀy = 1, and how the scaled pair meets a diagonal D."""

    usable: Array
    s: Array
    y: Array
    y_d_y: Array  # yᵀDy
    per_s_b_s: Array  # 1 / sᵀD⁻¹s, of s as it came

    @classmethod
    def of(cls, chord: Chord, stretch: Array | float, wanted: Array, dtype: jnp.dtype) -> "Scaling":
        """For a pair whose y is to be taken `stretch` times."""
        sums = chord.curvature, chord.y_d_y, chord.s_b_s, stretch
        curvature, y_d_y, s_b_s, stretch = (jnp.asarray(total, dtype) for total in sums)
        y_d_y, scale = y_d_y * stretch / curvature, lax.rsqrt(curvature * stretch)
        usable = wanted & (y_d_y > 0) & jnp.isfinite(y_d_y + s_b_s + 1 / s_b_s + 1 / curvature)
        return cls(usable, scale, scale * stretch, y_d_y, 1 / s_b_s)


def far_end_stretch(
    objective: Objective, old: Point, new: Point, slope: Array, curvature: Array
) -> Array:
    """The curvature where a move ended, over its mean `curvature` sᵀy. `slope` is gᵀs.

    The cubic through both values and slopes gives it (Zhang, Deng and Chen, JOTA 102, 1999), as
    far as the values rise above rounding error.
    """
    excess = new.value - old.value - slope - curvature / 2
    rounding = objective.noise(old.value) + objective.value_eps * objective.fall(old.value)
    return jnp.clip(jnp.where(abs(excess) > rounding, 1 - 6 * excess / curvature, 1), 0.3, 3)
