"""A model on the host, in float64: its curve and the curve's derivatives in the free parameters."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.data import as_array, is_table
from jax_ngmres._arguments.functions import UNTRACEABLE
from jax_ngmres._curve_fit import dates
from jax_ngmres._curve_fit.data import Data
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._scipy.jacobians import JacobianByDifferences
from jax_ngmres._trees.leaves import is_traced

T = TypeVar("T")

_EPS = float(np.finfo(float).eps)
_SHORTEST_PROBE = 0.1  # of a step, as Transtrum and Sethna advise


class Model:
    """Each method takes the free parameters. The model is never called twice running with one x."""

    def __init__(self, f: Any, data: Data, parameters: Parameters, jac: Any = None) -> None:
        self._is_present = ~np.isnan(data.y).ravel()
        self._f, self._jac, self._parameters = f, jac, parameters
        free = list(parameters.free)
        self.start, self.num_calls = parameters.start[free], 0
        self.limits = parameters.lower[free], parameters.upper[free]
        self._differences = JacobianByDifferences(self.curve, self.limits)
        self._latest: dict[str, tuple[bytes, Any]] = {}
        self._compiled: Closed | None = None
        self._is_differenced = False  # in some entry of the latest Jacobian
        self.shape = with_usable_x(self._examined, data.x, data.x)

    @property
    def closes_over_a_tracer(self) -> bool:
        return self._compiled is not None and any(map(is_traced, self._compiled.captured))

    @property
    def is_exact(self) -> bool:
        return self._jac is not None or self._compiled is not None

    @property
    def accuracy(self) -> float:
        """Of the latest Jacobian, relative to each column."""
        return self._differences.accuracy if self._is_differenced else _EPS

    def curve(self, x: np.ndarray) -> np.ndarray:
        """Zero at a missing point, where the model may be anything."""
        is_compiled = self._compiled is not None
        curve = self._both(x)[0] if is_compiled else np.array(self._output(x), float).ravel()
        return self._at_present_points(curve)

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curve, and the Jacobian with a row for each point.

        Where a derivative is NaN, as that of 0ᵖ is by JAX's rules, a difference takes its place.
        """

        def compute() -> tuple[np.ndarray, np.ndarray]:
            curve = self.curve(x)
            jacobian = self._at_present_points(derivatives(curve).T).T
            is_unknown = np.isnan(jacobian) & np.isfinite(curve)[:, None]
            self._is_differenced = bool(is_unknown.any())
            if self._is_differenced:
                jacobian = np.where(is_unknown, self._differences.at(x, curve), jacobian)
            return curve, jacobian

        def derivatives(curve: np.ndarray) -> np.ndarray:
            if self._jac is None:
                return self._both(x)[1] if self.is_exact else np.full((curve.size, x.size), np.nan)
            found = np.asarray(self._jac(self._xdata, *self._all(x)), float)
            if found.shape != (shape := (curve.size, len(self._parameters.names))) and not (
                shape[1] == 1 and found.size == curve.size
            ):
                raise ValueError(f"`jac` must return shape {shape}, not {found.shape}.")
            return found.reshape(shape)[:, self._parameters.free]

        return self._remembered("jacobian", x, compute)

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Along `direction`, by one more call. Zero where that shows nothing but rounding."""
        curve, jacobian = self.linearised(x)
        effect = np.max(abs(direction) * abs(jacobian))
        reach = np.max(
            abs(direction) / np.maximum(abs(x), abs(self.start)), initial=0, where=x != 0
        )
        length = max(np.fmin(1e-4 * abs(curve).max() / effect, 1e-3 / reach), _SHORTEST_PROBE)
        for share in (length, -length):
            there = x + share * direction
            if np.isfinite(there).all() and np.array_equal(np.clip(there, *self.limits), there):
                missed = self.curve(there) - curve - jacobian @ (there - x)
                noise = _EPS * (abs(curve) + abs(jacobian) @ abs(x)).max()
                if abs(missed).max() > 8 * (noise + self.accuracy * length * effect):
                    return 2 * missed / share**2
                break
        return 0 * curve

    def _examined(self, xdata: Any) -> tuple[int, ...]:
        """The curve's shape. Inside a trace NumPy code just runs, while JAX's compiles nothing."""
        self._xdata, outputs = xdata, []
        with contextlib.suppress(*UNTRACEABLE):  # then it may use JAX, but needs real values
            jax.eval_shape(lambda: outputs.append(self._output(self.start)))
            if not is_traced(outputs[0]):
                return np.shape(outputs[0])
            self._latest.clear()
            fixed = self._f, self._xdata, self._parameters.start, self._parameters.free
            self._compiled = close(_with_jacobian, _free_part, *fixed)
            return outputs[0].shape
        return np.shape(self._output(self.start))

    def _at_present_points(self, values: np.ndarray) -> np.ndarray:
        is_whole = values.shape[-1] != self._is_present.size or self._is_present.all()
        return values if is_whole else np.where(self._is_present, values, 0)

    def _all(self, x: np.ndarray) -> list[Any]:
        return with_free(self._parameters.start, self._parameters.free, x)

    def _output(self, x: np.ndarray) -> Any:
        def compute() -> Any:
            self.num_calls += 1
            return curve_of(self._f, self._xdata, self._all(x))

        return self._remembered("curve", x, compute)

    def _both(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def compute() -> Any:
            self.num_calls += 1
            return jax.device_get(programs.call(Closed.__call__, self._compiled, x))

        return self._remembered("both", x, compute)

    def _remembered(self, name: str, x: np.ndarray, compute: Callable[[], Any]) -> Any:
        if self._latest.get(name, (None,))[0] != (key := x.tobytes()):
            self._latest[name] = key, compute()
        return self._latest[name][1]


def curve_of(f: Any, xdata: Any, values: Any) -> Any:
    output = f(xdata, *values)
    if output is None or np.iscomplexobj(output) or dates.is_dated(output):
        raise TypeError("`f` must return real numbers. For complex ones use `least_squares`.")
    return output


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


def _free_part(f: Any, xdata: Any, values: Array, free: tuple[int, ...]) -> Array:
    return values[: len(free)]


def _with_jacobian(
    x: Array, f: Any, xdata: Any, values: Array, free: tuple[int, ...]
) -> tuple[Array, Array]:
    def curve(x: Array) -> tuple[Array, Array]:
        return (jnp.ravel(f(xdata, *with_free(values, free, x))).astype(x.dtype),) * 2

    try:
        return jax.jacfwd(curve, has_aux=True)(x)[::-1]
    except UNTRACEABLE:
        raise
    except TypeError:  # a `custom_vjp`, as in `odeint`, has no forward mode
        return jax.jacrev(curve, has_aux=True)(x)[::-1]
