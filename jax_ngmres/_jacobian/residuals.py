"""Traces a user's residual function, and its second derivative along a line."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments.functions import call_residuals
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.rows import Rows
from jax_ngmres._runtime.closure import Closed, can_derive, close, derive
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._runtime.settings import exact_products, replicated
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector

# How JAX refuses a mode of differentiation, as for a `custom_vjp` or a `while_loop`.
NO_SUCH_MODE = TypeError, ValueError, NotImplementedError


class Function(NamedTuple):
    """A user's function and its arguments."""

    name: str
    function: Callable[..., Any]
    params: PyTree
    args: tuple[Any, ...]
    has_aux: bool
    options: Any = None  # it does not read them, but a derivative in them needs its custom rules
    packed: bool = True
    traced: Closed | None = None  # stands in for `rows`

    def residuals(self, params: PyTree) -> tuple[PyTree, list[Array], PyTree]:
        """As they were returned, their leaves that have entries, and the auxiliary output."""
        with exact_products():
            return call_residuals(self.name, self.function, params, self.args, self.has_aux)

    def rows(self, x: Vector) -> tuple[Rows, tuple[list[Array], PyTree]]:
        if self.traced is not None:
            return self.traced(x)
        layout = Layout.of(self.params, self.packed)
        _, leaves, aux = self.residuals(layout.unpack(x, self.params))
        is_complex = any(map(jnp.iscomplexobj, leaves))
        dtype = jnp.dtype(f"complex{16 * layout.dtype.itemsize}") if is_complex else layout.dtype
        rows = [leaf.astype(dtype) for leaf in leaves]
        if jax.device_count() == 1:
            rows = [jnp.concatenate([part.ravel() for part in rows])]
        return tuple(rows), (leaves, aux)

    def along(self, x: Vector, direction: Vector) -> Rows:
        """J times `direction`."""
        with exact_products():  # for custom rules too
            return jax.jvp(self.rows, (x,), (direction,), has_aux=True)[1]


class Residuals(NamedTuple):
    """Programs of the unknowns as a vector."""

    values: Closed
    second: Closed | None = None  # also of a direction; None if it is not to be had

    @classmethod
    def of(cls, function: Function) -> "Residuals":
        return cls(close(_values, start_of, function))

    def derivative(self, function: Function, of: Callable[..., Any], example: Any) -> Closed:
        """`of(x, function)`. Where it can be had from `values`, the user's code is not run."""
        if not can_derive(self.values):
            return close(of, example, function)

        def by_values(x: Any, values: Closed) -> Any:
            return of(x, function._replace(traced=values))

        return derive(
            self.values, of, by_values, lambda: example(function._replace(traced=self.values))
        )

    def with_curvature(self, function: Function) -> "Residuals":
        with contextlib.suppress(*NO_SUCH_MODE):
            return self._replace(
                second=self.derivative(function, _second_derivative, with_direction)
            )
        return self

    @property
    def shapes(self) -> Rows:
        return self.values.program.output[0]

    @property
    def leaves(self) -> list[Any]:
        """The shapes and dtypes that the user's function returns."""
        return self.values.program.output[1][0]

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest residual."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves)

    def at(self, x: Vector) -> tuple[Rows, PyTree]:
        rows, (_, aux) = self.values(x)
        return rows, aux

    def curvature(self, x: Vector, direction: Vector) -> Rows | None:
        """Zero in a row where it is undefined."""
        return None if self.second is None else _without_nan(self.second, (x, direction))


@stage
def _without_nan(function: Closed, x: Any) -> Rows:
    return tuple(jnp.where(jnp.isnan(part), 0, part) for part in function(x))


def difference_ends(x: Vector, eps: float, box: Box | None) -> Array:
    """Above and below each entry, for a central difference, as far as the box allows."""
    step = eps ** (1 / 3) * jnp.where(x[0] == 0, 1, abs(x[0]))
    ends = jnp.stack([x[0] + step, x[0] - step])
    return ends if box is None else box.clip((ends,))[0]


def start_of(function: Function, *_: Any) -> Vector:
    return as_vector(function.params, function.packed)


def with_direction(function: Function, *_: Any) -> tuple[Vector, Vector]:
    return start_of(function), start_of(function)


def as_vector(params: PyTree, packed: bool = True) -> Vector:
    """If it is `packed`, every device gets all of it."""
    return Layout.of(params, packed).pack(replicated(params) if packed else params)


def _values(x: Vector, function: Function) -> Any:
    return function.rows(x)


def _second_derivative(line: tuple[Vector, Vector], function: Function) -> Rows:
    x, direction = line
    return jax.jvp(lambda x: function.along(x, direction), (x,), (direction,))[1]
