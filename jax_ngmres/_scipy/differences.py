"""Gradients of NumPy functions by differences, in any units and within bounds.

Forward differences serve while the gradient is far above their error, and central ones after that
(Gill, Murray, Saunders and Wright, SISSC 4, 1983). The central ones also measure each entry's
curvature and the function's noise, from which the errors of both are known.
"""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_GROWTH, _MOST_TRIES = 100, 10  # so a step can grow by 18 orders of magnitude
_LOCAL = 0.01  # of an entry, or of 1: a longer step is taken only if a shorter one sees nothing
_MARGIN = 100  # times its error, a forward gradient still gives a way down a narrow valley
_MOST_FORWARD = 15  # gradients in a row, after which the curvatures are out of date
_CLEAR = 10  # times the noise, a change is real

Limits = tuple[np.ndarray, np.ndarray] | None


class Steps(NamedTuple):
    """The user's choice of first step for each entry, if any."""

    absolute: np.ndarray | None
    relative: np.ndarray | None


class Gradient(NamedTuple):
    slopes: np.ndarray
    is_spent: bool  # no more can be gained than the differences' own error


class Differences:
    def __init__(
        self, function: Callable[[np.ndarray], float], steps: Steps, limits: Limits, size: int
    ) -> None:
        self._function, self._steps = function, steps
        self._lower, self._upper = limits or (np.full(size, -np.inf), np.full(size, np.inf))
        self._eps = float(np.finfo(np.float32).eps)  # until a value shows more digits
        self._curvatures, self._widths = np.zeros(size), np.zeros(size)
        self._lengthened = np.zeros(size)  # the last central step, if it had to be
        self._noises = collections.deque([0.0], maxlen=4)
        self._forward_left, self._least, self._level_for = 0, np.inf, 0

    def gradient(self, x: np.ndarray, value: float, tol: float | None) -> Gradient:
        self._note(value)
        if not np.isfinite(value):
            return Gradient(np.full_like(x, np.nan), False)
        is_level = abs(value - self._least) <= _CLEAR * self._noise(value)
        self._least, self._level_for = min(self._least, value), (self._level_for + 1) * is_level
        if self._forward_left and not is_level:
            slopes = np.array([self._forward(x, value, i) for i in range(x.size)])
            if self._forward_suffices(x, value, slopes, tol):
                self._forward_left -= 1
                return Gradient(slopes, False)
        self._forward_left = 0
        slopes = np.array([self._central(x, value, i) for i in range(x.size)])
        suffices = self._forward_suffices(x, value, slopes, tol)
        is_local = np.all(self._lengthened <= _LOCAL * np.maximum(abs(x), 1))
        if value == self._least:  # a point that the solver will leave again decides nothing
            self._forward_left = _MOST_FORWARD * (suffices and bool(is_local))
        if suffices or not np.isfinite(slopes).all():
            return Gradient(slopes, False)
        if is_local:
            self._measure_noise(x, value, slopes)
        return Gradient(slopes, self._is_spent(x, value, slopes))

    def _noise(self, value: float) -> float:
        """Far from here the function may have been larger, and its noise too."""
        return float(
            np.clip(max(self._noises), self._eps * abs(value), self._eps**0.5 * abs(value))
        )

    def _free(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        is_active = ((x <= self._lower) & (slopes >= 0)) | ((x >= self._upper) & (slopes <= 0))
        return ~is_active & (self._widths > 0)

    def _gain(self, slopes: np.ndarray, free: np.ndarray, value: float) -> float:
        """By a Newton step in each entry alone."""
        least = self._noise(value) / self._widths[free] ** 2 + np.finfo(float).tiny
        return float(np.sum(slopes[free] ** 2 / np.maximum(abs(self._curvatures[free]), least)) / 2)

    @np.errstate(all="ignore")
    def _forward_suffices(
        self, x: np.ndarray, value: float, slopes: np.ndarray, tol: float | None
    ) -> bool:
        free, widths = self._free(x, slopes), self._forward_width(x, slice(None))
        errors = abs(self._curvatures) * widths / 2 + 2 * self._noise(value) / widths
        is_clear = self._gain(slopes, free, value) > _MARGIN**2 * self._gain(errors, free, value)
        return is_clear and (tol is None or bool(np.any((abs(slopes) - errors > tol)[free])))

    @np.errstate(all="ignore")
    def _is_spent(self, x: np.ndarray, value: float, slopes: np.ndarray) -> bool:
        """The slopes are within their error, or two steps have gained only noise."""
        free, noise = self._free(x, slopes), self._noise(value)
        third_order = abs(self._curvatures) * self._widths * self._eps ** (1 / 3)
        is_lost = np.all((abs(slopes) <= noise / self._widths + third_order)[free])
        is_level = self._level_for >= 2 and self._gain(slopes, free, value) <= _CLEAR * noise
        return bool(is_lost or is_level) and value <= self._least + _CLEAR * noise

    def _width(self, x: np.ndarray, i: int | slice) -> np.ndarray:
        """The cube root of eps balances rounding against the third derivative."""
        absolute, relative = self._steps
        sizes = np.where(x[i] == 0, _LOCAL, abs(x[i]))
        if absolute is not None:
            return np.maximum(absolute[i], np.spacing(sizes))
        if relative is not None:
            return np.maximum(relative[i] * sizes, np.spacing(sizes))
        return self._eps ** (1 / 3) * sizes

    def _forward_width(self, x: np.ndarray, i: int | slice) -> np.ndarray:
        is_chosen = any(step is not None for step in self._steps)
        width = np.maximum(self._width(x, i), self._lengthened[i])
        return width if is_chosen else width * self._eps ** (1 / 6)

    def _forward(self, x: np.ndarray, value: float, i: int) -> float:
        if self._widths[i] == 0:
            return 0.0
        width = self._forward_width(x, i)
        end, there = self._end(x, value, i, self._beside(x, i, width))
        step = end - x[i]
        return (there - value) / step - self._curvatures[i] * step / 2 if step else np.nan

    def _central(self, x: np.ndarray, value: float, i: int) -> float:
        """Lengthens the step until the function changes."""
        lower, upper, width = self._lower[i], self._upper[i], self._width(x, i)
        if upper - lower <= 4 * np.spacing(abs(x[i])):  # no room for a stencil, so it is fixed
            return 0.0
        slope, is_chosen = np.nan, any(step is not None for step in self._steps)
        for tries in range(_MOST_TRIES):
            ends = stencil(x[i], width, lower, upper)
            (a, at_a), (b, at_b) = (self._end(x, value, i, end) for end in ends)
            if a == b:
                break
            slope, change = (at_b - at_a) / (b - a), max(abs(at_a - value), abs(at_b - value))
            self._widths[i], self._curvatures[i] = max(abs(a - x[i]), abs(b - x[i])), 0
            self._lengthened[i] = self._widths[i] if tries else 0
            if x[i] not in (a, b):
                slope, self._curvatures[i] = parabola(
                    a - x[i], at_a - value, b - x[i], at_b - value
                )
            width = width * _GROWTH
            # Our own step grows for accuracy while it is local, any other only to see a change.
            is_local = not is_chosen and width <= _LOCAL * max(abs(x[i]), 1)
            if change > (self._eps ** (2 / 3) / 4 if is_local else 8 * self._eps) * abs(value):
                break
        return slope

    def _measure_noise(self, x: np.ndarray, value: float, slopes: np.ndarray) -> None:
        """As what the slopes cannot explain of a move too short for curvature to matter."""
        share = self._eps ** (1 / 3)
        moved = np.array([self._beside(x, i, share * w) for i, w in enumerate(self._widths)])
        missed = abs(self._function(moved) - value - slopes @ (moved - x))
        self._noises.append(missed if np.isfinite(missed) else 0.0)

    def _beside(self, x: np.ndarray, i: int, width: np.ndarray) -> float:
        """On the side with more room, if the usual one has too little."""
        above, below = self._upper[i] - x[i], x[i] - self._lower[i]
        entry = x[i] + width if above >= min(width, below) else x[i] - width
        return float(np.clip(entry, self._lower[i], self._upper[i]))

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


def parabola(a: float, rise_a: Any, b: float, rise_b: Any) -> tuple[Any, Any]:
    """Its slope and curvature at 0, from its rise to `a` and to `b`. It writes over arrays."""
    rise_a /= a
    rise_b /= b
    rise_b -= rise_a
    rise_b *= 2 / (b - a)
    rise_a -= rise_b * (a / 2)
    return rise_a, rise_b


def stencil(entry: float, width: Any, lower: float, upper: float) -> tuple[float, float]:
    """A point on either side of `entry`; or, beside a bound, two on the side with more room."""
    if lower <= entry - width and entry + width <= upper:
        return float(entry - width), float(entry + width)
    is_upward = upper - entry > entry - lower
    far = float(np.clip(entry + (2 if is_upward else -2) * width, lower, upper))
    return (entry + far) / 2, far
