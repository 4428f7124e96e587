"""Evaluations near a point where no step helps, which tell why. δ is the undamped step.

- `FAR`, many times δ away: does the cost curve upward, or else does J hold that far?
- `NEAR`, a fraction of δ backwards: if J fails here but held far away, the function is noisy.
- `LEAVE`, a little way off in every entry: rounding and noise are an excuse only if J holds across
  them, and the residuals grow on moving away. Beside a pole they shrink.
"""

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, Reply, Request, Verdict, end, go_on
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.stopping import rule
from jax_ngmres._gauss_newton.stopping.evidence import CLEAR, FEW, sizes_of
from jax_ngmres._gauss_newton.stopping.patience import Patience
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.rows import Rows, inner, squared_norms
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._solve.status import Status, Test
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_FAR, _NEAR = 32, -1 / 8  # times δ: well clear of noise that is as large as Jδ, and well within it
_LINEAR = 0.25  # the share of its predicted change by which a linear function may miss
_NOISY = 64  # times the miss on a short step, an error may still be noise
_SHOULD_GROW, _HAS_NOT = 64, 4  # times a residual: as J predicts it, and as it is found


@stage
def request(solver: Solver, local: Linearisation, reach: Vector, phase: Array) -> Request:
    x, at, newton = local.point.x, local.evidence, local.subproblem.newton
    irregular = vec.each(lambda x: x * vec.scrambled(x, 0), x)
    roundings = at.floor * vec.inverse_or_zero(at.error)
    far = _FAR * jnp.clip(_FAR * roundings, 1, _FAR)  # so that it is clear of those too
    move = vec.scale(jnp.where(phase == Phase.FAR, far, _NEAR), newton)
    # Along the gradient, the effects of a few ulps cannot cancel in the residual that is largest.
    ulps = vec.scale(FEW * solver.eps, irregular)
    ulps = vec.each(lambda u, g: jnp.where(u * g < 0, -u, u), ulps, local.model.grad)
    leave = vec.scale(solver.eps**0.5, irregular), ulps
    along = ulps if solver.seeks_root else _shortened(newton, sizes_of(x, reach))
    return Request(phase, *vec.select(phase == Phase.LEAVE, leave, (move, along)))


@stage
def verdict(
    solver: Solver, local: Linearisation, reach: Vector, patience: Patience, reply: Reply
) -> Verdict:
    model, at, phase = local.model, local.evidence, reply.phase
    after = model.weighted(reply.at.rows)
    missed = vec.subtract(vec.subtract(after, model.residual), reply.change)
    miss, predicted, reached = map(jnp.sqrt, squared_norms(missed, reply.change, after))
    is_linear = (miss <= _LINEAR * predicted + at.floor) & at.diagnosis.is_resolved
    is_noisy = at.error <= _NOISY * miss + at.floor
    if solver.seeks_root:
        grows = ~vec.any_of(vec.each(_stays_small, model.residual, reply.change, after))
    else:
        grows = ~_stays_small(jnp.sqrt(2 * model.cost), predicted, reached)
    is_curved = jnp.bool_(False)
    if reply.curvature is not None:
        grows &= at.diagnosis.has_fallen | _is_straight(model, reply.curvature)
        if not solver.seeks_root:
            is_curved = _is_curved(solver, local, reach, reply.curvature)

    excuse = jnp.where(at.is_within_rounding, Test.ROUNDING, Test.NOISE)
    cases = [
        ((phase == Phase.FAR) & is_curved, end(Status.CONVERGED, Test.CURVATURE)),
        ((phase == Phase.FAR) & is_linear, go_on(Phase.NEAR)),
        ((phase == Phase.NEAR) & is_noisy, go_on(Phase.LEAVE)),
        ((phase == Phase.LEAVE) & grows, end(Status.CONVERGED, excuse)),
    ]
    return vec.first_of(cases, otherwise=rule.failure(at, patience))


def _shortened(step: Vector, sizes: Vector) -> Vector:
    """To the size of x, so that a second derivative along it is finite."""
    tiny = jnp.finfo(step[0].dtype).tiny
    shares = vec.each(lambda step, size: step / (size + tiny), step, sizes)
    return vec.scale(1 / jnp.maximum(vec.largest(shares), 1), step)


def _stays_small(before: Array, change: Array, after: Array) -> Array:
    return (abs(change) > _SHOULD_GROW * abs(before)) & (abs(after) < _HAS_NOT * abs(before))


def _is_straight(model: LinearModel, curvature: Rows) -> Array:
    """Whether J holds across a few roundings of x, along which that is the `curvature`."""
    own, rounding = squared_norms(curvature, model.rounding)
    return CLEAR**2 * own <= FEW**2 * rounding


def _is_curved(solver: Solver, local: Linearisation, reach: Vector, curvature: Rows) -> Array:
    """Whether the residuals' own `curvature` along δ, which J leaves out, makes this a minimum.

    A bent valley has curvature too, but r meets it only as far as x is off the valley's floor.
    """
    model, sizes, slight = local.model, sizes_of(local.point.x, reach), solver.eps**0.25
    slopes = solver.objective.projected(local.point._replace(grad=model.grad)).grad
    slope = vec.dot(slopes, _shortened(local.subproblem.newton, sizes))
    own, square = vec.sums(*(vec.each(inner, v, curvature) for v in (model.residual, curvature)))
    offsets = vec.each(
        lambda g, size, norm: jnp.where(abs(g) * size <= slight * model.cost, 0, g / norm),
        *(slopes, sizes, model.column_norms),
    )
    quarter = local.evidence.scatter / 4
    is_on_floor = vec.largest(offsets) <= jnp.minimum(quarter, own / jnp.sqrt(square) / CLEAR)
    return is_on_floor & (abs(slope) < slight * own) & (slope**2 <= own * quarter**2)
