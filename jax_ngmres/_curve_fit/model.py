"""A model on the host, in float64: its curve and the curve's derivatives in the free parameters."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.data import as_array, is_table
from jax_ngmres._arguments.functions import UNTRACEABLE
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._scipy.jacobians import JacobianByDifferences
from jax_ngmres._trees.leaves import is_traced

_EPS = float(np.finfo(float).eps)
_SHORTEST_PROBE = 0.1  # of a step, as Transtrum and Sethna advise


class Model:
    """Each method takes the free parameters. The model is never called twice running with one x."""

    def __init__(self, f: Any, xdata: Any, parameters: Parameters, jac: Any = None) -> None:
        self._f, self._xdata, self._jac, self._parameters = f, xdata, jac, parameters
        free = list(parameters.free)
        self.start, self.num_calls = parameters.start[free], 0
        self.limits = parameters.lower[free], parameters.upper[free]
        self._differences = JacobianByDifferences(self.curve, self.limits)
        self._latest: dict[str, tuple[bytes, Any]] = {}
        self._compiled: Closed | None = None
        try:
            self.shape = self._examined()
        except TypeError:  # JAX takes no table
            if not any(map(is_table, jax.tree.leaves(xdata))):
                raise
            self._xdata = jax.tree.map(lambda x: as_array("xdata", x), xdata)
            self.shape = self._examined()

    @property
    def closes_over_a_tracer(self) -> bool:
        return self._compiled is not None and any(map(is_traced, self._compiled.captured))

    @property
    def is_exact(self) -> bool:
        return self._jac is not None or self._compiled is not None

    @property
    def accuracy(self) -> float:
        """Of the latest Jacobian, relative to each column."""
        return _EPS if self.is_exact else self._differences.accuracy

    def curve(self, x: np.ndarray) -> np.ndarray:
        if self._compiled is not None:
            return self._both(x)[0]
        return np.array(self._output(x), float).ravel()

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The curve, and the Jacobian with a row for each point."""

        def compute() -> tuple[np.ndarray, np.ndarray]:
            if self._compiled is not None and self._jac is None:
                return self._both(x)
            curve = self.curve(x)
            if self._jac is None:
                return curve, self._differences.at(x, curve)
            found = np.asarray(self._jac(self._xdata, *self._all(x)), float)
            if found.shape != (shape := (curve.size, len(self._parameters.names))) and not (
                shape[1] == 1 and found.size == curve.size
            ):
                raise ValueError(f"`jac` must return shape {shape}, not {found.shape}.")
            return curve, found.reshape(shape)[:, self._parameters.free]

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

    def _examined(self) -> tuple[int, ...]:
        """The curve's shape. Inside a trace NumPy code just runs, while JAX's compiles nothing."""
        outputs = []
        with contextlib.suppress(*UNTRACEABLE):  # then it may use JAX, but needs real values
            jax.eval_shape(lambda: outputs.append(self._output(self.start)))
            if not is_traced(outputs[0]):
                return np.shape(outputs[0])
            self._latest.clear()
            fixed = self._f, self._xdata, self._parameters.start, self._parameters.free
            self._compiled = close(_with_jacobian, _free_part, *fixed)
            return outputs[0].shape
        return np.shape(self._output(self.start))

    def _all(self, x: np.ndarray) -> list[Any]:
        return with_free(self._parameters.start, self._parameters.free, x)

    def _output(self, x: np.ndarray) -> Any:
        def compute() -> Any:
            self.num_calls += 1
            output = self._f(self._xdata, *self._all(x))
            if output is None or np.iscomplexobj(output):
                raise TypeError(
                    "`f` must return real numbers. For complex ones use `least_squares`."
                )
            return output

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
