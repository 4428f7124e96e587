"""Makes a JAX loss of a NumPy function that cannot be traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._runtime import host
from jax_ngmres._scipy.differences import Differences, Limits, Steps


class NumpyFunction:
    """The user's value and gradient, however they are given."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: Any, steps: Steps, limits: Limits
    ) -> None:
        self._fun, self._jac = fun, jac
        self._args = args if isinstance(args, tuple) else (args,)
        self._differences = Differences(lambda x: _scalar(self._call(x)), steps, limits)
        self.num_calls = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._jac is True:
            value, grad = self._call(x)
        else:
            value = _scalar(self._call(x))
            if callable(self._jac):
                grad = self._jac(x.copy(), *self._args)
            else:
                grad = self._differences.gradient(x, value)
        if np.size(grad) != x.size:
            raise ValueError(f"`jac` must return {x.size} numbers, not shape {np.shape(grad)}.")
        return _scalar(value), np.asarray(grad, float).ravel()

    def _call(self, x: np.ndarray) -> Any:
        self.num_calls += 1
        return self._fun(x.copy(), *self._args)


def numpy_loss(x: Array, function: host.Handle) -> Array:
    """A JAX loss that calls the `NumpyFunction` behind the handle."""

    def value_and_grad(x: Array, number: Array) -> tuple[Array, Array]:
        ends_the_solve = jnp.nan * x[0], jnp.nan * x
        handle = function._replace(number=number)
        return host.call(handle, lambda function, x: function(x), ends_the_solve, x)

    loss = jax.custom_vjp(lambda x, number: value_and_grad(x, number)[0])
    loss.defvjp(value_and_grad, lambda grad, cotangent: (cotangent * grad, None))
    return loss(x, function.number)


def _scalar(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError(f"`fun` must return a scalar, not shape {np.shape(value)}.")
    return float(np.asarray(value).item())
