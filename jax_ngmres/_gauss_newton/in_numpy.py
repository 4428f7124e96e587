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
from jax_ngmres._gauss_newton.stopping.evidence import CLEAR, EIGHT_DIGITS, FEW
from jax_ngmres._gauss_newton.stopping.patience import PATIENCE, SHORTER
from jax_ngmres._gauss_newton.stopping.review import IDLE
from jax_ngmres._gauss_newton.subproblems.spectral import SLACK, Reduced, Spectral
from jax_ngmres._linalg.qr import triangle_in_numpy
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point

_EPS = float(np.finfo(float).eps)
_MOST_EVALS = 200  # a fit that crawls needs the solver's recombination
_SMALLEST = 1e-100  # of a norm whose square, and its rounding, are still in range
# A rough J has eight digits. It serves while J's singular values, and ‖Jδ‖ as a share of ‖r‖, stay
# above this.
_ROUGH = 1e-5
_MOST_TRUSTED_RATE = 0.01  # one step that did better may have been lucky
_NEGLIGIBLE = 1e-3  # of a standard error, where no step gains: the model is noisy, or has a kink
_EXACT = 1e-9  # of the data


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
    """What is known at one point. δ is the undamped step."""

    x: np.ndarray
    jacobian: Any
    is_rough: bool
    triangle: np.ndarray
    target: np.ndarray  # r, in the basis of J's range
    column_norms: np.ndarray
    units: np.ndarray
    subproblem: Spectral
    norm: float  # ‖r‖
    error: float  # ‖Jδ‖
    rate: float  # that, over what it was at the point before
    floor: float  # the most that rounding can make of ‖r‖
    scatter: float  # s
    least_value: float  # of J's singular values, over the largest; 0 if any column is zero

    @classmethod
    def of(
        cls, rows: HostResiduals, both: Any, is_rough: bool, x: Any, box: Box | None, old: Any
    ) -> "_Local | None":
        """None for numbers out of range, or if a parameter has lost its effect since `old`."""
        whole = triangle_in_numpy(both)
        triangle, target, norms = whole[:-1, :-1], whole[:-1, -1], np.hypot.reduce(whole)
        norms, norm, sizes = norms[:-1], float(norms[-1]), norms.tolist()
        floor = FEW * _EPS * float(norms.dot(abs(x)) + rows.data_norm)
        if not (sum(sizes) + floor < 1 / _SMALLEST and norm + floor > _SMALLEST):
            return None
        free, rank, units = norms > _SMALLEST, len(x), norms
        if old is not None:
            if min(sizes) <= _SMALLEST and np.any(~free & (old.column_norms > _SMALLEST)):
                return None
            units = np.maximum(scaling.KEPT * old.units, norms)
        if box is not None:
            is_held = free & box.active(Point((x,), x, (target.dot(triangle),), x, None))[0]
            free, rank = free & ~is_held, rank - int(np.count_nonzero(is_held))
        per_norm: Any = np.where(free, 1 / norms, 0)
        least = scaling.least_scaling(x, norms, norm * norm / 2)
        given: Any = target, per_norm, np.fmax(units, least), _EPS + rows.accuracy
        subproblem = Spectral.of(Reduced((triangle * per_norm).T, *given))
        error = math.sqrt(2 * subproblem.reduction)
        return cls(
            x=x,
            jacobian=_Columns(both[:-1]),
            is_rough=is_rough,
            triangle=triangle,
            target=target,
            column_norms=norms,
            units=units,
            subproblem=subproblem,
            norm=norm,
            error=error,
            rate=error / old.error if old is not None and error < old.error else 1,
            floor=floor,
            scatter=norm / math.sqrt(max(rows.count - len(x), 1)),
            least_value=float(subproblem.values[rank - 1]) if rank else 1,
        )

    @property
    def noise(self) -> float:
        """The most that rounding can make of the cost."""
        return (FEW * _EPS * self.norm + self.floor) * self.norm

    @property
    def is_settled(self) -> bool:
        """Whether δ is the last step that could change the cost."""
        left = self.error * max(min(CLEAR * self.rate, 1), _MOST_TRUSTED_RATE)
        return left <= EIGHT_DIGITS * self.norm or self.norm <= self.floor

    @property
    def is_near(self) -> bool:
        return self.least_value > 0 and max(self.error, self.floor) <= self.scatter / 4


def fitted(residuals: HostResiduals, start: np.ndarray, box: Box | None, max_evals: int) -> Outcome:
    """NumPy's warnings must be off."""
    x, reach, is_rough, is_straight = start, abs(start), not residuals.is_exact, False
    radius, least_error, num_evals, idle = math.nan, math.inf, 1, 0
    at: Any = None
    while True:
        if at is None or at.x is not x or at.is_rough != is_rough:
            reach = np.maximum(reach, abs(x))
            both = residuals.linearised(x, reach, is_rough)
            if (at := _Local.of(residuals, both, is_rough, x, box, at)) is None:
                return Outcome(x, num_evals, False, None)
            if math.isnan(radius):
                radius = scaling.dense_radius(x, at.column_norms, at.norm**2 / 2)
            if at.error < SHORTER * least_error:
                least_error, idle = at.error, 0
        if is_rough and (at.is_settled or at.least_value < _ROUGH or idle):
            # It may be the rough J that has shortened the steps.
            is_rough, least_error, radius = False, math.inf, math.nan if idle else radius
            continue
        if at.is_settled or idle > PATIENCE:
            is_plain = _is_plain(at, start, residuals.data_norm)
            if is_plain and at.is_settled and num_evals < max_evals:
                x, num_evals = _after_last_step(residuals, at, box), num_evals + 1
            return Outcome(x, num_evals, at.is_near, at.triangle if is_plain else None)
        if num_evals >= min(max_evals, _MOST_EVALS):
            return Outcome(x, num_evals, at.is_near, None)

        target, trial, length = _tried(residuals, at, box, radius, is_straight)
        moves, num_evals = is_accepted(trial), num_evals + 1
        ratio = trial.ratio if moves else 0
        radius, is_straight = next_radius(radius, length, ratio), trial.is_whole and ratio > GOOD
        if trial.predicted <= at.noise or (not moves and at.error <= _NEGLIGIBLE * at.scatter):
            idle += 1
        if moves:
            x = target
            is_rough &= at.error > _ROUGH * max(at.norm, _ROUGH * residuals.data_norm)


def _tried(
    residuals: HostResiduals, at: _Local, box: Box | None, radius: Any, is_straight: bool
) -> tuple[np.ndarray, Reduction, Any]:
    """Where it ends, what it gains, and its length.

    Bending it costs a call. So δ is taken as it is if the last step `is_straight`: it was whole,
    and went as predicted.
    """
    x: Any = (at.x,)
    units, (step,) = at.subproblem.reduced.scaling, at.subproblem.newton
    length, target, is_whole = np.hypot.reduce(units * step), at.x + step, np.True_
    is_inside = box is None or np.array_equal(box.clip((target,))[0], target)
    if not (is_straight and length <= SLACK * radius and is_inside):
        _, plan = trust_region.planned(at.subproblem, at.jacobian, x, box, radius, np.True_)
        curvature = residuals.curvature(at.x, trust_region.off_faces(plan.step, x, box)[0])
        acceleration = plan.subproblem.step_for(at.jacobian, (curvature,))
        del curvature  # it is as long as the data
        (move,), (length, is_whole, _) = trust_region.accelerated(plan, acceleration, (units,), 1)
        (step,), target = plan.step, _reached(at.x, move, box)
    change, is_felt = at.triangle.dot(step), np.bool_(target.tobytes() != at.x.tobytes())
    actual = (at.norm**2 - _square(residuals.at(target))) / 2 if is_felt else np.float64(0)
    square = _square(change)
    predicted = -at.target.dot(change) - square / 2
    return target, Reduction(actual, predicted, at.noise, is_whole, is_felt, False, square), length


def _square(v: np.ndarray) -> Any:
    return v.dot(v)


def _reached(x: Any, move: Any, box: Box | None) -> Any:
    return x + move if box is None else box.landed((x,), (move,), box.clip((x + move,)))[0]


def _after_last_step(residuals: HostResiduals, at: _Local, box: Box | None) -> np.ndarray:
    """It gains a few digits, and is too short to change J."""
    target = _reached(at.x, at.subproblem.newton[0], box)
    return target if _square(residuals.at(target)) <= at.norm**2 + at.noise else at.x


def _is_plain(at: _Local, start: np.ndarray, data_norm: float) -> bool:
    """Whether a point where the steps have ended is the answer, beyond doubt."""
    if at.least_value > 0 and at.norm <= at.floor <= _EXACT * data_norm:
        return True
    # A symmetry may have kept an entry where it began, on a saddle.
    travel = abs(at.x - start) * at.column_norms
    is_idle = (travel < IDLE * travel.max()) | ((travel == 0) & (at.target.dot(at.triangle) == 0))
    is_idle &= at.subproblem.reduced.per_norm > 0
    return at.is_near and at.error <= _NEGLIGIBLE * at.scatter and not is_idle.any()
