"""Care for leaves that the step keeps non-negative.

Multiplicative updates, EM's among them, never undo a change of sign. Zero is a fixed point of each
entry, even of one that should grow.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.reductions import sums_of
from jax_ngmres._trees.vector import Vector

_TINY = 1e-3  # of a leaf's mean
_CLEAR_GROWTH = 1e-5  # of an entry in one step: far above rounding, even in float32
_VISIBLE = 100  # times the largest residual


def signs_of(layout: Layout, x: Vector) -> Array:
    """For each leaf, whether it has no negative entry."""
    negatives = (vec.largest((jnp.minimum(leaf, 0),)) for leaf in layout.split(x))
    leaves = zip(negatives, layout.dtypes, strict=True)
    return jnp.stack([(negative == 0) & (dtype.kind != "c") for negative, dtype in leaves])


def reflected_and_lifted(
    layout: Layout, point: Point, residual_size: Array, z: Vector, positive: Array
) -> tuple[Vector, Vector]:
    """The trial `z`, turned back at zero; and a lift for `point`.

    The reflection keeps each leaf's sum, since a step may rely on it. The lift is for entries that
    grow by a clear share of themselves, yet are too tiny to show in a residual. It takes them to
    where they would show, and is zero for the others.
    """

    def of_leaf(x: Array, r: Array, z: Array, positive: Array) -> tuple[Array, Array]:
        bounded = jnp.maximum(z, jnp.minimum(-z, x))
        total, wanted, found = sums_of([x, z, bounded])
        mean, ratio = total / x.size, wanted / found
        # Not so near to zero that the entry underflows, and is lost for good.
        bounded = jnp.maximum(bounded, jnp.minimum(x, layout.eps**2 * mean))
        lifted = jnp.minimum(x / r * (_VISIBLE * residual_size), _TINY * mean)
        sprouts = positive & (r > _CLEAR_GROWTH * x) & (lifted > x)
        reflected = jnp.where(positive, jnp.where(ratio > 0.5, ratio, 1) * bounded, z)
        return reflected, jnp.where(sprouts, lifted - x, 0)

    leaves = map(of_leaf, *map(layout.split, (point.x, point.residual, z)), positive)
    reflected, lift = zip(*leaves, strict=True)
    return layout.join(reflected), layout.join(lift)


def still_grow(lift: Vector, lifted: Point) -> Array:
    """If so their growth was multiplicative, and the point before was no true fixed point."""
    return vec.dot(vec.each(jnp.sign, lift), lifted.residual) > 0
