"""Measures a point for the stopping rule. δ is the undamped step, and s² = ‖r‖² / (m − n)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.jacobian import NullSpace, Subproblem
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

FEW = 4  # roundings
_CLEAR = 10  # times another, a quantity stands clear of it
_UNLIKELY = 16  # a χ² with one degree of freedom is above this once in 16,000 draws


class Doubts(NamedTuple):
    """What only the default rule needs."""

    is_settled: Array  # no step could change more than the last digits
    is_pinned: Array  # δ is under √eps of x
    has_fallen: Array  # what is left, and its rounding, are under √eps of the first residuals
    is_blind: Array  # J misses a direction that matters, or all of them
    has_escaped: Array
    simpler: Vector  # x without a part that seems needless
    has_simpler: Array
    drops_null_part: Array  # that is the part, rather than entries that tend to zero

    @property
    def is_resolved(self) -> Array:
        """Whether rounding and noise are small enough to be an excuse."""
        return self.is_pinned | self.has_fallen


class Evidence(NamedTuple):
    error: Array  # what must be explained: ‖r‖ for a root, and ‖Jδ‖ for a fit
    floor: Array  # the most that rounding the terms could make of it
    scatter: Array  # s
    is_within_errors: Array  # ‖Jδ‖ ≤ s/4
    is_within_rounding: Array
    has_full_rank: Array
    doubts: Doubts | None


class Place(NamedTuple):
    """The point, and the way that led to it."""

    x: Vector
    free: Vector
    reach: Vector
    highest_rank: Array
    first_value: Array
    restarts: Array
    has_moved: Array  # just now
    is_confirmed: Array  # by a Newton step so short that it left only noise


def sizes_of(x: Vector, reach: Vector) -> Vector:
    """An entry that tends to zero has no size of its own."""
    return vec.each(lambda x, reach: abs(x) + jnp.minimum(reach, 1), x, reach)


def measured(
    at: Place,
    model: LinearModel,
    subproblem: Subproblem,
    null: NullSpace,
    seeks_root: bool,
    is_default: bool,
    eps: float,
) -> Evidence:
    r, rounding, step = model.residual, vec.scale(FEW, model.rounding), subproblem.newton
    # An outlier counts by its pull, which a robust loss has limited.
    pulls = r if seeks_root else vec.multiply(model.weights, r)
    spread, floor = map(jnp.sqrt, algebra.squares(pulls, rounding))
    scatter = spread / jnp.sqrt(jnp.maximum(algebra.count(r) - null.rank, 1).astype(spread.dtype))
    is_zero = has_vanished(model)
    if seeks_root:
        error, is_within_errors, is_within_rounding = spread, jnp.bool_(False), is_zero
    else:
        error = jnp.sqrt(2 * subproblem.reduction)
        is_level = _is_level(at, model, eps) if is_default else True
        is_within_errors, is_within_rounding = error <= scatter / 4, (error <= floor) & is_level
    found = Evidence(
        error, floor, scatter, is_within_errors, is_within_rounding, null.is_empty, None
    )
    if not is_default:
        return found

    length, size = (vec.norm(vec.multiply(model.column_norms, v)) for v in (step, at.x))
    is_pinned, cancels = (length <= eps**0.5 * size) & null.is_known, _cancels(at.x, model, eps)
    has_fallen = _has_fallen(jnp.maximum(error, floor), model, at.first_value, eps) & ~cancels
    agrees = _newton_agrees(at, model, step, eps)
    if seeks_root:
        is_settled, hides = is_zero & (is_pinned | has_fallen) & agrees, jnp.bool_(False)
    else:
        sizes = sizes_of(at.x, at.reach)
        is_each_pinned = vec.all_of(vec.each(lambda d, x: abs(d) <= eps**0.5 * x, step, sizes))
        is_pinned &= ~cancels & (is_zero | is_each_pinned)
        is_still = vec.all_of(vec.each(lambda d, x: abs(d) <= 2 * eps * abs(x), step, at.x))
        is_orthogonal = (error <= eps ** (2 / 3) * spread) & is_level  # Bates and Watts, 1981
        is_settled = is_still | is_orthogonal | (is_zero & has_fallen & agrees)
        hides = (null.hidden > floor**2) & _is_beyond_chance(null, model, vec.size(at.x))
        hides |= ~null.is_known & ~(is_zero & has_fallen)
    effects = vec.each(lambda n, x: n * jnp.maximum(abs(x), 1), model.column_norms, at.x)
    is_flat = (vec.largest(effects) <= eps**2) & (model.cost > 0)

    # Nothing else ends the approach to an answer of exactly zero, whose rounding shrinks with it.
    tends_to_zero = vec.each(
        lambda x, d, reach: (abs(x) <= eps**0.5 * reach) & (abs(x + d) < 0.9 * abs(x)),
        *(at.x, step, at.reach),
    )
    drops_null_part = at.restarts & cancels & ~null.is_empty & (not seeks_root)
    doubts = Doubts(
        is_settled,
        is_pinned,
        has_fallen,
        is_blind=is_flat | hides | model.underflows,
        has_escaped=_has_escaped(at, model, null) & ~((spread <= floor) & has_fallen),
        simpler=vec.select(
            drops_null_part, vec.subtract(at.x, null.part), vec.without(tends_to_zero, at.x)
        ),
        has_simpler=drops_null_part | (vec.any_of(tends_to_zero) & ~is_settled & ~is_within_errors),
        drops_null_part=drops_null_part,
    )
    return found._replace(doubts=doubts)


def _newton_agrees(at: Place, model: LinearModel, step: Vector, eps: float) -> Array:
    """That residuals within their rounding are zero. A warm start's may be so far from the root.

    So the start must be the nearest point there is, or a time stepper would never move.
    """
    is_nearest = vec.all_of(vec.each(lambda x, d: x + d == x, at.x, step))
    length, size = vec.largests(*(vec.multiply(model.column_norms, v) for v in (step, at.x)))
    return is_nearest | at.is_confirmed | (at.has_moved & (length <= FEW * eps * size))


def is_plainly_zero(x: Vector, model: LinearModel, first_value: Array, eps: float) -> Array:
    """Whether r is within its rounding, and that so small that no step need confirm it."""
    floor = FEW * jnp.sqrt(algebra.squares(model.rounding)[0])
    has_fallen = _has_fallen(floor, model, first_value, eps) & ~_cancels(x, model, eps)
    return has_vanished(model) & has_fallen


def has_vanished(model: LinearModel) -> Array:
    return vec.all_of(vec.each(lambda r, u: abs(r) <= FEW * u, model.residual, model.rounding))


def _has_fallen(error: Array, model: LinearModel, first_value: Array, eps: float) -> Array:
    return error * model.size <= jnp.sqrt(2 * eps * first_value)


def _cancels(x: Vector, model: LinearModel, eps: float) -> Array:
    """Whether the terms of Jx cancel in half of their digits."""
    effect, rounding = algebra.squares(model.jacobian.times(x), model.rounding)
    return rounding > eps * effect


def _is_level(at: Place, model: LinearModel, eps: float) -> Array:
    """Whether the gradient's terms cancel in every entry, however small that entry's effect."""
    slack = vec.each(lambda r, u: eps ** (2 / 3) * abs(r) + FEW * u, model.residual, model.rounding)
    limits = model.jacobian.absolute_transposed_times(slack)
    return vec.all_of(
        vec.each(lambda f, g, most: ~f | (abs(g) <= most), at.free, model.grad, limits)
    )


def _is_beyond_chance(null: NullSpace, model: LinearModel, num_unknowns: int) -> Array:
    """A likelihood-ratio test. The image of a truly redundant direction is mere rounding.

    A few large residuals among many small ones count as few.
    """
    r = model.residual
    (fourths,) = algebra.squares(vec.each(algebra.inner, r, r))
    count = jnp.minimum(algebra.count(r), 3 * (2 * model.cost) ** 2 / fourths)
    evidence = -(count - num_unknowns) * jnp.log1p(-jnp.minimum(null.hidden / (2 * model.cost), 1))
    return evidence > _UNLIKELY + 2 * (num_unknowns - null.rank)


def _has_escaped(at: Place, model: LinearModel, null: NullSpace) -> Array:
    """Whether x has run off along a valley, until J lost that direction in rounding.

    No slope shows there, yet it is no minimum. Some entry then owes nearly all its size to the lost
    direction, and others cancel its effect. Redundant parameters lose no rank that they ever had.
    """
    is_idle = vec.each(lambda free, norm: ~free | (norm == 0), at.free, model.column_norms)
    is_cancelled = vec.each(lambda x, part: _CLEAR * abs(x - part) < abs(x), at.x, null.part)
    return vec.any_of(is_cancelled) & (
        at.highest_rank - null.rank > vec.total(map(jnp.sum, is_idle))
    )


def is_straight(model: LinearModel, curvature: Rows) -> Array:
    """Whether J holds across a few roundings of x, along which that is the `curvature`."""
    own, rounding = algebra.squares(model.weighted(curvature), model.rounding)
    return _CLEAR**2 * own <= FEW**2 * rounding


def is_curved(
    direction: Vector,
    sizes: Vector,
    slopes: Vector,
    model: LinearModel,
    curvature: Rows,
    scatter: Array,
    eps: float,
) -> Array:
    """Whether the residuals' own `curvature` along δ, which J leaves out, makes this a minimum.

    A bent valley has curvature too, but r meets it only as far as x is off the valley's floor.
    """
    curvature = model.weighted(curvature)
    own, square = vec.sums(
        *(vec.each(algebra.inner, v, curvature) for v in (model.residual, curvature))
    )
    slope, gentle = vec.dot(slopes, direction), eps**0.25 * model.cost
    offsets = vec.each(
        lambda g, size, norm: jnp.where(abs(g) * size <= gentle, 0, g / norm),
        *(slopes, sizes, model.column_norms),
    )
    is_on_floor = vec.largest(offsets) <= jnp.minimum(scatter / 4, own / jnp.sqrt(square) / _CLEAR)
    return is_on_floor & (abs(slope) < eps**0.25 * own) & (slope**2 <= own * (scatter / 4) ** 2)
