"""Gradients of NumPy functions by central differences, in any units."""

from collections.abc import Callable

import numpy as np

_GROWTH, _MOST_TRIES = 100, 10  # so a step can grow by 18 orders of magnitude
_LOCAL = 0.01  # of an entry, or of 1: a longer step is taken only if a shorter one sees nothing


class Differences:
    """Starts each step at a share of its entry, and lengthens it until the function changes."""

    def __init__(self, function: Callable[[np.ndarray], float]) -> None:
        self._function = function
        self._eps = float(np.finfo(np.float32).eps)  # until a value shows more digits

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        self._note(value)
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        return np.array([self._slope(x, value, i) for i in range(x.size)])

    def _slope(self, x: np.ndarray, value: float, i: int) -> float:
        # The cube root balances rounding against the third derivative.
        width = self._eps ** (1 / 3) * (abs(x[i]) or _LOCAL)
        slope = np.nan
        for _ in range(_MOST_TRIES):
            (a, at_a), (b, at_b) = (self._end(x, value, i, side * width) for side in (-1, 1))
            if a == b:
                break
            slope, change = (at_b - at_a) / (b - a), max(abs(at_a - value), abs(at_b - value))
            width *= _GROWTH
            # A local step is worth lengthening for accuracy, any other only to see a change.
            share = self._eps ** (2 / 3) if width <= _LOCAL * max(abs(x[i]), 1) else 8 * self._eps
            if change > share * abs(value):
                break
        return slope

    def _end(self, x: np.ndarray, value: float, i: int, step: float) -> tuple[float, float]:
        """The entry and the value after `step`, or before it if that value is not finite."""
        moved = x.copy()
        moved[i] += step
        there = self._function(moved)
        self._note(there)
        return (moved[i], there) if np.isfinite(there) else (x[i], value)

    def _note(self, value: float) -> None:
        with np.errstate(over="ignore", under="ignore"):
            if np.isfinite(value) and float(np.float32(value)) != value:
                self._eps = float(np.finfo(float).eps)
