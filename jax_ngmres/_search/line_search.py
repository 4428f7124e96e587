"""A strong-Wolfe line search on vectors, in one `lax.while_loop`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import cond, while_loop
from jax_ngmres._search.chord import Chord, Pair
from jax_ngmres._search.more_thuente import Interval, Sample, narrow
from jax_ngmres._search.noise import noise_in, remembered, short_step
from jax_ngmres._search.path import path_from
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_MAX_FUTILE_TRIALS = 3


class Search(NamedTuple):
    point: Point  # the accepted trial, else the lowest, else the start
    step: Array
    num_evals: Array
    slope: Array  # at the start
    noise: Any = 0.0  # of the loss, as last measured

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

    The loss's change is predicted from the slopes by the trapezoid rule, which stays accurate
    long after the values have stopped telling. Where the two differ by noise, the slopes count.
    """
    path = path_from(objective, start, direction)
    slope = path.slope
    ceiling = jnp.maximum(objective.scales.first_value, start.value)

    def try_step(carry: tuple[Search, _Plan]) -> tuple[Search, _Plan]:
        search, plan = carry
        step = plan.interval.trial
        trial = objective.evaluate(objective.layout.round(path.at(step)))
        if objective.box is not None:  # a bound can land a trial right on a plateau
            chord = Chord.of(
                objective, start, trial, Pair.between(objective, start, trial), direction
            )
            is_flat = chord.ends_on_plateau(objective, start, trial.value - start.value)
            trial = trial._replace(value=jnp.where(is_flat, jnp.inf, trial.value))
        slopes = path.slopes(step, trial)
        admissible = jnp.isfinite(trial.value + slopes.onward) & (trial.value <= ceiling)

        measured, trapezoid = trial.value - start.value, step * (slopes.first + slopes.last) / 2
        misfit = jnp.abs(measured - trapezoid)
        blurred = misfit <= jnp.maximum(search.noise, objective.noise(start.value))

        def wolfe(rise: Array, c2: float) -> Array:
            return admissible & (rise <= c1 * step * slopes.promised) & path.is_flat(slopes, c2)

        def reconsider() -> tuple[Array, Array, _Plan]:
            reach = objective.projected(start).share_of(path.direction, start.x)
            is_short = step * reach <= short_step(objective)
            ends = step * slopes.first, step * slopes.last
            seen = noise_in(objective, measured, *ends, objective.extent(start.value), is_short)
            sample = Sample(
                step, jnp.where(blurred | (seen > 0), trapezoid, measured), slopes.onward
            )
            is_new = vec.differ(trial.x, search.point.x)
            accepted = wolfe(sample.rise, c2)
            # Short of acceptance, keep a trial that is lower by its value or by its slopes.
            lower = admissible & (trial.value < search.point.value)
            lower |= wolfe(sample.rise, 0.9) & (sample.rise < plan.interval.best.rise)
            # In a bracket that spans only rounding error, further trials only sample noise.
            narrow_enough = ~is_new | (plan.interval.width * reach <= 8 * objective.layout.eps)
            futile = plan.futile + (plan.interval.bracketed & narrow_enough)
            interval = narrow(plan.interval, sample, c1 * slope)
            interval = interval._replace(trial=path.next_step(plan.interval, interval, slopes))
            done = accepted | (futile >= _MAX_FUTILE_TRIALS) | (interval.trial == step)
            return is_new & (accepted | lower), seen, _Plan(interval, futile, done)

        def accept() -> tuple[Array, Array, _Plan]:
            done = jax.tree.map(jnp.ones_like, plan)  # its other fields are unused
            return jnp.bool_(True), jnp.zeros_like(misfit), done

        acceptable = wolfe(jnp.where(blurred, trapezoid, measured), c2)
        keep, seen, new_plan = cond(acceptable, accept, reconsider)
        point, kept_step = vec.select(keep, (trial, step), (search.point, search.step))
        noise = remembered(
            search.noise, jnp.where(blurred, misfit, seen), point.value - start.value
        )
        return Search(point, kept_step, search.num_evals + 1, slope, noise), new_plan

    def unfinished(carry: tuple[Search, _Plan]) -> Array:
        return ~carry[1].done & (carry[0].num_evals < max_evals)

    noise = jnp.zeros_like(slope) if objective.measured_noise is None else objective.measured_noise
    descends = (slope < 0) & jnp.isfinite(slope)
    plan = _Plan(Interval.start(slope, path.first_step()), jnp.int32(0), ~descends)
    search = Search(start, jnp.zeros_like(slope), jnp.int32(0), slope, noise)
    return while_loop(unfinished, try_step, (search, plan))[0]
