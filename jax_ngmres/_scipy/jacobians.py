"""Jacobians of NumPy functions by differences, with a step that suits each entry.

A step in proportion to the entry is far too long for a date, and far too short for an offset that
happens to be near 0. A central difference shows both, so its step is searched for, and remembered.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.blas import dnrm2

from jax_ngmres._scipy.differences import parabola, stencil

GOOD_ACCURACY = 1e-9  # of a column; the search ends there
_EPS = float(np.finfo(float).eps)
_FACTORS = [30.0**k for k in (0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5, 7, 9)]
_LOCAL = 0.01  # of an entry, or of 1: no step is longer


class JacobianByDifferences:
    """It gives J by columns. `function` may return the same array each time."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], limits: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self._function, self._limits = function, [side.tolist() for side in limits]
        self._widths, self._errors = ([0.0] * len(limits[0]) for _ in range(2))

    @property
    def accuracy(self) -> float:
        """Of the worst column. It is capped, since a kink spoils only a row or two."""
        return min(max(GOOD_ACCURACY / 10, *self._errors), _EPS**0.5)

    def forward(self, x: np.ndarray, value: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
        """By one call for each column, and so with no more than half of the digits."""
        for i, (entry, size) in enumerate(zip(x.tolist(), sizes.tolist(), strict=True)):
            lower, upper, width = self._limits[0][i], self._limits[1][i], _EPS**0.5 * (size or 1)
            end = entry + width if entry + width <= upper else max(entry - width, lower)
            column = np.subtract(self._at(x, i, end), value, out[i])
            column /= end - entry

    def central(
        self, x: np.ndarray, value: np.ndarray, i: int, size: float = 0, out: Any = None
    ) -> np.ndarray:
        """One column. The entry may have had a larger `size` than it has now."""
        entry, out = abs(float(x[i])), np.empty_like(value) if out is None else out
        first = self._widths[i] or _EPS ** (1 / 3) * (size or entry or _LOCAL)
        shortest, longest = 8 * math.ulp(entry), _LOCAL * max(entry, 1)
        enough, errors = max(GOOD_ACCURACY, min(3 * self._errors[i], 1e-3)), dict[float, float]()
        for width in (min(max(first * factor, shortest), longest) for factor in _FACTORS):
            if width not in errors:
                error, slope = self._measured(x, value, i, width)
                if not errors or error < min(errors.values()) or not np.isfinite(out).all():
                    out[:] = slope
                errors[width] = error
                if error <= enough:
                    break
                del slope  # it is as long as the data
        error, width = min(zip(errors.values(), errors, strict=True))
        self._errors[i], self._widths[i] = (error, width) if error < 1 else (0, 0)
        return out

    def _measured(
        self, x: np.ndarray, value: np.ndarray, i: int, width: float
    ) -> tuple[float, np.ndarray]:
        """The relative error of a slope, and that slope."""
        lower, entry, upper = self._limits[0][i], float(x[i]), self._limits[1][i]
        # Where the function is not finite on one side, that is as good as a bound.
        for limits in ((lower, upper), (entry, upper), (lower, entry)):
            a, b = stencil(entry, width, *limits)
            if len({a, b, entry}) < 3:
                continue
            rise_a, rise_b = (self._at(x, i, end) - value for end in (a, b))
            slope, curvature = parabola(a - entry, rise_a, b - entry, rise_b)
            if math.isfinite(change := dnrm2(slope) * abs(b - a) / 2):
                bend = dnrm2(curvature) * (b - a) * (b - a) / 4
                if bend > change and not a < entry < b:
                    # On a bound, as for c² at 0, only the slope just inside has a true sign.
                    return 1.0, slope + curvature * (a - entry)
                if change == 0:
                    return np.inf, slope
                return (bend / change) * (bend / change) / 6 + _EPS * dnrm2(value) / change, slope
        return np.inf, np.full(value.shape, np.nan if upper - lower > width else 0.0)

    def _at(self, x: np.ndarray, i: int, entry: float) -> np.ndarray:
        moved = x.copy()
        moved[i] = entry
        return self._function(moved)
