"""The diagonal matrix D from which the L-BFGS inverse Hessian starts."""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


def first_diagonal(point: Point) -> Array:
    """A multiple of the identity whose step does not depend on the loss's units."""
    length = jnp.maximum(1, 0.1 * vec.norm(point.x))
    return jnp.fmin(length / vec.norm(point.grad), jnp.finfo(length.dtype).max)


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
    s_b_s = vec.total(map(jnp.sum, shares)) if adapt else curvature  # B is D⁻¹
    usable = (y_d_y > 0) & (s_b_s > 0) & jnp.isfinite(y_d_y + s_b_s + 1 / s_b_s + 1 / curvature)
    y_scale = lax.rsqrt(curvature * stretch) * stretch

    def update(d: Array, share: Array, y: Array) -> Array:
        divisor = y_d_y
        if adapt:
            divisor = y_d_y * (1 - share * (1 / s_b_s)) + d * (y_scale * y) * (y_scale * y)
            divisor = jnp.maximum(divisor, limits.eps * y_d_y)
        return jnp.clip(d / jnp.where(usable, divisor, 1), limits.tiny, limits.max)

    return vec.each(update, diagonal, shares, y), usable
