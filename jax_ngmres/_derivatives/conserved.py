"""The derivative of a fixed point that is not isolated, since the step conserves some sums.

A Markov chain is the usual case. The residual's Jacobian A is then singular, and the start says
which fixed point is reached: x − start = Au for some u. With that equation's derivative,

    dx = v + A⁺(−∂r − Av),  where v = d(start) + (∂A)u.

A⁺ is the group inverse, which a Krylov solve applies to any vector in the range of A (Meyer, SIAM
Review 17, 1975). If no u exists, what is conserved is no sum, and the usual checks decide.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._derivatives import linear
from jax_ngmres._linalg.krylov import MOST_PRODUCTS
from jax_ngmres._runtime.batches import most_of_any_lane
from jax_ngmres._runtime.loops import cond
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_ULPS = 16  # of its terms, by which rounding may change a product


def preimage(
    system: linear.System, x: Vector, residual: Vector, start: Vector, wanted: Array
) -> tuple[Array, Vector]:
    """Whether u exists, and u or zeros. It tries only a step that is linear or keeps its total."""
    x, start, eps = *lax.stop_gradient((x, start)), vec.eps(x)
    matrix = system.matrix
    system = system._replace(matrix=lambda v: lax.stop_gradient(matrix(v)))
    (total,), size = vec.sums(system.response), vec.norm(x)
    offset = vec.norm(vec.subtract(system.matrix(x), residual))
    rounding = _ULPS * eps * (size + vec.norm(system.response))
    is_suspect = wanted & (jnp.minimum(abs(total), offset) < rounding)
    is_suspect &= vec.norm(system.response) > 0  # or any change of the step would end the rest

    travel, budget = vec.subtract(x, start), jnp.where(is_suspect, jnp.int32(MOST_PRODUCTS), 0)
    u = linear.reached(system._replace(conserves=is_suspect), travel, budget)
    exists = is_suspect & (vec.norm(vec.subtract(travel, system.matrix(u))) <= eps**0.5 * size)
    return exists, vec.select(exists, u, vec.zeros_like(u))


def tangent(
    solve: Callable[[linear.System, Vector], Vector],
    system: linear.System,
    x: Vector,
    target: Vector,
    start_tangent: Vector,
    shift: Callable[[], Vector],
) -> Vector:
    """dx, where `target` is −∂r and `shift()` is (∂A)u."""
    holds, zeros = system.conserves, vec.zeros_like(x)
    assert holds is not None
    v = cond(most_of_any_lane(holds), shift, lambda: zeros)
    v = vec.select(holds, vec.add(v, start_tangent), zeros)
    # An answer that is not isolated depends on the start. Its NaN must then reach that too.
    link = 0 * vec.total(map(jnp.sum, start_tangent))
    target = vec.each(lambda b, moved: b - moved + link, target, system.matrix(v))
    return vec.scale(
        _only_once(holds, vec.total(map(jnp.sum, x))), vec.add(v, solve(system, target))
    )


@jax.custom_jvp
def _only_once(holds: Array, x: Array) -> Array:
    """1, whose derivative is NaN if `holds`. A second derivative would miss how A's range turns."""
    return jnp.ones_like(x)


@_only_once.defjvp
def _(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    holds, x = primals
    return _only_once(holds, x), jnp.where(holds, jnp.nan, jnp.zeros_like(x)) * tangents[1]
