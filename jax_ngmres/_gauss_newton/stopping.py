"""When `least_squares` and `root` stop, and whether that is a success.

A solve ends at once when it has met its goal to the last digits. Otherwise it goes on until no step
helps, and one look along the undamped step then tells noise from a real obstacle.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._solve.state import Records
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec

_FEW = 4  # roundings
_CLEAR = 10  # times its noise, a quantity is real
_LONG_SOLVE = 50  # turns
_MOST_SPREAD = 100  # between the sizes of equations that are taken as they come


class Evidence(NamedTuple):
    """What is known at the point."""

    x: Array
    reach: Array  # the largest size that each entry has had
    free: Array
    model: LinearModel
    newton: Array  # the undamped step
    gain: Array  # that it promises
    records: Records
    has_restarted: Array  # in vain, so it was not stale units that stopped it
    has_escaped: Array
    eps: float

    @property
    def negligible(self) -> Array:
        """A change of each entry by rounding. A tiny answer is found soon, and 0 may never be."""
        is_slow = self.records.attempts > _LONG_SOLVE
        return 2 * self.eps * (abs(self.x) + jnp.where(is_slow, self.eps * self.reach, 0))

    @property
    def sizes(self) -> Array:
        """An entry that tends to zero has none of its own."""
        return abs(self.x) + jnp.minimum(self.reach, 1) + self.eps * jnp.max(abs(self.x))

    @property
    def direction(self) -> Array:
        """Of the undamped step, short enough for a second derivative along it to be finite."""
        tiny = jnp.finfo(self.x.dtype).tiny
        return self.newton / jnp.maximum(jnp.max(abs(self.newton) / (self.sizes + tiny)), 1)

    def gradient_cancels(self, share: float, roundings: float) -> Array:
        """Entry by entry, so that a parameter with a small effect is not overlooked."""
        model = self.model
        limit = share * model.pulls + roundings * model.grad_noise
        return jnp.all(~self.free | (abs(model.grad) <= limit))

    @property
    def is_stationary(self) -> Array:
        """The step is negligible beside the residuals (Bates and Watts, 1981), or beside x."""
        share = self.eps ** (2 / 3)
        is_orthogonal = (self.gain <= share**2 * self.model.cost) & self.gradient_cancels(
            share, _FEW
        )
        # A step leaves out the columns that have shrunk into rounding, and the gradient does not.
        alone = jnp.where(self.free, self.model.grad / self.model.column_norms, 0)
        are_still = ~(abs(alone) > _FEW * self.model.column_norms * self.negligible)
        is_still = jnp.all(abs(self.newton) <= self.negligible) & (
            jnp.all(are_still) | self.gradient_cancels(share, _FEW)
        )
        return is_orthogonal | is_still

    @property
    def is_flat(self) -> Array:
        """No unknown has any effect, which shows nothing unless the residuals are zero."""
        effects = self.model.column_norms * jnp.maximum(abs(self.x), 1)
        return jnp.all(effects <= self.eps**2) & (self.model.cost > 0)


def escaped(
    x: Array, determined: Array, free: Array, model: LinearModel, ranks_lost: Array
) -> Array:
    """Whether x has run off along a valley, until J lost that direction in rounding.

    No slope shows there, yet it is no minimum. Some entry then owes nearly all its size to the lost
    direction, and others cancel its effect. Redundant parameters lose no rank that they ever had.
    """
    counts = free & (model.column_norms > 0)
    is_cancelled = jnp.any(counts & (_CLEAR * abs(determined) < abs(x)))
    return is_cancelled & (ranks_lost > jnp.sum(~counts)) & (model.cost > _CLEAR * model.noise)


class Findings(NamedTuple):
    """Of the look along the undamped step."""

    step: Array  # shortened by the residuals' curvature, which is all there is where J is singular
    gain: Array
    is_linear: Array  # far beyond the step, so that only noise can have spoilt it
    rise: Array  # the cost's second derivative, which tells a minimum from a plateau where J is 0

    @classmethod
    def along(
        cls, direction: Array, model: LinearModel, curvature: Rows | None, is_linear: Array
    ) -> "Findings":
        change = vec.matmul(model.jacobian, direction)
        slope, second = vec.sums((change * model.residual,), (change**2,))
        if curvature is not None:
            products = map(algebra.inner, model.weighted(model.rows), model.weighted(curvature))
            own = vec.total(map(jnp.sum, products))
            second += jnp.where(jnp.isfinite(own), jnp.maximum(own, 0), 0)
        multiple = jnp.where(slope == 0, 0, -slope / second)
        # Curvature also bars the straight way along a bent valley. So a steep slope counts in full.
        multiple = jnp.where(-slope > model.cost / _CLEAR, jnp.maximum(multiple, 1), multiple)
        return cls(multiple * direction, -multiple * slope / 2, is_linear, second)


class Goal(Protocol):
    has_scales: bool

    def error(self, rows: Rows, largest_slope: Array) -> Array:
        """What `tol` limits."""

    def scales(self, x: Array, rows: Rows, columns: algebra.Columns) -> Rows | None:
        """Factors for the residuals, if the goal does not depend on their units."""

    def is_met(self, at: Evidence) -> Array: ...

    def is_met_but_for_noise(self, at: Evidence, found: Findings) -> Array: ...

    def failure(self, at: Evidence) -> Array: ...


class Minimum:
    has_scales = False

    def error(self, rows: Rows, largest_slope: Array) -> Array:
        return largest_slope

    def scales(self, x: Array, rows: Rows, columns: algebra.Columns) -> None:
        return None

    def is_met(self, at: Evidence) -> Array:
        return at.is_stationary & ~at.is_flat & ~at.has_escaped

    def is_met_but_for_noise(self, at: Evidence, found: Findings) -> Array:
        is_near = jnp.all(abs(found.step) <= _CLEAR * at.eps**0.5 * at.sizes)
        is_level = found.gain <= jnp.maximum(_CLEAR * at.model.noise, at.eps**0.5 * at.model.cost)
        cancels = at.gradient_cancels(at.eps**0.25, _CLEAR * _FEW)
        has_vanished = at.model.size <= at.eps**1.5 * jnp.sqrt(at.records.scales.first_value)
        is_gentle = jnp.all(
            ~at.free | (abs(at.model.grad) * at.sizes <= at.eps**0.25 * at.model.cost)
        )
        is_explained = (is_level & is_gentle) | found.is_linear | has_vanished
        is_minimum = (is_level & cancels) | (is_near & is_explained & at.has_restarted)
        is_plateau = at.is_flat & ~(found.rise > at.eps**0.5 * at.model.cost)
        return is_minimum & ~is_plateau & ~at.has_escaped

    def failure(self, at: Evidence) -> Array:
        has_fallen = at.records.least_error < 1e-3 * at.records.greatest_error
        status = jnp.where(has_fallen & ~at.is_flat, Status.PRECISION_LIMIT, Status.STALLED)
        return jnp.where(at.has_escaped, Status.DIVERGED, status)


class Root:
    has_scales = True

    def error(self, rows: Rows, largest_slope: Array) -> Array:
        return vec.largest(rows)

    def scales(self, x: Array, rows: Rows, columns: algebra.Columns) -> Rows:
        """An equation in small units would be lost in the rounding of the others."""
        sizes = vec.add(vec.each(jnp.abs, rows), algebra.terms(columns, jnp.where(x == 0, 1, x)))
        least = vec.largest(sizes) / _MOST_SPREAD
        return vec.each(lambda size: jnp.maximum(least * vec.inverse_or_zero(size), 1), sizes)

    def is_met(self, at: Evidence) -> Array:
        return _all(_within(at.model, 2 * at.negligible))

    def is_met_but_for_noise(self, at: Evidence, found: Findings) -> Array:
        """A root where J is singular is not linear, but there F falls far below rounding."""
        floor = at.eps**1.5 * at.records.greatest_error
        rounded = _within(at.model, _CLEAR * _FEW * at.eps * at.x)
        near = _within(at.model, at.eps**0.5 * at.sizes)
        noisy = vec.each(
            lambda r: at.has_restarted & (found.is_linear | (abs(r) <= floor)), at.model.rows
        )
        return _all(vec.each(lambda a, b, c: a | (b & c), rounded, near, noisy))

    def failure(self, at: Evidence) -> Array:
        return jnp.int32(Status.STALLED)


def _within(model: LinearModel, change: Array) -> Rows:
    """Whether such a change of x could account for each residual."""
    effects = algebra.terms(model.columns, change)
    return vec.each(lambda r, effect: abs(r) <= effect, model.weighted(model.rows), effects)


def _all(masks: Rows) -> Array:
    return ~vec.any_of(vec.each(jnp.logical_not, masks))
