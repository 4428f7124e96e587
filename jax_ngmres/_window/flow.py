"""Step II for an iteration: where it would be after many more steps, by a window's linear model.

Plain steps follow the flow x′ = r(x), a unit of time each. One implicit Euler step of length τ, the
*horizon*, moves by d = τ·r(x + d). We solve that within the span of the past input moves. An
endless horizon gives Anderson's method of type I (Fang and Saad, 2009). A finite one, as in
pseudo-transient continuation (Kelley and Keyes, 1998), leaves saddles as the iteration does.

The window's `moves` are differences of outputs, and its `changes` Y of residuals. So the inputs
moved by S = moves − Y. Its `matrix` stacks SSᵀ and SYᵀ.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._runtime.loops import rare_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector, matmul
from jax_ngmres._window import lu, ring
from jax_ngmres._window.least_squares import Window

_CURVING = 0.01  # the model's relative error, for a pair as far away as the start is
_MOST_SOLVES, _SHORTENING, _LONGEST_SHORTENED = 6, 16, 1e6


def empty(like: Vector, capacity: int) -> Window:
    window = Window.empty(like, capacity)
    return window._replace(matrix=jnp.stack([window.matrix] * 2))


def extended(window: Window, move: Vector, change: Vector) -> Window:
    """With a new pair in place of the oldest. One that is not finite is stored as zeros."""
    window, scale = window.advance(), jnp.maximum(vec.largest(move), vec.largest(change))
    usable = vec.is_finite(vec.add(move, change)) & jnp.isfinite(1 / scale)
    move, y = (
        vec.select(usable, vec.scale(1 / scale, x), vec.zeros_like(x)) for x in (move, change)
    )
    window = window._replace(
        moves=ring.write(window.moves, window.head, move),
        changes=ring.write(window.changes, window.head, y),
        scales=window.scales.at[window.head].set(jnp.where(usable, scale, 0)),
    )
    s = vec.subtract(move, y)
    y_dot_s = ring.products(window.changes, s)
    s_dot_s = ring.products(window.moves, s) - y_dot_s
    newest = ring.ages(window.head, len(s_dot_s)) == 0
    gram = ring.with_cross(window.matrix[0], newest, s_dot_s, s_dot_s)
    cross = ring.with_cross(window.matrix[1], newest, y_dot_s, _s_dot(window, y))
    return window._replace(matrix=jnp.stack([gram, cross]))


def extrapolation(
    window: Window, residual: Vector, horizon: Array, travelled: Array, wanted: Array
) -> tuple[Vector, Array]:
    """The move from the step's output, and the horizon, which is cut until the flow is followed.

    Beyond the time in which a saddle repels, the implicit step turns round and heads for it. The
    move then opposes the residual, or the determinant is negative.
    """
    capacity, dtype = len(window.scales), window.scales.dtype
    ages, (gram, cross) = ring.ages(window.head, capacity), window.matrix
    live = (ages < window.size) & (jnp.diagonal(gram) > 0)
    lengths = jnp.where(live, window.scales * jnp.sqrt(jnp.diagonal(gram)), 0)
    distances = matmul((ages[None, :] <= ages[:, None]).astype(dtype), lengths)
    guard = float(jnp.finfo(dtype).eps) ** 0.8
    doubts = jnp.diag(guard + jnp.fmin(_CURVING * distances / travelled, 1e3) ** 2)
    size = vec.largest(residual)
    target = jnp.where(live, _s_dot(window, vec.scale(1 / size, residual)), 0)

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solves_left, horizon, _ = carry
        matrix = gram / horizon - cross
        unit = jnp.where(live, vec.inverse_or_zero(jnp.sqrt(abs(jnp.diagonal(matrix)))), 0)
        weights, is_positive = lu.solve(
            unit[:, None] * matrix * unit[None, :] + doubts, unit * target
        )
        weights *= unit
        follows = (matmul(weights, target) >= 0) & is_positive
        shorter = jnp.maximum(jnp.minimum(horizon, _LONGEST_SHORTENED) / _SHORTENING, 1)
        return (
            jnp.where(follows, 0, solves_left - 1),
            jnp.where(follows, horizon, shorter),
            jnp.where(jnp.isfinite(weights).all(), weights, 0),
        )

    start = jnp.int32(_MOST_SOLVES) * wanted, horizon, jnp.zeros_like(target)
    _, horizon, weights = rare_loop(lambda carry: carry[0] > 0, solve, start)
    return ring.combine(window.moves, size * weights), horizon


def _s_dot(window: Window, x: Vector) -> Array:
    return ring.products(window.moves, x) - ring.products(window.changes, x)
