"""A user's step as a function from a vector to a `Point`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._accelerate.infinities import finite_part, with_infinities
from jax_ngmres._problem.from_loss import unknowns_of
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.closure import Closed, Program, close
from jax_ngmres._runtime.loops import repeated
from jax_ngmres._runtime.skeleton import split
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


class Inputs(NamedTuple):
    """All that a step reads besides the unknowns."""

    carried: list[Array]  # the other leaves of the parameters
    infinities: Vector
    captured: list[Any]


def trace_step(advance: Callable[..., Any], params: PyTree, packed: bool, *rest: Any) -> Closed:
    """`advance(params, *rest)` gives the step's output, and the loss there or None."""
    return close(_advanced, _unknowns_and_carried, params, packed, advance, *rest)


def evaluate(
    step: Program, layout: Layout, x: Vector, inputs: Inputs, lead: Array | None = None
) -> Point:
    """The output for `x`, or for where `lead` calls take it.

    With no loss, its value is the norm of its residual.
    """
    params = layout.unpack(with_infinities(x, inputs.infinities)), inputs.carried
    if lead is not None:
        # As the user's own loop would, on their tree. XLA leaves out the loss, which is not used.
        params = repeated(lambda params: step(params, inputs.captured)[:2], lead, params)
        x = finite_part(layout.pack(params[0]), inputs.infinities)
    output, carried, value = step(params, inputs.captured)
    image = finite_part(layout.pack(output), inputs.infinities)
    residual = vec.subtract(image, x)
    value = vec.norm(lax.stop_gradient(residual)) if value is None else value
    value = value.astype(jnp.promote_types(layout.dtype, value.dtype))
    return Point(image, value, residual, layout.largest(residual), carried)


def _unknowns_and_carried(params: PyTree, packed: bool, *_: Any) -> tuple[PyTree, list[Array]]:
    return unknowns_of(params, packed), split(Layout.of(params, packed).others(params))[0]


def _advanced(
    x: tuple[PyTree, list[Array]],
    params: PyTree,
    packed: bool,
    advance: Callable[..., Any],
    *rest: Any,
) -> tuple[PyTree, list[Array], Array | None]:
    layout = Layout.of(params, packed)
    skeleton = split(layout.others(params))[1]
    output, value = advance(layout.merge(x[0], skeleton.fill(x[1])), *rest)
    return layout.merge(output, None), split(layout.others(output))[0], value
