"""A user's function as `uncertainty` needs it: residuals that are counted, or Hessian products."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.data import as_array, is_nested_list
from jax_ngmres._arguments.functions import call_loss
from jax_ngmres._jacobian.choice import Preference, chosen_source
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import NO_SUCH_MODE, Function, Residuals, as_vector, start_of
from jax_ngmres._problem.rows import num_entries
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree


def checked_mask(mask: PyTree) -> PyTree:
    def is_listed(node: Any) -> bool:
        return type(node) is list and is_nested_list(node, lambda x: isinstance(x, int | np.bool_))

    return jax.tree.map(lambda leaf: as_array("mask", leaf) != 0, mask, is_leaf=is_listed)


def counted(function: Function, mask: PyTree) -> Function:
    """With zeros where `mask` is false. Its auxiliary output is the number of the other rows."""
    args = function._replace(params=None), mask
    return function._replace(function=_masked, args=args, has_aux=True)


def _masked(params: PyTree, function: Function, mask: PyTree) -> tuple[list[Array], Array]:
    residuals, leaves, _ = function.residuals(params)
    if mask is None:
        return leaves, jnp.asarray(num_entries(tuple(leaves)))
    try:
        masks = jax.tree.leaves(jax.tree.broadcast(mask, residuals))
        pairs = zip(masks, jax.tree.leaves(residuals), strict=True)
        masks = [jnp.broadcast_to(each, np.shape(r)) for each, r in pairs if 0 not in np.shape(r)]
    except ValueError as error:
        raise ValueError(
            f"`mask` must match the residuals, of shapes {jax.tree.map(np.shape, residuals)}."
        ) from error
    pairs = zip(masks, leaves, strict=True)
    count = sum(jnp.sum(each) * (1 + jnp.iscomplexobj(leaf)) for each, leaf in pairs)
    return list(map(jnp.where, masks, leaves, [0] * len(leaves))), jnp.asarray(count)


def hessian_products(function: Function, width: int | None) -> Closed:
    """From x and a matrix, square unless it has a `width`, to the gradient and H times that."""
    with contextlib.suppress(TypeError):  # a `custom_vjp`, as in `odeint`, has no forward mode
        return close(_hessian_products, _with_basis, function, width, True)
    try:
        return close(_hessian_products, _with_basis, function, width, False)
    except ValueError as error:
        raise TypeError(
            "JAX cannot take a second derivative of `neg_log_likelihood`. For diffrax, pass "
            "`adjoint=diffrax.DirectAdjoint()`. Otherwise use `scan` in place of `while_loop`, or "
            "pass `residuals`, which need only a first derivative."
        ) from error


def sparse_hessian(function: Function) -> ProductSource | None:
    """As the Jacobian of its gradient. None unless that has a pattern."""
    gradient = function._replace(
        function=_gradient, args=(function._replace(params=None),), has_aux=False
    )
    with contextlib.suppress(*NO_SUCH_MODE):
        source = chosen_source(gradient, Residuals.of(gradient), Preference(), seeks_root=True)
        if isinstance(source, ProductSource) and source.kind == "sparse":
            return source
    return None


def _gradient(params: PyTree, function: Function) -> Array:
    return jax.grad(_loss)(as_vector(params)[0], function._replace(params=params))


def _loss(x: Array, function: Function) -> Array:
    params = Layout.of(function.params, packed=True).unpack((x,), function.params)
    return call_loss(function.function, params, function.args, function.has_aux, function.name)[0]


def _with_basis(function: Function, width: int | None, _: bool) -> tuple[Array, Array]:
    (x,) = start_of(function)
    return x, jnp.broadcast_to(x[:, None], (len(x), width or len(x)))


def _hessian_products(
    at: tuple[Array, Array], function: Function, _: int | None, is_forward: bool
) -> tuple[Array, Array]:
    (x, basis), loss = at, functools.partial(_loss, function=function)
    if is_forward:
        grad, times = jax.linearize(jax.grad(loss), x)
        return grad, jax.vmap(times, 1, 1)(basis)
    grad, pull_back = jax.vjp(jax.grad(loss), x)
    return grad, jax.vmap(pull_back, 1, 1)(basis)[0]
