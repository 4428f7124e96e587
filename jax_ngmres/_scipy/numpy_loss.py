"""Makes a JAX loss of a NumPy function that cannot be traced."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_ngmres._runtime import host
from jax_ngmres._scipy.differences import Differences


class NumpyFunction:
    """The user's value and gradient, however they are given.

    Without `jac` it knows more than the solver: the calls made, and the gradient's error. So it
    ends the solve itself, with NaN once `max_calls` are spent, or with a gradient of zero once no
    more can be gained. `found` then holds the true value and slopes.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: Any,
        differences: Callable[[Callable[[np.ndarray], float]], Differences],
        tol: float | None,
        max_calls: int | None,
    ) -> None:
        self._fun, self._jac, self.tol, self._max_calls = fun, jac, tol, max_calls or np.inf
        self._args = args if isinstance(args, tuple) else (args,)
        self._differences = differences(lambda x: _scalar(self._call(x)))
        self._least = np.inf
        self._latest: dict[bytes, tuple[float, np.ndarray]] = {}
        self.num_calls, self.num_gradients, self.is_over_budget = 0, 0, False
        self.found: dict[bytes, tuple[float, np.ndarray]] = {}

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._jac is not True and not callable(self._jac):
            return self._by_differences(x)
        # A step below rounding repeats a point. SciPy would not call the function again either.
        key = x.tobytes()
        if key not in self._latest:
            self._latest = {key: self._with_jac(x)}
        return self._latest[key]

    def _with_jac(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.num_gradients += 1
        value = self._call(x)
        value, grad = value if self._jac is True else (value, self._jac(x.copy(), *self._args))
        if np.size(grad) != x.size:
            raise ValueError(f"`jac` must return {x.size} numbers, not shape {np.shape(grad)}.")
        return _scalar(value), np.array(grad, float).ravel()

    def _by_differences(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.is_over_budget = self.num_calls >= self._max_calls
        if self.is_over_budget:
            return np.nan, np.nan * x
        self.num_gradients += 1
        value = _scalar(self._call(x))
        slopes, is_spent = self._differences.gradient(x, value, self.tol)
        self._least = min(self._least, value)
        if not is_spent or self.tol is not None:
            return value, slopes
        self.found[x.tobytes()] = value, slopes
        return self._least, 0 * x

    def _call(self, x: np.ndarray) -> Any:
        self.num_calls += 1
        return self._fun(x.copy(), *self._args)


def numpy_loss(x: Array, function: host.Handle) -> Array:
    """A JAX loss that calls the `NumpyFunction` behind the handle."""
    loss = jax.custom_vjp(lambda x, function: _value_and_grad(x, function)[0])
    loss.defvjp(_value_and_grad, lambda grad, cotangent: (cotangent * grad, None))
    return loss(x, function)


def _value_and_grad(x: Array, function: host.Handle) -> tuple[Array, Array]:
    return host.call_bare(function, operator.call, (x[0], x), x)


def _scalar(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError(f"`fun` must return a scalar, not shape {np.shape(value)}.")
    return float(np.asarray(value).item())
