"""A user's approximate inverse Hessian P, in place of the window's diagonal."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.secants import Secants

_TRUSTED_RANGE = 1e3  # P's own first step may be this much longer or shorter than the usual one


def scaled_product(
    precondition: Callable[[Vector], Vector], secants: Secants, q: Vector
) -> tuple[Vector, Array]:
    """γPq, and whether P has shown itself positive. If it has not, the diagonal stands in.

    γ is sᵀy / yᵀPy of the newest pair, so P need only be right up to a factor. At first it is 1.
    """

    def applied(v: Vector) -> tuple[Vector, Array, Array]:
        """P sees a vector of size 1, and so gives no underflow."""
        size = vec.largest(v)
        unit = vec.scale(vec.inverse_or_zero(size), v)
        product = precondition(unit)
        return product, vec.dot(unit, product), size

    y = tuple(lax.dynamic_index_in_dim(rows, secants.head, keepdims=False) for rows in secants.y)
    (product, q_p_q, q_size), (_, y_p_y, y_size) = applied(q), applied(y)
    usual = vec.multiply(secants.diagonal, q)
    even = vec.largest(usual) / vec.largest(product)
    first = jnp.clip(q_size, even / _TRUSTED_RANGE, even * _TRUSTED_RANGE)
    factor = jnp.where(secants.is_empty | ~(y_p_y > 0), first, q_size / y_size / y_size / y_p_y)
    is_positive = (q_p_q > 0) & jnp.isfinite(q_p_q)
    z = vec.select(is_positive & jnp.isfinite(factor), vec.scale(factor, product), usual)
    return z, is_positive | ~jnp.isfinite(q_size * (1 / q_size))
