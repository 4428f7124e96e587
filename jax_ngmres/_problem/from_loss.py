"""Makes an `Objective` of a user's loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments.functions import call_loss
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime.closure import USER_SCOPE, Closed, close
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


def trace_loss(
    loss: Callable[..., Any], params: PyTree, args: tuple[Any, ...], has_aux: bool, layout: Layout
) -> Closed:
    """The loss as a function of the unknown leaves alone, traced just this once."""

    def of_unknowns(unknowns: PyTree) -> tuple[Array, PyTree]:
        return call_loss(loss, layout.merge(unknowns, params), args, has_aux)

    return close(of_unknowns, layout.unpack(layout.pack(params)))


def evaluate(loss: Callable[..., Any], layout: Layout, x: Vector, captured: list[Any]) -> Point:
    differentiate = jax.value_and_grad(loss, has_aux=True)
    with jax.named_scope(USER_SCOPE):
        (value, aux), grad = differentiate(layout.unpack(x), captured)
        grad = layout.pack(grad, gradient=True)
    value = value.astype(jnp.promote_types(layout.dtype, value.dtype))
    return Point(x, value, grad, layout.largest(grad), aux)


def objective_of(loss: Closed, layout: Layout, params: PyTree, args: tuple[Any, ...]) -> Objective:
    """Its `scales` are blank until the driver has a point to take them from."""
    captured = jax.lax.stop_gradient(loss.captured)
    # Under `jit` the gradient is derived once, however many places evaluate it.
    compiled = jax.jit(
        lambda x, captured: evaluate(loss.function, layout, x, captured), inline=True
    )
    return Objective(
        evaluate=lambda x: compiled(x, captured),
        layout=layout,
        value_eps=layout.value_eps(loss.output[0].dtype),
        scales=Scales.blank(),
        params=params,
        args=args,
        measured_noise=jnp.zeros((), jnp.promote_types(layout.dtype, loss.output[0].dtype)),
        loss=lambda unknowns: loss.function(unknowns, captured)[0],
    )
