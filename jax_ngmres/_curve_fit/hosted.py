"""The whole solver, on a model that stays on the host. With padding, most share one program."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jax_ngmres._curve_fit.misfits import Misfits
from jax_ngmres._gauss_newton import Posed, solve
from jax_ngmres._jacobian.dense import DenseJacobian, DenseSource
from jax_ngmres._jacobian.residuals import Residuals
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._problem.robust import Cost
from jax_ngmres._problem.rows import Rows
from jax_ngmres._runtime import host, interpreter
from jax_ngmres._runtime.closure import close
from jax_ngmres._runtime.cpu import float64_on_cpu
from jax_ngmres._scipy.jacobians import GOOD_ACCURACY
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import watching
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.vector import Vector

_HEIGHTS, _WIDTHS = (256, 4096), (10, 30)  # beyond them, sizes double
_TALL = 2**16  # rows. Beyond, memory matters more than compiling, and there is no padding


def solved(
    misfits: Misfits, start: np.ndarray, cost: Cost, max_evals: int, callback: Any
) -> tuple[np.ndarray, np.int32]:
    """The answer and its status."""
    padded = _Padded(misfits)
    lower: Any
    upper: Any
    x, lower, upper = map(padded.wide, (start, *misfits.model.limits))
    accuracy = np.float64(0 if misfits.is_exact else GOOD_ACCURACY)
    with (
        float64_on_cpu(),
        host.reachable(padded) as handle,
        watching(False, callback) as (monitor, _),
    ):
        values, columns, second = (
            close(function, example, x, handle, padded.height)
            for function, example in ((_values, _at), (_columns, _at), (_second, _along))
        )
        layout = Layout.of(x, packed=True)
        source = _Source(Residuals(values, second), layout, columns, accuracy=accuracy)
        problem = Posed(source, padded.by_point(cost), x, Bounds([lower], [upper]), is_mapped=False)
        options = Options.checked(None, max_evals, max_evals, False, monitor)
        result = interpreter.call(solve, problem, "fit", None, options, None)
    return np.array(result.params)[: len(start)], np.int32(result.status)


class _Source(DenseSource):
    def jacobian(self, x: Vector, rows: Rows, box: Box | None) -> DenseJacobian:
        """The host has put differences in the place of NaN."""
        return DenseJacobian(self.columns(x))


class _Padded:
    def __init__(self, misfits: Misfits) -> None:
        self._misfits, self._size = misfits, len(misfits.model.start)
        self.height, self._width = misfits.height, self._size
        if self.height <= _TALL:
            self.height, self._width = _padded(self.height, _HEIGHTS), _padded(self._size, _WIDTHS)

    def by_point(self, cost: Cost) -> Cost:
        """A robust loss acts on the modulus of a complex residual."""
        if self._misfits.parts == 1 or cost.robust is None:
            return cost
        return cost._replace(axis=-1, shapes=((self.height // 2, 2),))

    def wide(self, x: np.ndarray) -> np.ndarray:
        """The padding has bounds of 0 on both sides."""
        return np.concatenate([x, np.zeros(self._width - self._size)])

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._tall(self._misfits.at(x[: self._size]))

    def columns(self, x: np.ndarray) -> np.ndarray:
        columns, own = (
            np.zeros((self._width, self.height)),
            self._misfits.linearised(x[: self._size]),
        )
        columns[: self._size, : own.shape[1]] = own[:-1]
        return columns

    def curvature(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._tall(self._misfits.curvature(x[: self._size], direction[: self._size]))

    def _tall(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.zeros(self.height - len(rows))])


def _padded(size: int, sizes: tuple[int, ...]) -> int:
    return next((each for each in sizes if each >= size), 1 << (size - 1).bit_length())


def _at(start: Array, *_: Any) -> Vector:
    return (start,)


def _along(start: Array, *_: Any) -> tuple[Vector, Vector]:
    return (start,), (start,)


def _floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float)


def _values(x: Vector, _: Array, handle: host.Handle, height: int) -> Any:
    rows = host.call_bare(handle, _Padded.values, _floats(height), x[0])
    return (rows,), ([rows], None)


def _columns(x: Vector, _: Array, handle: host.Handle, height: int) -> Any:
    return (host.call_bare(handle, _Padded.columns, _floats(x[0].size, height), x[0]),)


def _second(line: tuple[Vector, Vector], _: Array, handle: host.Handle, height: int) -> Any:
    return (host.call_bare(handle, _Padded.curvature, _floats(height), line[0][0], line[1][0]),)
