"""Calls a user's loss or step, and explains what is wrong with it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jax_ngmres._arguments.data import is_nested_list
from jax_ngmres._trees.leaves import PyTree, is_array, is_free, num_unknowns

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def call_loss(
    loss: Callable[..., Any],
    params: PyTree,
    args: tuple[Any, ...],
    has_aux: bool,
    name: str = "loss",
) -> tuple[Array, PyTree]:
    """The loss as a real scalar, and its auxiliary output or None."""
    output = call(name, loss, params, args)
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With `has_aux=True`, `loss` must return a pair `(value, aux)`.")
    value, aux = output if has_aux else (output, None)
    return jnp.asarray(checked_value(value, name)), aux


def checked_value(value: Any, name: str = "loss") -> Any:
    if not (is_array(value) or isinstance(value, int | float)):
        raise TypeError(
            f"`{name}` must return a scalar, not {type(value).__name__}. "
            f"If it returns `(value, aux)`, pass `has_aux=True`."
        )
    if np.shape(value) != ():
        raise TypeError(
            f"`{name}` must return a scalar, not an array of shape {value.shape}. "
            f"Reduce it with `jnp.sum` or `jnp.mean`."
        )
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        raise TypeError(
            f"`{name}` must return a real float, not {jnp.result_type(value)}. "
            f"For a complex residual use `jnp.sum(jnp.abs(r) ** 2)`."
        )
    return value


def call_residuals(
    name: str, function: Callable[..., Any], params: PyTree, args: tuple[Any, ...], has_aux: bool
) -> tuple[PyTree, list[Array], PyTree]:
    """The residuals, their leaves that have entries, and the auxiliary output or None."""
    output = call(name, function, params, args)
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(f"With `has_aux=True`, `{name}` must return a pair `(residuals, aux)`.")
    residuals, aux = output if has_aux else (output, None)
    leaves = jax.tree.leaves(residuals)
    if not all(is_array(leaf) or isinstance(leaf, int | float | complex) for leaf in leaves):
        raise TypeError(
            f"`{name}` must return an array, or a tree of arrays. If it returns "
            f"`(residuals, aux)`, pass `has_aux=True`."
        )
    # A literal 0 among the equations is as good as 0.0.
    leaves = [
        jnp.asarray(float(x) if type(x) is int else x) for x in leaves if 0 not in np.shape(x)
    ]
    if not leaves or not all(map(is_free, leaves)):
        found = ", ".join(sorted({str(leaf.dtype) for leaf in leaves})) or "nothing"
        raise TypeError(f"`{name}` must return float or complex arrays, not {found}.")
    is_loss = len(leaves) == 1 and leaves[0].ndim == 0 and not jnp.iscomplexobj(leaves[0])
    if is_loss and num_unknowns(params) > 1:
        raise TypeError(
            f"`{name}` returns one scalar for {num_unknowns(params)} unknowns, which looks like a "
            f"loss. Return the residuals themselves, not squared or summed, or use `minimize`. "
            f"For a single equation, return an array of shape (1,)."
        )
    return residuals, leaves, aux


def call_step(name: str, step: Callable[..., Any], params: PyTree, args: tuple[Any, ...]) -> PyTree:
    """`step(params, *args)`, checked to have the structure and shapes of `params`."""
    return _checked_output(name, call(name, step, params, args), params)


def call_step_with_loss(
    step: Callable[..., Any], params: PyTree, args: tuple[Any, ...]
) -> tuple[PyTree, Any]:
    output = call("step", step, params, args)
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if not is_pair or not jax.tree_util.all_leaves([output[1]]) or np.shape(output[1]) != ():
        raise TypeError(
            "With `has_loss=True`, `step` must return `(new_params, loss_at_params)`, whose loss "
            "is a scalar."
        )
    return _checked_output("step", output[0], params), checked_value(output[1])


def _checked_output(name: str, output: PyTree, params: PyTree) -> PyTree:
    before = dict(jax.tree.leaves_with_path(params))
    treedef: object = jax.tree.structure(params)
    if _is_list_of_scalars(params) and is_array(output) and output.shape == jnp.array(params).shape:
        output = jax.tree.unflatten(jax.tree.structure(params), output.ravel())
    after = dict(jax.tree.leaves_with_path(output))
    if treedef != jax.tree.structure(output):
        odd = [
            f"`params{keystr(path)}`"
            for path in (*before, *after)
            if (path in before) != (path in after)
        ]
        raise TypeError(
            f"`{name}` must return the same pytree as `params`, but they differ at "
            f"{', '.join(odd[:4]) or 'a container'}: "
            f"got {jax.tree.structure(output)} for {treedef}."
            + " If it also returns its loss, pass `has_loss=True`."
            * (name == "step")
        )
    for path, old in before.items():
        new = after[path]
        if is_array(old) and jnp.shape(new) != old.shape:
            raise TypeError(
                f"`{name}` changed the shape of `params{keystr(path)}` from {old.shape} to "
                f"{jnp.shape(new)}. Reshape that leaf before returning it."
            )
        if is_free(old) and jnp.iscomplexobj(new) and not jnp.iscomplexobj(old):
            raise TypeError(f"`{name}` made `params{keystr(path)}` complex. Use a complex start.")
    return output


def call(name: str, function: Callable[..., Any], params: PyTree, args: tuple[Any, ...]) -> Any:
    with _explain_untraceable(name):
        try:
            return function(params, *args)
        except (TypeError, AttributeError):
            if not _is_list_of_scalars(params):
                raise
        # Written as for SciPy: the start is `[0, 0]`, the function expects an array.
        return function(jnp.array(params), *args)


def _is_list_of_scalars(params: PyTree) -> bool:
    return is_nested_list(params, lambda leaf: is_free(leaf) and leaf.ndim == 0)


@contextlib.contextmanager
def _explain_untraceable(name: str) -> Iterator[None]:
    try:
        yield
    except UNTRACEABLE as error:
        raise TypeError(
            f"JAX cannot trace `{name}`. Write it with `jax.numpy` in place of NumPy or `math`, "
            f"and `jnp.where` in place of `if`. For plain NumPy code, pass `numpy=True` to "
            f"`accelerate`, or use `scipy.optimize.minimize(..., method=jax_ngmres.scipy_method)`."
        ) from error
