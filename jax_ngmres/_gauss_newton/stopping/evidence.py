"""Measures a point for the stopping rule. δ is the undamped step, and s² = ‖r‖² / (m − n)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.subproblems.interface import NullSpace, Statement, Subproblem
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.rows import inner, num_entries, squared_norms
from jax_ngmres._solve.state import Records
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import namespace
from jax_ngmres._trees.vector import Vector

FEW = 4  # roundings, as a short formula makes
CLEAR = 10  # times another, a quantity stands clear of it
_UNLIKELY = 16  # a χ² with one degree of freedom is above this once in 16,000 draws
EIGHT_DIGITS = 2.0**-26  # a step of a smaller share of r cannot change the cost in float64
_FLATTER = 1e-3  # of its greatest: a gradient so small is lost in rounding rather than stuck


class Diagnosis(NamedTuple):
    """What only the default rule needs."""

    is_settled: Array  # no step could change more than the last digits
    is_pinned: Array  # δ is under √eps of x
    has_fallen: Array  # what is left, and its rounding, are under √eps of the first residuals
    cancels: Array  # the terms of Jx do, in half of their digits
    is_blind: Array  # J misses a direction that matters, or all of them
    has_escaped: Array

    @property
    def is_resolved(self) -> Array:
        """Whether rounding and noise are small enough to be an excuse."""
        return self.is_pinned | self.has_fallen


class Evidence(NamedTuple):
    error: Array  # what must be explained: ‖r‖ for a root, and ‖Jδ‖ for a fit
    floor: Array  # the most that rounding the terms could make of it
    norm: Array  # ‖r‖
    scatter: Array  # s
    is_within_errors: Array  # ‖Jδ‖ ≤ s/4
    is_within_rounding: Array
    has_full_rank: Array
    is_flatter: Array  # a fit's gradient has all but gone
    is_swamped: Array  # rounding δ would undo its gain
    diagnosis: Any = None

    def settled_if(self, condition: Array) -> "Evidence":
        seen = self.diagnosis
        return self._replace(diagnosis=seen._replace(is_settled=seen.is_settled | condition))


class Path(NamedTuple):
    """The way that led to the point."""

    reach: Vector  # the largest size that each entry has had
    highest_rank: Array
    records: Records
    has_moved: Array  # just now
    is_confirmed: Array  # by a Newton step so short that it left only noise


def sizes_of(x: Vector, reach: Vector) -> Vector:
    """An entry that tends to zero has no size of its own."""
    return vec.each(lambda x, reach: abs(x) + namespace(x).minimum(reach, 1), x, reach)


def measured(
    statement: Statement,
    subproblem: Subproblem,
    x: Vector,
    path: Path,
    seeks_root: bool,
    is_default: bool,
    eps: float,
) -> Evidence:
    model, null, records = statement.model, subproblem.null_space(x), path.records
    # An outlier counts by its pull, which a robust loss has limited.
    pulls = model.residual if seeks_root else vec.multiply(model.weights, model.residual)
    norm, floor = map(jnp.sqrt, squared_norms(pulls, vec.scale(FEW, model.rounding)))
    scatter = norm / jnp.sqrt(jnp.maximum(num_entries(pulls) - null.rank, 1).astype(norm.dtype))
    error = norm if seeks_root else jnp.sqrt(2 * subproblem.reduction)
    # A large fit's steps are costly, and its normal equations have fewer digits.
    cosine = max(eps ** (2 / 3), EIGHT_DIGITS * (statement.hint is not None))
    is_level = _is_level(statement, cosine) if is_default and not seeks_root else True
    is_flatter = records.least_error < _FLATTER * records.greatest_error
    found = Evidence(
        error=error,
        floor=floor,
        norm=norm,
        scatter=scatter,
        is_within_errors=(error <= scatter / 4) & (not seeks_root),
        is_within_rounding=has_vanished(model) if seeks_root else (error <= floor) & is_level,
        has_full_rank=null.is_empty,
        is_flatter=is_flatter & (not seeks_root),
        # Near a fold δ is long too, but there the solve has come some way.
        is_swamped=null.swamps & (2 * records.least_error > records.greatest_error),
    )
    if not is_default:
        return found
    diagnosis = _of_a_root(model, subproblem.newton, null, x, path, jnp.maximum(error, floor), eps)
    if not seeks_root:
        is_orthogonal = (error <= cosine * norm) & is_level  # Bates and Watts, 1981
        diagnosis = _of_a_fit(diagnosis, model, subproblem.newton, null, x, path, floor, eps)
        diagnosis = diagnosis._replace(is_settled=diagnosis.is_settled | is_orthogonal)
    has_escaped = _has_escaped(statement, x, null, path.highest_rank)
    return found._replace(diagnosis=diagnosis._replace(has_escaped=has_escaped))


def _of_a_root(
    model: LinearModel,
    step: Vector,
    null: NullSpace,
    x: Vector,
    path: Path,
    left: Array,
    eps: float,
) -> Diagnosis:
    """`left` is the error, or its rounding if that is more."""
    length, size = (vec.norm(vec.multiply(model.column_norms, v)) for v in (step, x))
    is_pinned, cancels = (length <= eps**0.5 * size) & null.is_known, _cancels(x, model, eps)
    has_fallen = _has_fallen(left, model, path.records.scales.first_value, eps) & ~cancels
    is_zero = has_vanished(model) & _newton_agrees(x, path, model, step, eps)
    effects = vec.each(lambda n, x: n * jnp.maximum(abs(x), 1), model.column_norms, x)
    is_flat = (vec.largest(effects) <= eps**2) & (vec.largest(model.rows) > 0)
    return Diagnosis(
        is_settled=is_zero & (is_pinned | has_fallen),
        is_pinned=is_pinned,
        has_fallen=has_fallen,
        cancels=cancels,
        is_blind=is_flat | model.underflows,
        has_escaped=jnp.bool_(False),
    )


def _of_a_fit(
    root: Diagnosis,
    model: LinearModel,
    step: Vector,
    null: NullSpace,
    x: Vector,
    path: Path,
    floor: Array,
    eps: float,
) -> Diagnosis:
    """Residuals that stay are no evidence, so each entry must show that it is in its place."""
    is_zero, sizes = has_vanished(model), sizes_of(x, path.reach)
    is_each_pinned = vec.all_of(vec.each(lambda d, size: abs(d) <= eps**0.5 * size, step, sizes))
    is_still = vec.all_of(vec.each(lambda d, x: abs(d) <= 2 * eps * abs(x), step, x))
    hides = (null.hidden > floor**2) & _is_beyond_chance(null, model, vec.size(x))
    return root._replace(
        is_settled=is_still | (root.is_settled & root.has_fallen),
        is_pinned=root.is_pinned & ~root.cancels & (is_zero | is_each_pinned),
        is_blind=root.is_blind | hides | (~null.is_known & ~(is_zero & root.has_fallen)),
    )


def _newton_agrees(x: Vector, path: Path, model: LinearModel, step: Vector, eps: float) -> Array:
    """That residuals within their rounding are zero. A warm start's may be so far from the root.

    So the start must be the nearest point there is, or a time stepper would never move.
    """
    is_nearest = vec.all_of(vec.each(lambda x, d: x + d == x, x, step))
    length, size = vec.largests(*(vec.multiply(model.column_norms, v) for v in (step, x)))
    return is_nearest | path.is_confirmed | (path.has_moved & (length <= FEW * eps * size))


def is_plainly_zero(x: Vector, model: LinearModel, first_value: Array, eps: float) -> Array:
    """Whether r is within its rounding, and that so small that no step need confirm it."""
    floor = FEW * jnp.sqrt(squared_norms(model.rounding)[0])
    has_fallen = _has_fallen(floor, model, first_value, eps) & ~_cancels(x, model, eps)
    return has_vanished(model) & has_fallen


def has_vanished(model: LinearModel) -> Array:
    return vec.all_of(vec.each(lambda r, u: abs(r) <= FEW * u, model.residual, model.rounding))


def _has_fallen(error: Array, model: LinearModel, first_value: Array, eps: float) -> Array:
    return error * model.size <= jnp.sqrt(2 * eps * first_value)


def _cancels(x: Vector, model: LinearModel, eps: float) -> Array:
    """Whether the terms of Jx cancel in half of their digits."""
    effect, rounding = squared_norms(model.jacobian.times(x), model.rounding)
    return rounding > eps * effect


def _is_level(statement: Statement, cosine: float) -> Array:
    """Whether the gradient's terms cancel in every entry, however small that entry's effect."""
    model = statement.model
    slack = vec.each(lambda r, u: cosine * abs(r) + FEW * u, model.residual, model.rounding)
    limits = model.jacobian.absolute_transposed_times(slack)
    return vec.all_of(
        vec.each(lambda f, g, most: ~f | (abs(g) <= most), statement.free, model.grad, limits)
    )


def _is_beyond_chance(null: NullSpace, model: LinearModel, num_unknowns: int) -> Array:
    """A likelihood-ratio test. The image of a truly redundant direction is mere rounding.

    A few large residuals among many small ones count as few.
    """
    r = model.residual
    (fourths,) = squared_norms(vec.each(inner, r, r))
    count = jnp.minimum(num_entries(r), 3 * (2 * model.cost) ** 2 / fourths)
    evidence = -(count - num_unknowns) * jnp.log1p(-jnp.minimum(null.hidden / (2 * model.cost), 1))
    return evidence > _UNLIKELY + 2 * (num_unknowns - null.rank)


def _has_escaped(statement: Statement, x: Vector, null: NullSpace, highest_rank: Array) -> Array:
    """Whether x has run off along a valley, until J lost that direction in rounding.

    No slope shows there, yet it is no minimum. Some entry then owes nearly all its size to the lost
    direction, and others cancel its effect. Redundant parameters lose no rank that they ever had.
    """
    norms = statement.model.column_norms
    is_idle = vec.each(lambda free, norm: ~free | (norm == 0), statement.free, norms)
    is_cancelled = vec.each(lambda x, part: CLEAR * abs(x - part) < abs(x), x, null.part)
    return vec.any_of(is_cancelled) & (highest_rank - null.rank > vec.total(map(jnp.sum, is_idle)))
