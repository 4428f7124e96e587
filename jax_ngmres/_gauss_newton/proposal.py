"""Where a turn evaluates, by its phase."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.decisions import Phase
from jax_ngmres._gauss_newton.evidence import FEW, sizes_of
from jax_ngmres._gauss_newton.jacobian import Jacobian, Subproblem
from jax_ngmres._gauss_newton.recombination import recombined_step, recombines
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.state import Local, Memory, Solver
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.objective import Objective
from jax_ngmres._runtime.loops import once_if, rare_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_MOST_ACCELERATION = 0.75  # of the step, as Transtrum and Sethna advise
_HOPELESS_ACCELERATION = 2
_MOST_ROUNDS = 20  # of stopping entries at their bounds
_FAR, _NEAR = 32, -1 / 8  # times the undamped step


class Proposal(NamedTuple):
    phase: Array  # a recombination that would go uphill becomes a plain step
    x: Vector
    straight: Vector  # the move without its acceleration, which the linear model can judge
    length: Array  # of the trust-region step, as the radius measures it
    is_whole: Array
    is_hopeless: Array  # it curves so much that it is not tried, and the radius falls to suit
    direction: Vector
    curvature: Rows | None  # the residuals' second derivative along `direction`
    subproblem: Subproblem  # with what it has computed on the way


def propose(
    solver: Solver, objective: Objective, phase: Array, x: Vector, memory: Memory, local: Local
) -> Proposal:
    model, radius = local.model, memory.radius / local.model.size
    is_stepping = (phase >= Phase.STEP) & (phase <= Phase.FLOW)
    whole = subproblem = local.subproblem.within(model.jacobian, radius, is_stepping)
    step = subproblem.step
    if objective.box is not None:
        subproblem, step = _within_bounds(
            whole, model.jacobian, radius, x, objective.box, is_stepping
        )

    direction, doubts = step, local.evidence.doubts
    if objective.box is not None:  # on a face the curvature may be infinite, as that of √x is
        on_face = vec.each(lambda x, low, high: (x == low) | (x == high), x, *objective.box)
        direction = vec.without(on_face, step)
    if doubts is not None:
        ulps = vec.each(lambda x: FEW * solver.eps * x * vec.scrambled(x, 0), x)
        # Along the gradient, their effects cannot cancel in the residual that is largest.
        ulps = vec.each(lambda u, g: jnp.where(u * g < 0, -u, u), ulps, model.grad)
        direction = vec.select(phase == Phase.LEAVE, ulps, direction)
        if not solver.seeks_root:
            far = _shortened(whole.newton, x, memory.reach)
            direction = vec.select(phase == Phase.FAR, far, direction)
    if solver.source.flows:
        direction = vec.scale(phase != Phase.FLOW, direction)
    curvature = solver.residuals.curvature(objective.just_inside(x), direction)
    move, length, is_hopeless = _accelerated(step, local, subproblem, curvature)

    if memory.past is not None and recombines(subproblem):
        past = memory.past
        combined = once_if(
            phase == Phase.RECOMBINE, lambda _: (recombined_step(past, model, subproblem),), step
        )
        is_uphill = (phase == Phase.RECOMBINE) & ~(vec.dot(model.grad, combined) < 0)
        phase = jnp.where(is_uphill, jnp.int32(Phase.STEP), phase)
        move, step = vec.select(phase == Phase.STEP, (move, step), (combined, combined))

    other = vec.zeros_like(x)
    if doubts is not None:
        roundings = local.evidence.floor * vec.inverse_or_zero(local.evidence.error)
        longer = _FAR * jnp.clip(_FAR * roundings, 1, _FAR)  # so that it is clear of those too
        along = jnp.where(phase == Phase.FAR, longer, jnp.where(phase == Phase.NEAR, _NEAR, 0))
        away = vec.each(lambda x: solver.eps**0.5 * x * vec.scrambled(x, 0), x)
        cases = [
            (phase == Phase.SIMPLIFY, vec.subtract(doubts.simpler, x)),
            (phase == Phase.LEAVE, away),
        ]
        other = vec.first_of(cases, vec.scale(along, whole.newton))
    target = _reached(objective, x, vec.select(is_stepping, move, other))
    # An entry whose step is under its rounding stays where it is, and reduces nothing.
    step = vec.without(vec.each(jnp.equal, target, x), step)
    straight = vec.select(is_stepping, step, vec.subtract(target, x))
    is_whole = subproblem.is_whole | ((phase != Phase.STEP) & (phase != Phase.FLOW))
    return Proposal(
        phase, target, straight, length, is_whole, is_hopeless, direction, curvature, whole
    )


def _accelerated(
    step: Vector, local: Local, subproblem: Subproblem, curvature: Rows | None
) -> tuple[Vector, Array, Array]:
    """Geodesic acceleration (Transtrum and Sethna, 2012) cancels the residuals' curvature."""
    acceleration, model = vec.zeros_like(step), local.model
    if curvature is not None:
        acceleration = subproblem.step_for(model.jacobian, model.weighted(curvature))
    scaled = (vec.multiply(local.scaling, v) for v in (step, acceleration))
    first, second = vec.sums(*(vec.multiply(v, v) for v in scaled))
    length, ratio = jnp.sqrt(first), jnp.sqrt(second / first)
    is_hopeless = ratio > _HOPELESS_ACCELERATION
    length *= jnp.where(is_hopeless, jnp.maximum(_HOPELESS_ACCELERATION / ratio, 1e-3), 1)

    def bent(step: Array, acceleration: Array) -> Array:
        move = jnp.where(ratio <= _MOST_ACCELERATION, step + acceleration / 2, step)
        return jnp.where(is_hopeless, 0, move)

    return vec.each(bent, step, acceleration), length, is_hopeless


def _within_bounds(
    first: Subproblem, jacobian: Jacobian, radius: Array, x: Vector, box: Box, wanted: Array
) -> tuple[Subproblem, Vector]:
    """Entries that the step would take out of the box stop on its faces, and the rest make up."""
    room = Box(vec.subtract(box.lower, x), vec.subtract(box.upper, x))

    def crossing(step: Vector) -> Vector:
        return vec.each(lambda step, low, high: (step < low) | (step > high), step, *room)

    def stop_those(carry: tuple[Subproblem, Vector, Vector, Array]) -> tuple:
        _, step, free, count = carry
        free = vec.each(lambda free, crosses: free & ~crosses, free, crossing(step))
        fixed = vec.without(free, room.clip(step))
        rest = first.holding(jacobian, free, fixed).within(jacobian, radius, wanted)
        return rest, vec.add(fixed, rest.step), free, count + 1

    def goes_on(carry: tuple[Subproblem, Vector, Vector, Array]) -> Array:
        return wanted & vec.any_of(crossing(carry[1])) & (carry[3] < _MOST_ROUNDS)

    free = vec.each(lambda x: jnp.ones_like(x, bool), x)
    return rare_loop(goes_on, stop_those, (first, first.step, free, jnp.int32(0)))[:2]


def _shortened(step: Vector, x: Vector, reach: Vector) -> Vector:
    """To the size of x, so that a second derivative along it is finite."""
    tiny = jnp.finfo(x[0].dtype).tiny
    shares = vec.each(lambda step, size: step / (size + tiny), step, sizes_of(x, reach))
    return vec.scale(1 / jnp.maximum(vec.largest(shares), 1), step)


def _reached(objective: Objective, x: Vector, move: Vector) -> Vector:
    target = objective.reached(x, vec.each(lambda m: jnp.where(jnp.isfinite(m), m, 0), move))
    if objective.box is None:
        return target

    def on_faces(x: Array, move: Array, target: Array, low: Array, high: Array) -> Array:
        """x + (bound − x) may round to just inside."""
        return jnp.where(move <= low - x, low, jnp.where(move >= high - x, high, target))

    return vec.each(on_faces, x, move, target, *objective.box)
