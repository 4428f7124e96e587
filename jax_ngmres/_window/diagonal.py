"""The diagonal matrix D from which the L-BFGS inverse Hessian starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import computed_once
from jax_ngmres._search.chord import Chord, Pair
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.scaling import Scaling

_FIRST_STEP = 0.1  # of the parameters' size
_MOST_RESIZING = 3  # by one step
_FEW_PAIRS = 3  # with fewer the steep directions are not yet known
_LEAST_SPREAD = 3  # the variance of log |x|; random numbers of one unit have about 1


def first_diagonal(point: Point, own_units: bool) -> Vector:
    """D for an empty window. Its step does not depend on the loss's units.

    It is a multiple of the identity, or with `own_units` perhaps of each entry's squared size.
    A change of units scales an entry and its slope inversely, so log |g| falls with log |x| at a
    rate of 1. Among the weights of a network, which share a unit, the rate is 0.
    """
    limits = jnp.finfo(point.x[0].dtype)
    unit = jnp.maximum(point.error, limits.tiny)  # so that no square of a slope overflows

    def terms(x: Array, g: Array) -> list[Array]:
        g = g / unit
        known = (x != 0) & (g != 0)
        log_x, log_g = (jnp.log(jnp.where(known, abs(v), 1)) for v in (x, g))
        counts = (mask.astype(x.dtype) for mask in (known, (x == 0) & (g != 0)))
        return [x * x, g * g, (x * g) ** 2, log_x, log_g, log_x * log_x, log_x * log_g, *counts]

    sums = vec.sums(*zip(*map(terms, point.x, point.grad), strict=True))
    x_x, g_g, effects, log_x, log_g, spread, trend, count, zeros = sums
    spread, trend = spread - log_x * log_x / count, trend - log_x * log_g / count
    differ = own_units & (spread > _LEAST_SPREAD * count) & (trend < -spread / 2)
    usual_x, usual_effect = jnp.exp(log_x / count), jnp.exp((log_x + log_g) / count)
    plain = jnp.clip(_FIRST_STEP * jnp.sqrt(x_x), 1, limits.max**0.5) * lax.rsqrt(g_g)
    own = _FIRST_STEP * lax.rsqrt((effects + zeros * usual_effect**2) / vec.size(point.x))
    differ, scale, usual_x, usual_effect = computed_once(
        (differ, jnp.where(differ, own, plain) / unit, usual_x, usual_effect * unit)
    )

    def entry(x: Array, g: Array) -> Array:
        """One at zero gets the size at which it has the usual effect on the loss."""
        size = jnp.where(x != 0, x, jnp.where(g != 0, usual_effect / g, usual_x))
        size = jnp.where(differ, size, 1)
        return jnp.clip(jnp.fmin(scale * size * size, limits.max), limits.tiny)

    return vec.each(entry, point.x, point.grad)


class Adaptation(NamedTuple):
    """How a pair changes D."""

    rate: Array | float  # of its shape: 0 leaves that alone
    size: Array | float = 1.0  # 1 makes yᵀDy = sᵀy

    @classmethod
    def for_long_window(
        cls, scaling: Scaling, chord: Chord, multiple: Array, num_pairs: Array, unknowns: int
    ) -> "Adaptation":
        """A long window knows the steep directions, and needs D only for the flat ones.

        A size of 1 suits the steep ones, and makes every step too short. So D grows by the
        `multiple` of the direction that would have been exact, within the two scalings of Barzilai
        and Borwein, IMA J. Numer. Anal. 8 (1988). Its shape settles as the pairs come to span
        the unknowns, since each change of it spoils what they have corrected.
        """
        exact = multiple * (-chord.slope / chord.curvature).astype(multiple.dtype)
        factor = jnp.clip(exact, 1 / _MOST_RESIZING, _MOST_RESIZING)
        size = scaling.y_d_y * jnp.minimum(factor, scaling.s / scaling.per_s_b_s * scaling.s)
        is_grown = (size > 1) & jnp.isfinite(size) & (num_pairs >= _FEW_PAIRS)
        return cls(jnp.maximum(1 - num_pairs / unknowns, 0), jnp.where(is_grown, size, 1))


def updated_diagonal(diagonal: Vector, pair: Pair, scaling: Scaling, how: Adaptation) -> Vector:
    """D after a pair. One that is not usable changes nothing.

    D is scaled to the pair, and its inverse then takes the diagonal of the BFGS update, as in
    Gilbert and Lemaréchal, Math. Programming 45 (1989).
    """
    limits, y_d_y = jnp.finfo(scaling.y.dtype), scaling.y_d_y

    def update(d: Array, s: Array, y: Array) -> Array:
        divisor, y = y_d_y, scaling.y * y
        if isinstance(how.rate, Array) or how.rate:
            divisor = y_d_y * (1 - s / d * s * scaling.per_s_b_s * how.rate) + d * y * y * how.rate
            divisor = jnp.maximum(divisor, limits.eps * y_d_y)
        divisor = jnp.where(scaling.usable, divisor / how.size, 1)
        return jnp.clip(d / divisor, limits.tiny, limits.max)

    return vec.each(update, diagonal, *pair)
