"""Makes an `Objective` of a user's loss."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments.functions import call_loss, call_step
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.closure import Closed, Program, close
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


def trace_loss(
    loss: Callable[..., Any],
    params: PyTree,
    args: tuple[Any, ...],
    has_aux: bool,
    packed: bool,
    bounds: Any = None,
) -> Closed:
    """`((value, aux), grad)` as a function of the unknown leaves alone.

    It does not read `bounds`, but a derivative in them needs its custom rules.
    """
    return close(_value_and_grad, unknowns_of, params, packed, loss, args, has_aux, bounds)


def trace_value(
    loss: Callable[..., Any], params: PyTree, args: tuple[Any, ...], packed: bool
) -> Closed:
    return close(_value, unknowns_of, params, packed, loss, args)


def trace_step(
    step: Callable[..., Any], params: PyTree, args: tuple[Any, ...], packed: bool
) -> Closed:
    """`Classic`'s preconditioner, as a function of a list that holds the unknowns."""
    return close(_stepped, _listed, params, packed, 1, step, args)


def trace_product(
    product: Callable[..., Any], params: PyTree, args: tuple[Any, ...], packed: bool
) -> Closed:
    """`Fused`'s, of a list of the unknowns and a vector like them."""
    return close(_multiplied, _listed, params, packed, 2, product, args)


def unknowns_of(params: PyTree, packed: bool, *_: Any) -> PyTree:
    """Of the types that the solver will pass."""
    layout = Layout.of(params, packed)
    return layout.unpack(layout.pack(params))


def evaluate(loss: Program, layout: Layout, x: Vector, captured: list[Any]) -> Point:
    (value, aux), grad = loss(layout.unpack(x), captured)
    grad = layout.pack(grad, gradient=True)
    value = value.astype(jnp.promote_types(layout.dtype, value.dtype))
    return Point(x, value, grad, layout.largest(grad), aux)


def value_type(loss: Closed) -> jax.ShapeDtypeStruct:
    return loss.program.output[0][0]


def check_not_split(loss: Closed, params: PyTree) -> None:
    """Each shard would search by its own part of the gradient, and they would not agree."""
    if axes := varying.axes_of(params) - varying.axes_of(value_type(loss)):
        raise ValueError(
            f"Inside `shard_map`, `params` are split along {set(axes)} but the loss is summed over "
            f"it. Solve outside `shard_map`, with sharded `params`, and map only the loss."
        )


def objective_of(
    loss: Closed,
    layout: Layout,
    params: PyTree,
    preconditioner: Closed | None = None,
    box: Box | None = None,
) -> Objective:
    """Its `scales` are blank until the driver has a point to take them from."""
    captured = jax.lax.stop_gradient(loss.captured)
    # Under `jit` the program is replayed once, however many places evaluate it.
    compiled = jax.jit(functools.partial(evaluate, loss.program, layout), inline=True)

    def at(x: Vector, from_inside: Vector | None = None) -> Point:
        if box is None:
            return compiled(x, captured)
        seen = x if from_inside is None else box.drawn_in(x, from_inside, layout)
        return box.measured(compiled(seen, captured)._replace(x=x), layout)

    def precondition(*vectors: Vector) -> Vector:
        assert preconditioner is not None
        program, captured = preconditioner
        trees = [layout.unpack(v) for v in vectors]
        return layout.pack(program(trees, jax.lax.stop_gradient(captured)))

    return Objective(
        evaluate=at,
        layout=layout,
        value_eps=layout.value_eps(value_type(loss).dtype),
        scales=Scales.blank(),
        params=params,
        precondition=preconditioner and precondition,
        measured_noise=jnp.zeros((), jnp.promote_types(layout.dtype, value_type(loss).dtype)),
        box=box,
    )


def _value_and_grad(
    x: PyTree,
    params: PyTree,
    packed: bool,
    loss: Callable[..., Any],
    args: Any,
    has_aux: bool,
    _: Any,
) -> Any:
    merge = Layout.of(params, packed).merge
    return jax.value_and_grad(
        lambda x: call_loss(loss, merge(x, params), args, has_aux), has_aux=True
    )(x)


def _value(x: PyTree, params: PyTree, packed: bool, loss: Callable[..., Any], args: Any) -> Array:
    return call_loss(loss, Layout.of(params, packed).merge(x, params), args, False)[0]


def _listed(params: PyTree, packed: bool, count: int, *_: Any) -> list[PyTree]:
    return [unknowns_of(params, packed)] * count


def _stepped(
    trees: list[PyTree], params: PyTree, packed: bool, _: int, step: Callable[..., Any], args: Any
) -> PyTree:
    merge = Layout.of(params, packed).merge
    return merge(call_step("preconditioner", step, merge(trees[0], params), args), None)


def _multiplied(
    trees: list[PyTree], params: PyTree, packed: bool, _: int, times: Callable[..., Any], args: Any
) -> PyTree:
    merge = Layout.of(params, packed).merge
    x, v = (merge(tree, params) for tree in trees)
    return merge(call_step("preconditioner", times, v, (x, *args)), None)
