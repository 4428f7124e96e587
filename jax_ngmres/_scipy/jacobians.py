"""Jacobians of NumPy functions by central differences, with a step that suits each entry.

A step in proportion to the entry is far too long for a date, and far too short for an offset that
happens to be near 0. The second difference shows both, so the step is searched for, and remembered.
"""

from collections.abc import Callable

import numpy as np

from jax_ngmres._scipy.differences import parabola, stencil

GOOD_ACCURACY = 1e-9  # of a column; the search ends there
_EPS = float(np.finfo(float).eps)
_FACTORS = 30.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, 5, 7, 9])
_LOCAL = 0.01  # of an entry, or of 1: no step is longer


class JacobianByDifferences:
    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], limits: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self._function, self._limits = function, limits
        self._widths, self._errors = np.zeros((2, len(limits[0])))

    @property
    def accuracy(self) -> float:
        """Of the worst column. It is capped, since a kink spoils only a row or two."""
        return float(np.clip(self._errors.max(initial=0), GOOD_ACCURACY / 10, _EPS**0.5))

    def at(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        columns = [self._column(x, value, i) for i in range(x.size)]
        return np.reshape(columns, (x.size, value.size)).T

    def _column(self, x: np.ndarray, value: np.ndarray, i: int) -> np.ndarray:
        first = self._widths[i] or _EPS ** (1 / 3) * (abs(x[i]) or _LOCAL)
        shortest, longest = 8 * np.spacing(abs(x[i])), _LOCAL * max(abs(x[i]), 1)
        enough, tried = max(GOOD_ACCURACY, min(3 * self._errors[i], 1e-3)), {}
        for width in dict.fromkeys(np.clip(first * _FACTORS, shortest, longest)):
            tried[width] = self._measured(x, value, i, width)
            if tried[width][0] <= enough:
                break
        width = min(tried, key=lambda w: (tried[w][0], not np.isfinite(tried[w][1]).all()))
        error, slope = tried[width]
        self._widths[i], self._errors[i] = (width, error) if error < 1 else (0, 0)
        return slope

    def _measured(
        self, x: np.ndarray, value: np.ndarray, i: int, width: float
    ) -> tuple[float, np.ndarray]:
        """The relative error of a slope, and that slope."""
        lower, upper = self._limits[0][i], self._limits[1][i]
        # Where the function is not finite on one side, that is as good as a bound.
        for limits in ((lower, upper), (x[i], upper), (lower, x[i])):
            a, b = stencil(x[i], np.float64(width), *limits)
            if len({a, b, x[i]}) < 3:
                continue
            at_a, at_b = (
                self._function(np.where(np.arange(x.size) == i, end, x)) for end in (a, b)
            )
            slope, curvature = parabola((a, at_a), (x[i], value), (b, at_b))
            if np.isfinite(change := abs(slope).max() * abs(b - a) / 2):
                bend = abs(curvature).max() * (b - a) ** 2 / 4
                error = (bend / change) ** 2 / 6 + _EPS * abs(value).max() / change
                return (error if change > 0 else np.inf), slope
        return np.inf, np.full(value.shape, np.nan if upper - lower > width else 0.0)
