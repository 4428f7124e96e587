"""Compares what a turn has evaluated with what the linear model predicted."""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.decisions import Phase, Reduction
from jax_ngmres._gauss_newton.evidence import has_vanished, is_curved, is_straight, sizes_of
from jax_ngmres._gauss_newton.proposal import Proposal
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.state import Local, Solver
from jax_ngmres._gauss_newton.stopping import Probed
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_NOISE_ULPS = 4
_LINEAR = 0.25  # the share of its predicted change by which a linear function may miss
_NOISY = 64  # times the miss on a short step, an error may still be noise


def reduction_of(
    solver: Solver, local: Local, proposal: Proposal, rows: Rows, change: Rows
) -> Reduction:
    """Summed over the residuals that changed, so that it keeps its digits. `change` is Jp."""
    model = local.model
    r, is_changed = model.residual, vec.each(jnp.not_equal, rows, model.rows)

    def costs(rows: Rows) -> Rows:
        rows = vec.multiply(model.weights, rows) if solver.seeks_root else rows
        return tuple(solver.cost.of(part, model.size) for part in rows)

    before = costs(model.rows)
    errors = vec.each(lambda c, r, u: 2 * solver.eps * c + abs(r) * u, before, r, model.rounding)
    per_row = (
        vec.subtract(before, costs(rows)),
        vec.multiply(errors, errors),
        vec.each(jnp.ones_like, before),
    )
    bend = vec.zeros_like(r) if proposal.curvature is None else model.weighted(proposal.curvature)
    actual, variance, count, slope, square, curved = vec.sums(
        *(vec.where(is_changed, v, vec.zeros_like(v)) for v in per_row),
        *(vec.each(algebra.inner, v, change) for v in (r, change)),
        vec.each(algebra.inner, r, bend),
    )
    # A recombined step ends near the minimum of a parabola that J does not know.
    predicted = jnp.where(proposal.phase == Phase.RECOMBINE, -slope / 2, -slope - square / 2)
    noise = _NOISE_ULPS * jnp.where(count > 0, jnp.sqrt(variance), 2 * solver.eps * model.cost)
    # Residuals within their rounding may hide a long step, along which J is weak.
    noise = jnp.where(has_vanished(model), jnp.maximum(noise, local.evidence.floor**2), noise)
    is_smooth = 2 * abs(curved) > abs(predicted - actual)
    return Reduction(actual, predicted, noise, proposal.is_whole, count > 0, is_smooth)


def is_simpler(local: Local, rows: Rows, trial: Reduction) -> Array:
    """Whether the part that was left out was needless. Zeros must cancel some residual exactly."""
    assert local.evidence.doubts is not None
    cancels = vec.any_of(vec.each(lambda new, old: (new == 0) & (old != 0), rows, local.model.rows))
    drops = local.evidence.doubts.drops_null_part
    slack = trial.noise + drops * 8 * local.evidence.floor**2  # that part is known only so well
    return (trial.actual >= -slack) & (cancels | drops)


def probed(
    solver: Solver,
    objective: Objective,
    point: Point,
    reach: Vector,
    local: Local,
    proposal: Proposal,
    rows: Rows,
    change: Rows,
) -> Probed:
    model, at = local.model, local.evidence
    before, after = model.residual, model.weighted(rows)
    missed = vec.subtract(vec.subtract(after, before), change)
    miss, predicted, reached = map(jnp.sqrt, algebra.squares(missed, change, after))

    def stays_small(before: Array, change: Array, after: Array) -> Array:
        """Where J says that it should grow. Beside a pole it shrinks."""
        return (abs(change) > 64 * abs(before)) & (abs(after) < 4 * abs(before))

    curves = jnp.bool_(False)
    if solver.seeks_root:
        shrinks = vec.any_of(vec.each(stays_small, before, change, after))
    else:
        shrinks = stays_small(jnp.sqrt(2 * model.cost), predicted, reached)
        if proposal.curvature is not None:
            slopes = objective.projected(point._replace(grad=model.grad)).grad
            along = proposal.direction, sizes_of(point.x, reach), slopes
            curves = is_curved(*along, model, proposal.curvature, at.scatter, solver.eps)
    is_linear, is_noisy = (
        miss <= _LINEAR * predicted + at.floor,
        at.error <= _NOISY * miss + at.floor,
    )
    grows = ~shrinks
    if proposal.curvature is not None and at.doubts is not None:
        grows &= at.doubts.has_fallen | is_straight(model, proposal.curvature)
    return Probed(curves, is_linear, is_noisy, grows)
