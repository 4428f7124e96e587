"""Takes the dense trust-region steps in NumPy, for a fit whose residuals are on the host.

A small fit is then done before XLA could be called a few times, and nothing is compiled. The steps
come from the same functions as the solver's. Of its stopping rule this has only the plain case: J
has full rank, and what is left is far inside the standard errors. Any doubt is left to the solver.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from jax_ngmres._gauss_newton import scaling
from jax_ngmres._gauss_newton.steps import trust_region
from jax_ngmres._gauss_newton.steps.acceptance import GOOD, Reduction, is_accepted, next_radius
from jax_ngmres._gauss_newton.stopping.evidence import EIGHT_DIGITS, FEW
from jax_ngmres._gauss_newton.stopping.patience import PATIENCE, SHORTER
from jax_ngmres._gauss_newton.stopping.review import IDLE
from jax_ngmres._gauss_newton.subproblems.spectral import Reduced, Spectral
from jax_ngmres._linalg.qr import triangle_in_numpy
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point

_EPS = float(np.finfo(float).eps)
_MOST_EVALS = 200  # a fit that crawls needs the solver's recombination
_SMALLEST = 1e-100  # of a norm whose square, and its rounding, are still in range
# A rough J has eight digits. It serves while J's singular values, and ‖Jδ‖ as a share of ‖r‖, stay
# above this.
_ROUGH = 1e-5
_NEGLIGIBLE = 1e-3  # of a standard error, where no step gains: the model is noisy, or has a kink
_EXACT = 1e-12  # of the data


class HostResiduals(Protocol):
    count: int  # of the rows that are data
    data_norm: float  # of what the model is compared with, whose rounding r has
    accuracy: float  # of the latest J, unless that was rough
    is_exact: bool  # J is never rough

    def at(self, x: np.ndarray) -> np.ndarray: ...

    def linearised(self, x: np.ndarray, sizes: Any = None, is_rough: bool = False) -> np.ndarray:
        """[J r], by columns. `sizes` are those that the entries have shown."""

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray: ...


class Outcome(NamedTuple):
    x: np.ndarray
    num_evals: int
    is_near: bool  # J has full rank, and x is within the standard errors of the answer
    triangle: np.ndarray | None  # of J, if x is plainly the answer


class _Columns(NamedTuple):
    """All that the subproblem asks of a tall J."""

    columns: np.ndarray

    def transposed_times(self, rows: Any) -> Any:
        return (self.columns.dot(rows[0]),)


class _Local(NamedTuple):
    """What is known at one point. The norms are 2-norms, and δ is the undamped step."""

    x: np.ndarray
    jacobian: Any
    triangle: np.ndarray
    target: np.ndarray  # r, in the basis of J's range
    column_norms: np.ndarray
    units: np.ndarray
    subproblem: Spectral
    norm: float  # ‖r‖
    error: float  # ‖Jδ‖
    floor: float  # what rounding can make of r
    scatter: float  # s
    least_value: float  # of J's singular values, over the largest; 0 if a free column is zero

    @classmethod
    def of(
        cls, residuals: HostResiduals, both: np.ndarray, x: Any, box: Box | None, units: Any
    ) -> "_Local":
        whole = triangle_in_numpy(both)
        triangle, target = whole[:-1, :-1], whole[:-1, -1]
        norms = np.sqrt(np.add.reduce(whole * whole))
        norms, norm = norms[:-1], float(norms[-1])
        free = norms > 0
        if box is not None:
            free &= ~(is_held := box.active(Point((x,), x, (target.dot(triangle),), x, None))[0])
        units = np.maximum(scaling.KEPT * units, norms)
        least = scaling.least_scaling(x, norms, norm * norm / 2)
        per_norm = np.where(free, 1 / norms, 0)
        eps = _EPS + residuals.accuracy
        given: Any = (triangle * per_norm).T, target, per_norm, np.fmax(units, least), eps
        subproblem = Spectral.of(Reduced(*given))
        rank = len(x) if box is None else len(x) - np.count_nonzero(is_held & (norms > 0))
        return cls(
            x=x,
            jacobian=_Columns(both[:-1]),
            triangle=triangle,
            target=target,
            column_norms=norms,
            units=units,
            subproblem=subproblem,
            norm=norm,
            error=math.sqrt(2 * subproblem.reduction),
            floor=FEW * _EPS * (norms.dot(abs(x)) + residuals.data_norm),
            scatter=norm / math.sqrt(max(residuals.count - len(x), 1)),
            least_value=float(subproblem.values[rank - 1]) if rank else 1.0,
        )

    @property
    def noise(self) -> float:
        """The most that rounding can make of the cost."""
        return (FEW * _EPS * self.norm + self.floor) * self.norm

    @property
    def is_near(self) -> bool:
        return self.least_value > 0 and max(self.error, self.floor) <= self.scatter / 4


def fitted(residuals: HostResiduals, start: np.ndarray, box: Box | None, max_evals: int) -> Outcome:
    """NumPy's warnings must be off."""
    x, reach, units, num_evals = start, abs(start), 0.0, 1
    radius, least_error, idle = math.nan, math.inf, 0
    is_rough, is_straight, is_moved = not residuals.is_exact, False, True
    while True:
        if is_moved:
            reach = np.maximum(reach, abs(x))
            both = residuals.linearised(x, reach, is_rough)
            at = _Local.of(residuals, both, x, box, units)
            if not _is_in_range(at, units):
                return Outcome(x, num_evals, False, None)
            if is_rough and at.least_value < _ROUGH:
                is_rough = False
                continue
            if math.isnan(radius):
                radius = scaling.dense_radius(x, at.column_norms, at.norm**2 / 2)
            if at.error < SHORTER * least_error:
                least_error, idle = at.error, 0
            units = at.units
        is_settled = at.error <= EIGHT_DIGITS * at.norm or at.norm <= at.floor
        if is_rough and (is_settled or idle):
            radius, least_error, is_rough, is_moved = math.nan, math.inf, False, True
            continue
        if is_settled or idle > PATIENCE:
            is_plain = _is_plain(at, start, residuals.data_norm)
            if is_plain and is_settled and num_evals < max_evals:
                x, num_evals = _after_last_step(residuals, at, box), num_evals + 1
            return Outcome(x, num_evals, at.is_near, at.triangle if is_plain else None)
        if num_evals >= min(max_evals, _MOST_EVALS):
            return Outcome(x, num_evals, at.is_near, None)

        target, trial, length = _tried(residuals, at, box, radius, is_straight)
        is_moved, num_evals = is_accepted(trial), num_evals + 1
        ratio = trial.ratio if is_moved else 0
        radius, is_straight = next_radius(radius, length, ratio), trial.is_whole and ratio > GOOD
        if trial.predicted <= at.noise or (not is_moved and at.error <= _NEGLIGIBLE * at.scatter):
            idle += 1
        if is_moved:
            x = target
            is_rough &= at.error > _ROUGH * max(at.norm, _ROUGH * residuals.data_norm)


def _tried(
    residuals: HostResiduals, at: _Local, box: Box | None, radius: Any, is_straight: bool
) -> tuple[np.ndarray, Reduction, Any]:
    """Where it ends, what it gains, and its length. A second derivative would cost a call, so after
    a whole step that went as predicted (`is_straight`) the next whole one is not bent."""
    x: Any = (at.x,)
    units: Any = (at.subproblem.reduced.scaling,)
    _, plan = trust_region.planned(at.subproblem, at.jacobian, x, box, radius, np.True_)
    (move,), is_whole = plan.step, plan.subproblem.is_whole
    if is_straight and is_whole:
        length = np.sqrt(((units[0] * move) ** 2).sum())
    else:
        curvature = residuals.curvature(at.x, trust_region.off_faces(plan.step, x, box)[0])
        acceleration = plan.subproblem.step_for(at.jacobian, (curvature,))
        (move,), (length, _, _) = trust_region.accelerated(plan, acceleration, units, 1.0)
    target = _reached(at.x, move, box)
    change = at.triangle.dot(plan.step[0])
    square, is_felt = change.dot(change), (target != at.x).any()
    rows = residuals.at(target) if is_felt else None
    actual = np.float64(0) if rows is None else (at.norm**2 - rows.dot(rows)) / 2
    predicted = -at.target.dot(change) - square / 2
    return target, Reduction(actual, predicted, at.noise, is_whole, is_felt, False, square), length


def _reached(x: Any, move: Any, box: Box | None) -> Any:
    return x + move if box is None else box.landed((x,), (move,), box.clip((x + move,)))[0]


def _after_last_step(residuals: HostResiduals, at: _Local, box: Box | None) -> np.ndarray:
    """It gains a few digits, and is too short to change J."""
    target = _reached(at.x, at.subproblem.newton[0], box)
    rows = residuals.at(target)
    return target if rows.dot(rows) <= at.norm**2 + at.noise else at.x


def _is_in_range(at: _Local, old_units: Any) -> bool:
    """Nor may a parameter have lost its effect, for then the solver undoes the step."""
    norms = at.column_norms.tolist()
    if not math.isfinite(sum(norms) + at.norm + at.floor) or at.norm + at.floor < _SMALLEST:
        return False
    return min(norms) > _SMALLEST or not np.any((at.column_norms <= _SMALLEST) & (old_units > 0))


def _is_plain(at: _Local, start: np.ndarray, data_norm: float) -> bool:
    """Whether a point where the steps have ended is the answer, beyond doubt."""
    if at.least_value > 0 and at.norm <= at.floor <= _EXACT * data_norm:
        return True
    # A symmetry may have kept an entry where it began, on a saddle.
    travel = abs(at.x - start) * at.column_norms
    is_idle = (travel < IDLE * travel.max()) | ((travel == 0) & (at.target.dot(at.triangle) == 0))
    is_idle &= at.subproblem.reduced.per_norm > 0
    return at.is_near and at.error <= _NEGLIGIBLE * at.scatter and not is_idle.any()
