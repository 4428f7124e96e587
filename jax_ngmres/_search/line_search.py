"""A strong-Wolfe line search on vectors, in one `lax.while_loop`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import while_loop
from jax_ngmres._search.more_thuente import Interval, Sample, narrow
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_MAX_FUTILE_TRIALS = 3


class Search(NamedTuple):
    point: Point  # the accepted trial, else the lowest, else the start
    step: Array
    num_evals: Array
    slope: Array  # at the start

    @property
    def moved(self) -> Array:
        return self.step > 0


class _Plan(NamedTuple):
    interval: Interval
    futile: Array
    done: Array


def line_search(
    objective: Objective,
    start: Point,
    direction: Vector,
    *,
    c1: float,
    c2: float,
    max_evals: Array,
) -> Search:
    """Searches from step 1. Evaluates nothing unless `direction` descends.

    Where the loss changes by no more than its rounding error, the change is taken from the
    slopes instead, which stay accurate much longer.
    """
    dtype = start.value.dtype
    slope = vec.dot(start.grad, direction).astype(dtype)
    ceiling = jnp.maximum(objective.scales.first_value, start.value)

    def try_step(carry: tuple[Search, _Plan]) -> tuple[Search, _Plan]:
        search, plan = carry
        step = plan.interval.trial
        x = objective.layout.round(vec.add(start.x, vec.scale(step, direction)))
        trial = objective.evaluate(x)
        # A non-finite gradient entry makes this NaN even where the direction is zero.
        new_slope = vec.dot(trial.grad, direction).astype(dtype)
        admissible = jnp.isfinite(trial.value + new_slope) & (trial.value <= ceiling)

        def rise(cancelling: Array | bool) -> Array:
            measured, trapezoid = trial.value - start.value, step * (slope + new_slope) / 2
            blurred = jnp.abs(measured - trapezoid) <= objective.noise(start.value, cancelling)
            return jnp.where(blurred, trapezoid, measured)

        def wolfe(rise: Array, c2: float) -> Array:
            return admissible & (rise <= c1 * step * slope) & (jnp.abs(new_slope) <= -c2 * slope)

        def reconsider() -> tuple[Array, _Plan]:
            reach = objective.scales.relative(direction, start.x)
            sample = Sample(step, rise(step * reach <= 4 * objective.value_eps**0.5), new_slope)
            is_new = vec.differ(trial.x, search.point.x)
            accepted = wolfe(sample.rise, c2)
            # Short of acceptance, keep a trial that is lower by its value or by its slopes.
            lower = admissible & (trial.value < search.point.value)
            lower |= wolfe(sample.rise, 0.9) & (sample.rise < plan.interval.best.rise)
            # In a bracket that rounding blurs, further trials only sample noise.
            blurred = ~is_new | (plan.interval.width * reach <= 8 * objective.layout.eps)
            futile = plan.futile + (plan.interval.bracketed & blurred)
            interval = narrow(plan.interval, sample, c1 * slope)
            done = accepted | (futile >= _MAX_FUTILE_TRIALS) | (interval.trial == step)
            return is_new & (accepted | lower), _Plan(interval, futile, done)

        def accept() -> tuple[Array, _Plan]:
            return jnp.bool_(True), jax.tree.map(jnp.ones_like, plan)  # `done`; the rest is unused

        keep, new_plan = lax.cond(wolfe(rise(False), c2), accept, reconsider)
        point, kept_step = vec.select(keep, (trial, step), (search.point, search.step))
        return Search(point, kept_step, search.num_evals + 1, slope), new_plan

    def unfinished(carry: tuple[Search, _Plan]) -> Array:
        return ~carry[1].done & (carry[0].num_evals < max_evals)

    descends = (slope < 0) & jnp.isfinite(slope)
    plan = _Plan(Interval.start(slope, jnp.ones_like(slope)), jnp.int32(0), ~descends)
    search = Search(start, jnp.zeros_like(slope), jnp.int32(0), slope)
    return while_loop(unfinished, try_step, (search, plan))[0]
