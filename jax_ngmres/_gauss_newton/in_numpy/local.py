"""Linearises at a point, solves its subproblem, and judges it. δ is the undamped step."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from jax_ngmres._gauss_newton import scaling
from jax_ngmres._gauss_newton.stopping.evidence import CLEAR, EIGHT_DIGITS, FEW
from jax_ngmres._gauss_newton.stopping.review import IDLE
from jax_ngmres._gauss_newton.subproblems.spectral import Reduced, Spectral
from jax_ngmres._linalg.qr import triangle_in_numpy
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.point import Point
from jax_ngmres._problem.robust import Cost

_EPS = float(np.finfo(float).eps)
_SMALLEST = 1e-100  # of a norm whose square, and the rounding of that, are still in range
_MOST_TRUSTED_RATE = 0.01  # one step that did better may have been lucky
_NEGLIGIBLE = 1e-3  # of a standard error. No step may gain it if the model is noisy or has a kink
_EXACT = 1e-9  # of the data. Greater rounding could hide a better fit


class HostResiduals(Protocol):
    count: int  # of the rows that are data
    data_norm: float  # of what the model is compared with, whose rounding r has

    @property
    def accuracy(self) -> float:
        """Of the latest J that was not rough."""

    @property
    def is_exact(self) -> bool:
        """Otherwise J is differenced, and a *rough* one takes half of the calls."""

    def at(self, x: np.ndarray) -> np.ndarray: ...

    def by_point(self, rows: np.ndarray) -> np.ndarray:
        """As a robust loss takes them."""

    def linearised(self, x: np.ndarray, sizes: Any = None, is_rough: bool = False) -> np.ndarray:
        """[J r], by columns. `sizes` are those that the entries have shown."""

    def weigh(self, cost: Cost) -> None:
        """Multiplies that array, and the curvatures there, by a robust loss's weights."""

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray: ...


class Problem(NamedTuple):
    residuals: HostResiduals
    cost: Cost
    box: Box | None

    def value_of(self, rows: Any) -> Any:
        if self.cost.robust is None:
            return rows.dot(rows) / 2
        points: Any = self.residuals.by_point(rows)
        return self.cost.total((points,))


class _Columns(NamedTuple):
    """All that the subproblem asks of a tall J."""

    columns: np.ndarray

    def transposed_times(self, rows: Any) -> Any:
        return (self.columns.dot(rows[0]),)


class Local(NamedTuple):
    """With a robust loss, J and r are weighted."""

    x: np.ndarray
    reach: np.ndarray  # the largest size that each entry has had
    value: float  # the cost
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
    def of(cls, problem: Problem, x: Any, is_rough: bool, old: "Local | None") -> "Local | None":
        """None for numbers out of range, or if a parameter has lost its effect since `old`."""
        (rows, cost, box), reach = problem, abs(x) if old is None else np.maximum(old.reach, abs(x))
        both = rows.linearised(x, reach, is_rough)
        value = problem.value_of(both[-1])
        if cost.robust is not None:
            rows.weigh(cost)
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
            reach=reach,
            value=value,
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
        return 2 * FEW * _EPS * self.value + self.floor * self.norm

    @property
    def is_settled(self) -> bool:
        """Whether δ is the last step that could change the cost."""
        left = self.error * max(min(CLEAR * self.rate, 1), _MOST_TRUSTED_RATE)
        return left <= EIGHT_DIGITS * self.norm or self.norm <= self.floor

    @property
    def is_near(self) -> bool:
        """Whether J has full rank, and x is within the standard errors of a minimum."""
        return self.least_value > 0 and max(self.error, self.floor) <= self.scatter / 4

    @property
    def has_little_left(self) -> bool:
        return self.error <= _NEGLIGIBLE * self.scatter

    def is_plainly_least(self, start: np.ndarray, data_norm: float) -> bool:
        """For a point where the steps have ended."""
        if self.least_value > 0 and self.norm <= self.floor <= _EXACT * data_norm:
            return True
        # A symmetry may have kept an entry where it began, on a saddle.
        travel, grad = abs(self.x - start) * self.column_norms, self.target.dot(self.triangle)
        is_idle = (travel < IDLE * travel.max()) | ((travel == 0) & (grad == 0))
        is_idle &= self.subproblem.reduced.per_norm > 0
        return self.is_near and self.has_little_left and not is_idle.any()
