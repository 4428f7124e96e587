"""The diagonal matrix D from which the L-BFGS inverse Hessian starts."""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.reductions import sum_of
from jax_ngmres._trees.vector import Vector

_FIRST_STEP = 0.1  # of the parameters' size
_LEAST_SPREAD = 3  # the variance of log |x|; random numbers of one unit have about 1


def first_diagonal(point: Point, own_units: bool) -> Vector:
    """D for an empty window. Its step does not depend on the loss's units.

    It is a multiple of the identity, or with `own_units` perhaps of each entry's squared size.
    """
    units = vec.each(jnp.ones_like, point.x)
    length = jnp.maximum(1, _FIRST_STEP * vec.norm(point.x))
    if own_units:
        differ, sizes = _units(point)
        own_length = _FIRST_STEP * vec.size(sizes) ** 0.5
        units, length = vec.select(differ, (sizes, own_length), (units, length))
    limits = jnp.finfo(length.dtype)
    scale = length / vec.norm(vec.multiply(units, point.grad))
    return vec.each(lambda u: jnp.clip(jnp.fmin(scale * u * u, limits.max), limits.tiny), units)


def _units(point: Point) -> tuple[Array, Vector]:
    """Whether the entries are in different units, and the size of each.

    A change of units scales an entry and its slope inversely, so log |g| falls with log |x| at a
    rate of 1. Among the weights of a network, which share a unit, the rate is 0.
    """
    known = vec.each(lambda x, g: ((x != 0) & (g != 0)).astype(x.dtype), point.x, point.grad)
    count = vec.dot(known, known)

    def centred_logs(v: Vector) -> tuple[Vector, Array]:
        logs = vec.each(lambda v, known: jnp.log(jnp.where(known, jnp.abs(v), 1)), v, known)
        mean = vec.dot(logs, known) / count
        return vec.each(lambda logs, known: known * (logs - mean), logs, known), jnp.exp(mean)

    (log_x, usual_x), (log_g, usual_g) = centred_logs(point.x), centred_logs(point.grad)
    spread = vec.dot(log_x, log_x)
    differ = (spread > _LEAST_SPREAD * count) & (vec.dot(log_x, log_g) < -spread / 2)

    def size(x: Array, g: Array) -> Array:
        """An entry at zero gets the size at which it has the usual effect on the loss."""
        return jnp.where(x != 0, jnp.abs(x), usual_x * jnp.where(g != 0, usual_g / jnp.abs(g), 1))

    return differ, vec.each(size, point.x, point.grad)


def updated_diagonal(
    diagonal: Vector, s: Vector, y: Vector, curvature: Array, stretch: Array | float, adapt: bool
) -> tuple[Vector, Array]:
    """D after the pair (s, stretch · y), and whether that pair is usable. If not, D is kept.

    With `adapt` each entry changes as in Gilbert and Lemaréchal, Math. Programming 45 (1989).
    Without, all are scaled alike.
    """
    limits = jnp.finfo(curvature.dtype)
    y_d_y = vec.dot(vec.multiply(diagonal, y), y) * stretch / curvature
    shares = vec.each(lambda s, d: s / d * s, s, diagonal)
    s_b_s = vec.total(map(sum_of, shares)) if adapt else curvature  # B is D⁻¹
    usable = (y_d_y > 0) & (s_b_s > 0) & jnp.isfinite(y_d_y + s_b_s + 1 / s_b_s + 1 / curvature)
    y_scale = lax.rsqrt(curvature * stretch) * stretch

    def update(d: Array, share: Array, y: Array) -> Array:
        divisor = y_d_y
        if adapt:
            divisor = y_d_y * (1 - share * (1 / s_b_s)) + d * (y_scale * y) * (y_scale * y)
            divisor = jnp.maximum(divisor, limits.eps * y_d_y)
        return jnp.clip(d / jnp.where(usable, divisor, 1), limits.tiny, limits.max)

    return vec.each(update, diagonal, shares, y), usable
