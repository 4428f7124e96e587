"""Fits a model that stays on the host. With padding, nearly every model shares one program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._curve_fit.data import Data
from jax_ngmres._curve_fit.model import Model
from jax_ngmres._gauss_newton import Posed, solve
from jax_ngmres._jacobian.dense import DenseSource
from jax_ngmres._jacobian.residuals import Residuals
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._problem.robust import Cost
from jax_ngmres._runtime import host, programs
from jax_ngmres._runtime.closure import close
from jax_ngmres._runtime.cpu import float64_on_cpu
from jax_ngmres._scipy.jacobians import GOOD_ACCURACY
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import watching
from jax_ngmres._solve.result import Result
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector
from jax_ngmres._uncertainty import spread
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.spread import Estimate, Spread

_HEIGHTS, _WIDTHS = (256, 4096), (10, 30)  # beyond them, sizes double
_with_one_callback = functools.partial(jax.jit, static_argnums=3)  # see `host.call`


class Hosted:
    """The whitened residuals. Call its methods inside `float64_on_cpu`."""

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self._data = model, data
        self._y = np.broadcast_to(data.y, data.matched(model.shape)).ravel()
        self._is_missing = np.isnan(self._y)[:, None]
        self.points = np.flatnonzero(~self._is_missing)  # those that are fitted
        self.count, self._size = len(self.points), len(model.start)
        self.height, self._width = _padded(self.count, _HEIGHTS), _padded(self._size, _WIDTHS)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Model less data."""
        return self._whitened((self.model.curve(x) - self._y)[:, None])[:, 0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._whitened(self.model.linearised(x)[1])

    def solve(self, cost: Cost, max_evals: int, callback: Any = None) -> tuple[np.ndarray, Result]:
        lower: Any
        upper: Any
        start, lower, upper = map(self._wide, (self.model.start, *self.model.limits))
        accuracy = np.float64(0 if self.model.is_exact else GOOD_ACCURACY)
        server = host.Server()
        with (
            host.reachable(server, self) as handle,
            watching(False, callback, server) as (monitor, call),
        ):
            values, columns, second = (
                close(function, example, start, handle, self.height)
                for function, example in ((_values, _at), (_columns, _at), (_second, _along))
            )
            layout = Layout.of(start, packed=True)
            source = DenseSource(Residuals(values, second), layout, columns, accuracy=accuracy)
            problem = Posed(source, cost, start, Bounds([lower], [upper]), is_mapped=False)
            options = Options.checked(None, max_evals, max_evals, False, monitor)
            result = call(solve, problem, "fit", None, options, None)
        return np.array(result.params)[: self._size], result

    def spread(self, x: np.ndarray, noise: Noise) -> Spread:
        rows, columns = self.padded_residuals(x), self.padded_columns(x)
        given = self._wide(x), rows, columns, np.int32(self.count), np.float64(self.model.accuracy)
        found = jax.device_get(programs.call(_spread, *given, noise))
        part = slice(self._size)
        return found._replace(
            x=x,
            factor=found.factor[part],
            is_held=found.is_held[part],
            is_fixed=found.is_fixed[part],
        )

    def padded_residuals(self, x: np.ndarray) -> np.ndarray:
        return self._tall(self.residuals(x[: self._size]))

    def padded_columns(self, x: np.ndarray) -> np.ndarray:
        columns = np.zeros((self._width, self.height))
        columns[: self._size, : self.count] = self.jacobian(x[: self._size]).T
        return columns

    def padded_curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if not direction.any():
            return np.zeros(self.height)
        curvature = self.model.curvature(x[: self._size], direction[: self._size])
        return self._tall(self._whitened(curvature[:, None])[:, 0])

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        """From a row for every point, or one for all, to a row for each that is fitted."""
        whitened = self._data.whitened(np.where(self._is_missing, 0, columns))
        return whitened if self.count == len(whitened) else whitened[self.points]

    def _tall(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.zeros(self.height - self.count)])

    def _wide(self, x: np.ndarray) -> np.ndarray:
        """The padding has bounds of 0 on both sides."""
        return np.concatenate([x, np.zeros(self._width - self._size)])


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that calls a model. Trials may overflow, and that is no news."""
    return float64_on_cpu()(np.errstate(all="ignore")(function))


def _padded(size: int, sizes: tuple[int, ...]) -> int:
    return next((each for each in sizes if each >= size), 1 << (size - 1).bit_length())


def _at(start: Array, *_: Any) -> Vector:
    return (start,)


def _along(start: Array, *_: Any) -> tuple[Vector, Vector]:
    return (start,), (start,)


@_with_one_callback
def _values(x: Vector, _: Array, handle: host.Handle, height: int) -> Any:
    rows = host.call(handle, Hosted.padded_residuals, np.full(height, np.nan), x[0])
    return (rows,), ([rows], None)


@_with_one_callback
def _columns(x: Vector, _: Array, handle: host.Handle, height: int) -> Any:
    return (host.call(handle, Hosted.padded_columns, np.full((x[0].size, height), np.inf), x[0]),)


@_with_one_callback
def _second(line: tuple[Vector, Vector], _: Array, handle: host.Handle, height: int) -> Any:
    return (host.call(handle, Hosted.padded_curvature, np.zeros(height), line[0][0], line[1][0]),)


def _spread(
    x: Array, rows: Array, columns: Array, count: Array, eps: Array, noise: Noise
) -> Spread:
    estimate = Estimate((x,), (x,), Box((x - jnp.inf,), (x + jnp.inf,)))
    return spread.of_residuals(estimate, (rows,), (columns,), count, eps, noise)
