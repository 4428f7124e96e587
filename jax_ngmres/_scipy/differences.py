"""Gradients of NumPy functions by second-order differences, in any units and within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_GROWTH, _MOST_TRIES = 100, 10  # so a step can grow by 18 orders of magnitude
_LOCAL = 0.01  # of an entry, or of 1: a longer step is taken only if a shorter one sees nothing

Limits = tuple[np.ndarray, np.ndarray] | None


class Steps(NamedTuple):
    """The user's choice of first step for each entry, if any."""

    absolute: np.ndarray | None
    relative: np.ndarray | None


class Differences:
    """Starts each step at a share of its entry, and lengthens it until the function changes."""

    def __init__(
        self, function: Callable[[np.ndarray], float], steps: Steps, limits: Limits
    ) -> None:
        self._function, self._steps, self._limits = function, steps, limits
        self._eps = float(np.finfo(np.float32).eps)  # until a value shows more digits

    def gradient(self, x: np.ndarray, value: float) -> np.ndarray:
        self._note(value)
        if not np.isfinite(value):
            return np.full_like(x, np.nan)
        return np.array([self._slope(x, value, i) for i in range(x.size)])

    def _slope(self, x: np.ndarray, value: float, i: int) -> float:
        absolute, relative = self._steps
        # The cube root balances rounding against the third derivative.
        share = self._eps ** (1 / 3) if relative is None else relative[i]
        width = share * (abs(x[i]) or _LOCAL) if absolute is None else absolute[i]
        width = max(width, np.spacing(abs(x[i])))
        is_chosen = absolute is not None or relative is not None
        lower, upper = (-np.inf, np.inf) if self._limits is None else (s[i] for s in self._limits)
        if lower == upper:
            return 0.0
        slope = np.nan
        for _ in range(_MOST_TRIES):
            ends = _stencil(x[i], width, lower, upper)
            (a, at_a), (b, at_b) = (self._end(x, value, i, end) for end in ends)
            if a == b:
                break
            slope, change = (at_b - at_a) / (b - a), max(abs(at_a - value), abs(at_b - value))
            if min(a, b) > x[i] or max(a, b) < x[i]:  # the parabola through all three
                slope = (at_a - value) / (a - x[i]) + (at_b - value) / (b - x[i]) - slope
            width *= _GROWTH
            # Our own step grows for accuracy while it is local, any other only to see a change.
            is_local = not is_chosen and width <= _LOCAL * max(abs(x[i]), 1)
            if change > (self._eps ** (2 / 3) if is_local else 8 * self._eps) * abs(value):
                break
        return slope

    def _end(self, x: np.ndarray, value: float, i: int, entry: float) -> tuple[float, float]:
        """`entry` and the value with it, or those of `x` if that value is not finite."""
        moved = x.copy()
        moved[i] = entry
        there = self._function(moved)
        self._note(there)
        return (moved[i], there) if np.isfinite(there) else (x[i], value)

    def _note(self, value: float) -> None:
        with np.errstate(over="ignore", under="ignore"):
            if np.isfinite(value) and float(np.float32(value)) != value:
                self._eps = float(np.finfo(float).eps)


def _stencil(entry: float, width: float, lower: float, upper: float) -> tuple[float, float]:
    """A point on either side of `entry`; or, beside a bound, two on the side with more room."""
    if lower <= entry - width and entry + width <= upper:
        return entry - width, entry + width
    is_upward = upper - entry > entry - lower
    far = min(entry + 2 * width, upper) if is_upward else max(entry - 2 * width, lower)
    return (entry + far) / 2, far
