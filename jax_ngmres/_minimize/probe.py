"""Tells a gradient that is as good as zero from one at which a method merely got stuck.

The yardstick is how much the gradient changes when the point is nudged. That depends on
neither the loss's units, nor a constant added to it, nor the start.
"""

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._solve.state import Records
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

NUM_PROBES = 3


def negligible_move(objective: Objective) -> float:
    """The relative change of a parameter that the default tolerance ignores."""
    return max(2 * objective.layout.eps, 1e-10)


def is_stationary(
    objective: Objective, point: Point, records: Records, wanted: Array, at_rest: Array
) -> Array:
    """Costs `NUM_PROBES` evaluations if `wanted`; otherwise costs nothing and is false.

    The test is more lenient for a method that is `at_rest` and can do no better, and grows
    so for one that has long been gaining little.
    """
    return once_if(wanted, lambda _: _decide(objective, point, records, at_rest), jnp.bool_(False))


def _decide(objective: Objective, point: Point, records: Records, at_rest: Array) -> Array:
    eps, nudge = objective.layout.eps, objective.layout.eps ** (1 / 3)
    # A start of zero that is the answer already has shown no scale at all.
    first = records.scales.first_value
    scaleless = (records.first_size == 0) & (first - point.value <= objective.noise(first))
    floor = records.scales.floor + scaleless
    response = vec.scale(1 / nudge, _response(objective, point, nudge, floor))

    # Entry by entry: the relative change of the point that would account for the gradient.
    least = 0.1 * eps * vec.largest(response) + jnp.finfo(objective.layout.dtype).tiny
    explained = vec.each(lambda g, r: jnp.abs(g) / (r + least), point.grad, response)
    error = vec.norm(explained) / objective.layout.size**0.5
    error = jnp.maximum(error, point.error / (vec.largest(response) + least))
    waited = records.level_for / 3 + records.attempts / 6
    limit = jnp.where(at_rest, 100, jnp.minimum(waited, 100))
    limit *= negligible_move(objective)
    small = (
        (error <= jnp.minimum(limit, 0.1 * nudge))
        & vec.is_finite(response)
        & vec.is_finite(explained)
    )

    # On the floor of a narrow valley the steep walls make any slope look small. There the
    # slope is of the order of the loss itself, so we ask for rounding level and a mild start.
    slope = vec.largest(vec.multiply(point.grad, point.x)) + floor * point.error
    sloping = (slope > 0.03 * jnp.abs(point.value)) & (slope < 1e3 * jnp.abs(point.value))
    rounded = (error <= negligible_move(objective)) & (
        records.greatest_error <= 100 * vec.largest(response)
    )
    return small & (~sloping | rounded)


def _response(objective: Objective, point: Point, nudge: float, floor: Array) -> Vector:
    """The largest change of each gradient entry over the probes that stay finite."""

    def probe(index: Array, response: Vector) -> Vector:
        def nudged(x: Array) -> Array:
            factor = nudge * _pattern(x, index)
            # Spelt so that XLA finds nothing of parameter size to keep across the probes.
            return x + jnp.sign(factor) * (jnp.abs(factor * x) + jnp.abs(factor) * floor)

        trial = objective.evaluate(objective.layout.round(vec.each(nudged, point.x)))
        changes = vec.each(lambda a, b: jnp.abs(a - b), trial.grad, point.grad)
        return vec.select(trial.finite, vec.each(jnp.maximum, response, changes), response)

    return lax.fori_loop(0, NUM_PROBES, probe, vec.zeros_like(point.grad))


def _pattern(like: Array, index: Array) -> Array:
    """Irregular factors of size 0.5 to 1. The first two probes go opposite ways."""
    last = (index == NUM_PROBES - 1).astype(jnp.uint32)
    position = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
    bits = (position + 1 + (last * position >> 1) * 7919) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    flip = jnp.where(last, position, index.astype(jnp.uint32))
    sign = 1 - 2 * (((bits >> 31) + flip) & 1).astype(like.dtype)
    return sign * (0.5 + ((bits >> 8) & 255).astype(like.dtype) / 510)
