"""Gradients of NumPy functions by central differences, in any units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_GROWTH, _MOST_TRIES = 100, 10  # so a step can grow by 18 orders of magnitude
_LOCAL = 0.01  # of an entry, or of 1: a longer step is taken only if a shorter one sees nothing


class Steps(NamedTuple):
    """The user's choice of first step for each entry, if any."""

    absolute: np.ndarray | None
    relative: np.ndarray | None


class Differences:
    """Starts each step at a share of its entry, and lengthens it until the function changes."""

    def __init__(self, function: Callable[[np.ndarray], float], steps: Steps) -> None:
        self._function, self._steps = function, steps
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
        slope = np.nan
        for _ in range(_MOST_TRIES):
            (a, at_a), (b, at_b) = (self._end(x, value, i, side * width) for side in (-1, 1))
            if a == b:
                break
            slope, change = (at_b - at_a) / (b - a), max(abs(at_a - value), abs(at_b - value))
            width *= _GROWTH
            # Our own step grows for accuracy while it is local, any other only to see a change.
            is_local = not is_chosen and width <= _LOCAL * max(abs(x[i]), 1)
            if change > (self._eps ** (2 / 3) if is_local else 8 * self._eps) * abs(value):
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
