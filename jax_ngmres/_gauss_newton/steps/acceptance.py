"""Whether to accept a trial, and how far the next may go (Nocedal and Wright, Algorithm 4.1)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, Reply
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.stopping.evidence import has_vanished
from jax_ngmres._problem.rows import Rows, inner
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import chosen

POOR, GOOD = 0.25, 0.75  # of the predicted reduction, as they have it
MOST_GROWTH = 3  # of the radius, in a step (Nielsen, 1999)
_NOISE_DEVIATIONS = 4  # rounding goes beyond them once in 16,000 trials


class Reduction(NamedTuple):
    """Of the cost, by a trial."""

    actual: Array
    predicted: Array
    noise: Array  # of `actual`
    is_whole: Array  # the radius did not shorten the step
    is_felt: Array  # some residual changed
    is_smooth: Array  # the residuals' curvature explains how far the prediction missed
    square: Array  # ‖Jp‖²

    @property
    def is_blind(self) -> Array:
        """The cost cannot confirm so small a step."""
        return ~(self.is_felt & (self.predicted > self.noise))

    @property
    def is_too_short(self) -> Array:
        """To be felt, so that the radius has yet to grow."""
        return ~self.is_felt & ~self.is_whole & (self.predicted <= self.noise)

    @property
    def ratio(self) -> Array:
        """ρ, for an accepted step."""
        return chosen(self.is_blind, 1, self.actual / self.predicted)


def is_accepted(trial: Reduction) -> Array:
    """If it lowers the cost. Where the cost cannot tell, the model is believed."""
    is_believed = trial.is_blind & trial.is_whole & (trial.actual >= -trial.noise)
    return (trial.predicted > 0) & ((trial.actual > 0) | is_believed | trial.is_too_short)


def next_radius(radius: Array, length: Array, ratio: Array) -> Array:
    """After a step of that length. The `ratio` of a refused one is 0."""
    longer = MOST_GROWTH * length
    grown = chosen((ratio > GOOD) & (longer > radius), longer, radius)
    return chosen(ratio >= POOR, grown, length / chosen(ratio > 0, 2, 4))


def reduction_of(solver: Solver, local: Linearisation, reply: Reply, is_whole: Array) -> Reduction:
    """Summed over the residuals that changed, so that it keeps its digits."""
    model, rows = local.model, reply.at.rows
    r, is_changed = model.residual, vec.each(jnp.not_equal, rows, model.rows)

    def costs(rows: Rows) -> Rows:
        rows = vec.multiply(model.weights, rows) if solver.seeks_root else rows
        return solver.cost.of(rows, model.size)

    before, after = costs(model.rows), costs(rows)
    if solver.cost.axis is not None:  # an entry shares in its block's change
        is_changed = vec.each(lambda c, a, b: c | (a != b), is_changed, before, after)
    errors = vec.each(lambda c, r, u: 2 * solver.eps * c + abs(r) * u, before, r, model.rounding)
    per_row = (
        vec.subtract(before, after),
        vec.multiply(errors, errors),
        vec.each(jnp.ones_like, before),
    )
    actual, variance, count, slope, square, curved = vec.sums(
        *(vec.where(is_changed, v, vec.zeros_like(v)) for v in per_row),
        *(vec.each(inner, v, reply.change) for v in (r, reply.change)),
        vec.each(inner, r, reply.curvature or vec.zeros_like(r)),
    )
    # A recombined step ends near the minimum of a parabola that J does not know.
    predicted = jnp.where(reply.phase == Phase.RECOMBINE, -slope / 2, -slope - square / 2)
    deviation = jnp.where(count > 0, jnp.sqrt(variance), 2 * solver.eps * model.cost)
    # Residuals within their rounding may hide a long step, along which J is weak.
    hidden = jnp.where(has_vanished(model), local.evidence.floor**2, 0)
    return Reduction(
        actual=actual,
        predicted=predicted,
        noise=jnp.maximum(_NOISE_DEVIATIONS * deviation, hidden),
        is_whole=is_whole,
        is_felt=count > 0,
        is_smooth=2 * abs(curved) > abs(predicted - actual),
        square=square,
    )
