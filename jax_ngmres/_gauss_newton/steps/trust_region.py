"""The Levenberg-Marquardt step: the subproblem's, kept in bounds and bent along a valley."""

import operator
from typing import NamedTuple

from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, Request
from jax_ngmres._gauss_newton.solver import Solver
from jax_ngmres._gauss_newton.subproblems.interface import Subproblem
from jax_ngmres._jacobian.interface import Jacobian
from jax_ngmres._problem.box import Box
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import chosen, namespace
from jax_ngmres._trees.vector import Vector

_MOST_ACCELERATION = 0.75  # of the step, as Transtrum and Sethna advise
_HOPELESS_ACCELERATION = 2  # the second-order term is then as large as the first
_MOST_CUT = 1e-3  # of a hopeless step. An infinite curvature would leave a radius of 0
_MOST_ROUNDS = 20  # of stopping entries at their bounds, each at the price of a factorisation


class Plan(NamedTuple):
    """The step for one radius."""

    step: Vector
    subproblem: Subproblem  # of the entries that it has not stopped on a bound


class Stride(NamedTuple):
    length: Array  # as the radius measures it, in the user's units
    is_whole: Array
    is_hopeless: Array  # it curves so much that it is not tried, and the radius falls to suit


def planned(
    whole: Subproblem, jacobian: Jacobian, x: Vector, box: Box | None, radius: Array, wanted: Array
) -> tuple[Subproblem, Plan]:
    """`whole`, with what it has computed on the way; and the plan."""
    whole = whole.within(jacobian, radius, wanted)
    plan = Plan(whole.step, whole)
    if box is None:
        return whole, plan

    def stop_those(carry: tuple[Plan, _Round]) -> tuple[Plan, _Round]:
        """Entries that the step would take outside stop on their bounds, and the rest make up."""
        old = carry[1]
        rest = whole.holding(jacobian, old.free, old.fixed).within(jacobian, radius, wanted)
        plan = Plan(vec.add(old.fixed, rest.step), rest)
        return plan, _next_round(box, x, plan.step, old, wanted)

    start = plan, _next_round(box, x, plan.step, None, wanted)
    return whole, driver().loop(lambda carry: carry[1].is_due, stop_those, start)[0]


class _Round(NamedTuple):
    free: Vector
    fixed: Vector  # the move of the others
    number: Array
    is_due: Array


@stage
def _next_round(box: Box, x: Vector, step: Vector, old: _Round | None, wanted: Array) -> _Round:
    room = Box(vec.subtract(box.lower, x), vec.subtract(box.upper, x))
    crosses = vec.each(lambda step, low, high: (step < low) | (step > high), step, *room)
    free, count = vec.each(operator.invert, crosses), namespace(x[0]).int32(0)
    if old is not None:
        free, count = vec.each(operator.and_, free, old.free), old.number + 1
    is_due = wanted & vec.any_of(crosses) & (count < _MOST_ROUNDS)
    return _Round(free, fixed=vec.without(free, room.clip(step)), number=count, is_due=is_due)


@stage
def request(solver: Solver, x: Vector, step: Vector, phase: Array) -> Request:
    direction = vec.scale(phase != Phase.CONTINUE, step) if solver.is_square else step
    return Request(phase, step, off_faces(direction, x, solver.objective.box))


def off_faces(direction: Vector, x: Vector, box: Box | None) -> Vector:
    """On a bound the curvature may be infinite, as for √x."""
    if box is None:
        return direction
    return vec.without(vec.each(lambda x, low, high: (x == low) | (x == high), x, *box), direction)


def accelerated(
    plan: Plan, acceleration: Vector | None, scaling: Vector, size: Array | float
) -> tuple[Vector, Stride]:
    """The move, with geodesic acceleration to cancel the curvature (Transtrum and Sethna, 2012)."""
    acceleration, xp = acceleration or vec.zeros_like(plan.step), namespace(scaling[0])
    scaled = (vec.multiply(scaling, v) for v in (plan.step, acceleration))
    first, second = vec.sums(*(vec.multiply(v, v) for v in scaled))
    ratio = xp.sqrt(second / first)
    is_hopeless = ratio > _HOPELESS_ACCELERATION
    cut = chosen(is_hopeless, xp.maximum(_HOPELESS_ACCELERATION / ratio, _MOST_CUT), 1)

    def bent(step: Array, acceleration: Array) -> Array:
        move = xp.where(ratio <= _MOST_ACCELERATION, step + acceleration / 2, step)
        return xp.where(is_hopeless, 0, move)

    stride = Stride(xp.sqrt(first) * cut * size, plan.subproblem.is_whole, is_hopeless)
    return vec.each(bent, plan.step, acceleration), stride
