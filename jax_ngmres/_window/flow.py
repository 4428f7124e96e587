"""Step II for an iteration: where it would be after many more steps, by a window's linear model.

Plain steps follow the flow x′ = r(x), a unit of time each. One implicit Euler step of length τ, the
pseudo-time step or *horizon*, moves by d = τ·r(x + d). We solve that within the span of the past
input moves. An endless horizon gives Anderson's method of type I (Fang and Saad, 2009). A finite
one, as in pseudo-transient continuation (Kelley and Keyes, 1998), leaves saddles as the iteration
does.

The window's `moves` are differences of outputs, and its `changes` Y of residuals. So the inputs
moved by S = moves − Y. Its `matrix` stacks SSᵀ and SYᵀ.

The ring fills from slot 0, and only the slots in use are read or factored. So a solve that ends
after ten steps pays for a window of ten, however much room there was.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._linalg import lu, ring
from jax_ngmres._runtime.batches import most_of_any_lane
from jax_ngmres._runtime.loops import plain_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.least_squares import Window

_CURVING = 0.01  # the model's relative error, for a pair as far away as the start is
_MOST_SOLVES, _SHORTENING, _LONGEST_SHORTENED = 6, 16, 1e6
_BLOCK = 13  # rows that are read together. A system of two blocks is not worth halving


class Pair(NamedTuple):
    move: Vector
    change: Vector
    scale: Array  # the largest entry of either, or 0 for a pair that is to be stored as zeros


def empty(like: Vector, capacity: int) -> Window:
    window = Window.empty(like, capacity)
    return window._replace(matrix=jnp.zeros((2, capacity, capacity), window.matrix.dtype))


def extended(
    window: Window, kept: Array, pair: Pair, direction: Vector, wanted: Array
) -> tuple[Window, Array]:
    """Its `kept` newest pairs and one more, if that is `wanted`. Also S times `direction`."""
    capacity = len(window.scales)
    head = jnp.where(kept == 0, 0, ring.following(window.head, capacity))
    head, size = vec.select(wanted, (head, jnp.minimum(kept + 1, capacity)), window[-2:])
    move, y = (
        vec.each(lambda x: jnp.where(pair.scale > 0, x / pair.scale, 0), v) for v in pair[:2]
    )
    is_new = wanted & (ring.ages(head, capacity) == 0)
    window = window._replace(
        moves=ring.write_if(wanted, window.moves, head, move),
        changes=ring.write_if(wanted, window.changes, head, y),
        scales=jnp.where(is_new, pair.scale, window.scales),
        head=head,
        size=size,
    )
    products = _products(window, vec.subtract(move, y), y, direction)
    s_dot_s, y_dot_s, s_dot_y, target = jnp.unstack(products, axis=1)
    slot = jnp.where(wanted, head, capacity)
    matrix = window.matrix.at[:, :, slot].set(jnp.stack([s_dot_s, s_dot_y]), mode="drop")
    matrix = matrix.at[:, slot].set(jnp.stack([s_dot_s, y_dot_s]), mode="drop")
    return window._replace(matrix=matrix), target


def target_of(window: Window, direction: Vector) -> Array:
    """S times `direction`, as `extended` would have given it."""
    return _products(window, direction, direction, direction)[:, -1]


def extrapolation(
    window: Window, target: Array, horizon: Array, travelled: Array, wanted: Array
) -> tuple[Array, Array]:
    """The weights of the moves for a residual r with Sr = `target`, and the horizon.

    Beyond the time in which a saddle repels, the implicit step turns round and heads for it. The
    move then opposes the residual, or the determinant is negative, and the horizon is cut.
    """
    capacity, (gram, cross) = len(window.scales), window.matrix
    squares, curvatures = vec.diagonal(gram), vec.diagonal(cross)
    live = (ring.ages(window.head, capacity) < window.size) & (squares > 0)
    distances = ring.sums_back_to(
        jnp.where(live, window.scales * jnp.sqrt(squares), 0), window.head
    )
    guard = float(jnp.finfo(target.dtype).eps) ** 0.8
    doubts = guard + jnp.fmin(_CURVING * distances / travelled, 1e3) ** 2
    target, orders = jnp.where(live, target, 0), _orders(capacity)
    which = most_of_any_lane(sum(_num_slots(window) * wanted > order for order in orders))

    def solve_leading(order: int, horizon: Array, unit: Array) -> tuple[Array, Array]:
        gram, cross = window.matrix[:, :order, :order]
        matrix = unit[:order, None] * (gram * (1 / horizon) - cross) * unit[:order]
        matrix += jnp.where(jnp.eye(order, dtype=bool), doubts[:order], 0)
        weights, is_positive = lu.solve(matrix, (unit * target)[:order])
        return jnp.pad(weights, (0, capacity - order)), is_positive

    def solve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solves_left, horizon, _ = carry
        unit = jnp.where(
            live, vec.inverse_or_zero(jnp.sqrt(abs(squares / horizon - curvatures))), 0
        )
        solvers = [functools.partial(solve_leading, order) for order in orders]
        weights, is_positive = lax.switch(which, solvers, horizon, unit)
        weights *= unit
        slope = vec.dot((weights,), (target,))
        follows = (slope >= 0) & is_positive
        shorter = jnp.maximum(jnp.minimum(horizon, _LONGEST_SHORTENED) / _SHORTENING, 1)
        return (
            jnp.where(follows, 0, solves_left - 1),
            jnp.where(follows, horizon, shorter),
            jnp.where(jnp.isfinite(slope), weights, 0),
        )

    start = jnp.int32(_MOST_SOLVES) * wanted, horizon, jnp.zeros_like(target)
    _, horizon, weights = plain_loop(lambda carry: carry[0] > 0, solve, start)
    return weights, horizon


def combination(window: Window, weights: Array) -> Vector:
    return ring.combine_leading(window.moves, weights, _num_slots(window), _BLOCK)


def _orders(capacity: int) -> list[int]:
    """Of the systems that are compiled, each half of the next."""
    return [capacity] if capacity <= 2 * _BLOCK else [*_orders((capacity + 1) // 2), capacity]


def _num_slots(window: Window) -> Array:
    """From slot 0, that hold all the pairs."""
    return jnp.where(window.size > window.head + 1, len(window.scales), window.head + 1)


def _products(window: Window, s: Vector, y: Vector, direction: Vector) -> Array:
    """The columns Ss, Ys, Sy and S·direction."""

    def of_block(moves: ring.Rows, changes: ring.Rows) -> Array:
        (ms, ys), (my, yy), (md, yd) = (
            (ring.products(moves, v), ring.products(changes, v)) for v in (s, y, direction)
        )
        return jnp.stack([ms - ys, ys, my - yy, md - yd], axis=1)

    return ring.map_leading(of_block, (window.moves, window.changes), _num_slots(window), _BLOCK)
