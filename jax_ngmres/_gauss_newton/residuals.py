"""Traces a user's residual function, its Jacobian and its second derivative."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments.functions import call_residuals
from jax_ngmres._gauss_newton.rows import Columns, Rows, count
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._runtime.settings import replicated
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree, num_unknowns

_MOST_UNKNOWNS = 2000  # a step costs their cube
_MOST_ENTRIES = 2**28
LIMITS = f"at most {_MOST_UNKNOWNS} unknowns, and the Jacobian 2²⁸ entries for each device"


class Function(NamedTuple):
    """A user's function and its arguments."""

    name: str
    function: Callable[..., Any]
    params: PyTree
    args: tuple[Any, ...]
    has_aux: bool
    options: Any = None  # it does not read them, but a derivative in them needs its custom rules

    def leaves(self, params: PyTree) -> tuple[list[Array], PyTree]:
        return call_residuals(self.name, self.function, params, self.args, self.has_aux)

    def rows(self, x: Array) -> tuple[Rows, tuple[list[Array], PyTree]]:
        layout = Layout.of(self.params, packed=True)
        leaves, aux = self.leaves(layout.unpack((x,), self.params))
        is_complex = any(map(jnp.iscomplexobj, leaves))
        dtype = jnp.dtype(f"complex{16 * layout.dtype.itemsize}") if is_complex else layout.dtype
        rows = [leaf.astype(dtype) for leaf in leaves]
        if jax.device_count() == 1:
            rows = [jnp.concatenate([part.ravel() for part in rows])]
        return tuple(rows), (leaves, aux)


class Residuals(NamedTuple):
    """Programs of the flat unknowns."""

    values: Closed
    jacobian: Closed
    second: Closed | None  # also of a direction; None if JAX cannot take it

    @classmethod
    def of(cls, function: Function, values: Closed, with_second: bool = True) -> "Residuals":
        try:
            jacobian = close(_forward_jacobian, flat_start, function)
        except TypeError:  # a `custom_vjp`, as in `odeint`, has no forward mode
            return cls(values, close(_reverse_jacobian, flat_start, function), None)
        second = None
        if with_second:
            with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                second = close(_second_derivative, _with_direction, function)
        return cls(values, jacobian, second)

    @property
    def eps(self) -> float:
        """The rounding unit of the coarsest residual."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.values.program.output[1][0])

    def at(self, x: Array) -> tuple[Rows, PyTree]:
        rows, (_, aux) = self.values.program(x, self.values.captured)
        return rows, aux

    def columns(self, x: Array) -> Columns:
        return self.jacobian.program(x, self.jacobian.captured)

    def curvature(self, x: Array, direction: Array) -> Rows | None:
        return self.second and self.second.program((x, direction), self.second.captured)

    def captured(self) -> list[list[Any]]:
        """What the residuals and the Jacobian depend on."""
        return [self.values.captured, self.jacobian.captured]

    def given(self, captured: list[list[Any]]) -> "Residuals":
        programs = self.values.program, self.jacobian.program
        values, jacobian = map(Closed, programs, captured)
        return Residuals(values, jacobian, None)


def trace_values(function: Function) -> Closed:
    return close(_values, flat_start, function)


def rows_of(values: Closed) -> Rows:
    """Their shapes and dtypes."""
    return values.program.output[0]


def is_too_large(params: PyTree, values: Closed | None = None) -> bool:
    """For the Jacobian to be formed. Without `values`, as far as the unknowns alone show."""
    width, height = num_unknowns(params), 0 if values is None else count(rows_of(values))
    return width > _MOST_UNKNOWNS or width * height > _MOST_ENTRIES * jax.device_count()


def flat_start(function: Function) -> Array:
    return flattened(function.params)


def flattened(params: PyTree) -> Array:
    """Every device gets all of the unknowns, which are few."""
    return Layout.of(params, packed=True).pack(replicated(params))[0]


def _with_direction(function: Function) -> tuple[Array, Array]:
    return flat_start(function), flat_start(function)


def _values(x: Array, function: Function) -> Any:
    return function.rows(x)


def _forward_jacobian(x: Array, function: Function) -> Columns:
    def column(direction: Array) -> Rows:
        return jax.jvp(function.rows, (x,), (direction,), has_aux=True)[1]

    return jax.vmap(column)(jnp.zeros_like(x)[None] + jnp.eye(len(x), dtype=x.dtype))


def _reverse_jacobian(x: Array, function: Function) -> Columns:
    def parts(x: Array) -> list[tuple[Array, ...]]:
        return [(r.real, r.imag) if jnp.iscomplexobj(r) else (r,) for r in function.rows(x)[0]]

    rows = (jax.lax.complex(*p) if len(p) == 2 else p[0] for p in jax.jacrev(parts)(x))
    return tuple(jnp.moveaxis(part, -1, 0) for part in rows)


def _second_derivative(line: tuple[Array, Array], function: Function) -> Rows:
    x, direction = line

    def first(x: Array) -> Rows:
        return jax.jvp(function.rows, (x,), (direction,), has_aux=True)[1]

    return jax.jvp(first, (x,), (direction,))[1]
