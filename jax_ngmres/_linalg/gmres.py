"""GMRES, in the form of generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983).

Each step minimises the residual over the directions in a `Basis`. A preconditioner need not be
linear. A residual that stagnates repeats itself, so the last image then takes its place as the next
direction (Jiránek and Rozložník, Numer. Algorithms 53, 2010).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._linalg.basis import Basis, Plan
from jax_ngmres._linalg.krylov import Goal, Linear
from jax_ngmres._runtime.batches import most_of_any_lane
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_STAGNANT = 0.99  # of the residual's square, left by a step. Switching sooner spoils a restart
_NEW_ULPS = 16  # of an image: a smaller part outside the basis is only rounding


class Pace(NamedTuple):
    """The solve gives up unless every so many `steps` leave at most a `share` of the residual."""

    steps: int
    share: float


class _Iterate(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector  # the newest, which is not in the basis yet
    image: Vector
    share: Array  # of it, in x
    basis: Basis
    passes: Array
    steps: Array  # the passes that this lane of a `vmap` needed
    mark: Array  # the residual's square when the pace was last looked at
    stagnates: Array
    goes_on: Array


def gmres(
    matrix: Linear,
    b: Vector,
    goal: Goal,
    plan: Plan,
    inverse: Linear | None = None,
    pace: Pace | None = None,
) -> tuple[Vector, Array]:
    """For any matrix: an answer, and the steps taken. `inverse` preconditions from the right."""
    start = _begun(b, goal, plan)

    def step(old: _Iterate) -> _Iterate:
        seed = vec.select(old.stagnates, old.image, old.residual)
        p = seed if inverse is None else inverse(seed)
        return _stepped(matrix, old, p, start.mark, goal, plan, pace)

    end = driver().loop(lambda now: most_of_any_lane(now.goes_on), step, start)
    return end.x, end.steps


@stage
def _begun(b: Vector, goal: Goal, plan: Plan) -> _Iterate:
    square, zero, count = vec.dot(b, b), vec.zeros_like(b), jnp.int32(0)
    return _Iterate(
        x=zero,
        residual=b,
        direction=zero,
        image=zero,
        share=0 * square,
        basis=Basis.empty(b, plan),
        passes=count,
        steps=count,
        mark=square,
        stagnates=square < 0,
        goes_on=(square > 0) & (goal.products > 0),
    )


@stage
def _stepped(
    matrix: Linear, old: _Iterate, p: Vector, bb: Array, goal: Goal, plan: Plan, pace: Pace | None
) -> _Iterate:
    """Along `p`. `bb` is the square of the target."""
    basis, r = old.basis.extended(old.direction, old.image, old.share, plan), old.residual
    p, q, taken_out = basis.orthogonalised(p, matrix(p), plan)
    pairs = (p, p), (q, q), (q, r), (r, r), (old.x, old.x)
    pp, qq, qr, rr, xx = vec.sums(*(vec.multiply(*pair) for pair in pairs))
    # An image within its own rounding belongs to a null direction.
    rounding = goal.rounding**2 * pp + (_NEW_ULPS * vec.eps(r)) ** 2 * taken_out
    # `square` cancels after a step that leaves only rounding, which must not be followed.
    enough = goal.accuracy**2 * bb + goal.rounding**2 * xx
    moves = old.goes_on & (qq > rounding) & jnp.isfinite(qq) & (rr > enough)
    zero, per_norm = vec.zeros_like(r), qq**-0.5
    p, q = vec.select(moves, (vec.scale(per_norm, p), vec.scale(per_norm, q)), (zero, zero))
    share = jnp.where(moves, qr * per_norm, 0)

    square, passes, mark = rr - share**2, old.passes + 1, old.mark
    goes_on = moves & (passes < goal.products) & (square > enough)
    if pace is not None:
        is_due = passes % pace.steps == 0
        goes_on &= ~is_due | (square <= pace.share**2 * mark)
        mark = jnp.where(is_due, square, mark)
    return _Iterate(
        x=vec.add(old.x, vec.scale(share, p)),
        residual=vec.subtract(r, vec.scale(share, q)),
        direction=p,
        image=q,
        share=share,
        basis=basis,
        passes=passes,
        steps=old.steps + old.goes_on,
        mark=mark,
        stagnates=square > _STAGNANT * rr,
        goes_on=goes_on,
    )
