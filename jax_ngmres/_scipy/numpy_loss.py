"""Makes a JAX loss of a NumPy function that cannot be traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_ngmres._runtime import host
from jax_ngmres._scipy.differences import Differences
from jax_ngmres._solve.monitor import Progress


class NumpyFunction:
    """The user's value and gradient, however they are given."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: Any) -> None:
        self._fun, self._jac = fun, jac
        self._args = args if isinstance(args, tuple) else (args,)
        self._differences = Differences(lambda x: _scalar(self._call(x)))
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


class Bridge:
    """A loss and a callback that keep their identity from call to call, and so their program."""

    function: NumpyFunction
    report: Callable[[Progress], bool]

    def __init__(self) -> None:
        self.guard = host.Guard()

        def on_host(x: np.ndarray) -> tuple[float, np.ndarray]:
            # After an exception nothing is finite, which ends the solve.
            return self.guard.attempt(lambda: self.function(x), (np.nan, np.full_like(x, np.nan)))

        def value_and_grad(x: Array) -> tuple[Array, Array]:
            return host.call(on_host, (x[0], x), x)

        loss = jax.custom_vjp(lambda x: value_and_grad(x)[0])
        loss.defvjp(value_and_grad, lambda grad, cotangent: (cotangent * grad,))
        self.loss = loss

    def callback(self, progress: Progress) -> bool:
        return self.guard.attempt(lambda: self.report(progress), True)


_idle_bridges: list[Bridge] = []  # more than one only for nested or concurrent calls


@contextlib.contextmanager
def bridged(function: NumpyFunction, report: Callable[[Progress], bool]) -> Iterator[Bridge]:
    bridge = _idle_bridges.pop() if _idle_bridges else Bridge()
    bridge.function, bridge.report = function, report
    try:
        yield bridge
    finally:
        del bridge.function, bridge.report
        _idle_bridges.append(bridge)


def _scalar(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError(f"`fun` must return a scalar, not shape {np.shape(value)}.")
    return float(np.asarray(value).item())
