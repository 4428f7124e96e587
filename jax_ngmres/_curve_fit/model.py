"""A model on the host, in float64: its curve and the curve's derivatives in the free parameters."""

import contextlib
import contextvars
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jax_ngmres._arguments.data import as_array, is_table
from jax_ngmres._curve_fit import dates
from jax_ngmres._curve_fit.compiled import Compiled, refuse_jax_after_a_fork
from jax_ngmres._curve_fit.data import Data, paired
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._scipy.jacobians import JacobianByDifferences
from jax_ngmres._trees.leaves import is_traced

T = TypeVar("T")

_EPS = float(np.finfo(float).eps)
_BESIDE, _IRREGULAR = 1e-3, 5**0.5


class Model:
    """Each method takes the free parameters. A curve is a real vector, with 0 at a missing point.

    The user's functions run with the NumPy warnings that were on when this was made.
    """

    def __init__(self, f: Any, data: Data, parameters: Parameters, jac: Any = None) -> None:
        self._f, self._jac, self._parameters = f, jac, parameters
        self._as_user = contextvars.copy_context().run
        free = list(parameters.free)
        self.start, self.num_calls = parameters.start[free], 0
        self.limits = parameters.lower[free], parameters.upper[free]
        self.is_bounded = parameters.is_bounded
        self.forget_steps()
        self._is_differenced = False  # in some entry of the latest Jacobian
        self.compiled: Compiled | None = None

        output = with_usable_x(self._first_output, data.x, data.x)
        self.closes_over_a_tracer = is_traced(output)
        self.shape, self._dtype = data.matched(np.shape(output)), data.y.dtype
        self._own_size = np.size(output)
        require_numbers(output, data)
        is_missing = np.isnan(data.y)
        self.is_missing = np.broadcast_to(is_missing, self.shape) if is_missing.any() else None
        self._is_plain = len(self.shape) == 1 and self.is_missing is None and not data.is_complex
        if self.closes_over_a_tracer:
            return
        self._latest = self.start.tobytes(), self._tidied(output).copy()
        if isinstance(output, jax.Array):
            self.compiled = Compiled.kept(f, self._xdata, parameters)
            if self.compiled is None or not self.compiled.gives(self.start, output):
                self.compiled = Compiled.traced(f, self._xdata, parameters)

    @property
    def is_exact(self) -> bool:
        return self._jac is not None or self.compiled is not None

    @property
    def accuracy(self) -> float:
        """Of the latest Jacobian, relative to each column."""
        return self._differences.accuracy if self._is_differenced else _EPS

    def curve(self, x: np.ndarray) -> np.ndarray:
        """The model is never called twice running with one x."""
        if self._latest[0] != (key := x.tobytes()):
            self._latest = b"", x  # so that two long curves are not held
            self._latest = key, self._borrowed(x).copy()
        return self._latest[1]

    def differentiate(
        self, x: np.ndarray, curve: np.ndarray, sizes: np.ndarray, is_rough: bool, out: np.ndarray
    ) -> None:
        """Writes the Jacobian's columns. A difference takes the place of a NaN, as for 0ᵖ."""
        self._is_differenced = not self.is_exact
        if is_rough:
            self._differences.forward(x, curve, sizes, out)
        elif self._is_differenced:
            for i, size in enumerate(sizes.tolist()):
                self._differences.central(x, curve, i, size, out[i])
        else:
            out[:] = self._tidied(self._derivatives(x), (len(x),))
            if math.isnan(out.sum()):
                is_unknown = np.isnan(out) & np.isfinite(curve)
                for i in np.flatnonzero(is_unknown.any(axis=1)).tolist():
                    np.copyto(out[i], self._differences.central(x, curve, i), where=is_unknown[i])
                    self._is_differenced = True

    def is_outdated_at(self, x: np.ndarray) -> bool:
        """Whether a trace from an earlier fit differs from the model, at a point beside `x`."""
        if self.compiled is None or self.compiled.is_fresh:
            return False
        sizes = np.maximum(abs(x), abs(self.start))
        move = _BESIDE * (sizes + (sizes == 0)) * (1 + np.arange(len(x)) * _IRREGULAR % 1)
        x = np.clip(np.where(x + move <= self.limits[1], x + move, x - move), *self.limits)
        return not self.compiled.gives(x, self._as_user(self._f, self._xdata, *self._all(x)))

    def forget_steps(self) -> None:
        """Those of the differences, which suited another point."""
        self._differences = JacobianByDifferences(self._borrowed, self.limits)

    def trace_again(self) -> None:
        """If the trace is from an earlier fit."""
        if self.compiled is not None and not self.compiled.is_fresh:
            self.compiled = Compiled.traced(self._f, self._xdata, self._parameters)
            self._latest = b"", self.start

    def _derivatives(self, x: np.ndarray) -> np.ndarray:
        if self._jac is None:
            assert self.compiled is not None
            return self.compiled.at(x)[1:]
        found = np.asarray(self._as_user(self._jac, self._xdata, *self._all(x)), self._dtype)
        if found.shape != (shape := (self._own_size, len(self._parameters.names))) and not (
            shape[1] == 1 and found.size == shape[0]
        ):
            raise ValueError(f"`jac` must return shape {shape}, not {found.shape}.")
        columns = found.reshape(shape).T[list(self._parameters.free)]
        return columns.reshape(len(x), *(self.shape if shape[0] > 1 else ()))

    def _first_output(self, xdata: Any) -> Any:
        self._xdata, self.num_calls = xdata, 1
        refuse_jax_after_a_fork(lambda: self._f(xdata, *self._parameters.start))
        return self._f(xdata, *self._parameters.start)

    def _borrowed(self, x: np.ndarray) -> np.ndarray:
        """The curve, in an array that the model may write to again."""
        self.num_calls += 1
        if self.compiled is not None:
            return self._tidied(self.compiled.at(x)[0])
        return self._tidied(self._as_user(self._f, self._xdata, *self._all(x)))

    def _tidied(self, output: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
        values, shape = np.asarray(output, self._dtype), leading + self.shape
        if self._is_plain and values.shape == shape:
            return values
        if values.shape != shape:
            own = values.shape[len(leading) :]
            ones = (1,) * (len(self.shape) - len(own))
            values = np.broadcast_to(values.reshape(leading + ones + own), shape)
        if self.is_missing is not None:
            values = np.where(self.is_missing, 0, values)
        return paired(values.reshape(*leading, -1))

    def _all(self, x: np.ndarray) -> Any:
        _, values, _, _, free = self._parameters
        return x if len(x) == len(values) else with_free(values, free, x)


def require_numbers(output: Any, data: Data) -> None:
    if output is None or dates.is_dated(output):
        raise TypeError("`f` must return numbers.")
    if np.iscomplexobj(output) and not data.is_complex:
        raise TypeError(
            "`f` returns complex numbers, but `ydata` is real. Return the part that was measured, "
            "or pass `ydata` as complex to fit both."
        )


def with_usable_x(attempt: Callable[[Any], T], xdata: Any, fitted: Any) -> T:
    """`attempt(xdata)`; if that fails, with arrays for its tables, and then numbers for its dates.

    They are first left as they are, since the model may be written for them.
    """
    leaves, forms = jax.tree.leaves(xdata), [lambda: xdata]
    if any(is_table(leaf) and not dates.is_dated(leaf) for leaf in leaves):
        forms.append(lambda: jax.tree.map(_as_array, xdata))
    if any(map(dates.is_dated, leaves)):
        forms.append(lambda: jax.tree.map(_as_array, dates.as_numbers(xdata, fitted)))
    for form in forms[:-1]:
        with contextlib.suppress(TypeError):
            return attempt(form())
    return attempt(forms[-1]())


def _as_array(leaf: Any) -> Any:
    return as_array("xdata", leaf) if is_table(leaf) else leaf
