"""Says which residual is not finite at the start of a solve."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._jacobian.residuals import NO_SUCH_MODE, Function
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree


def explanation(function: Function, start: PyTree) -> str:
    return with_usable_args(lambda args: _text(function._replace(args=args), start), function.args)


def _text(function: Function, start: PyTree) -> str:
    layout, name = Layout.of(start, packed=False), function.name

    def residuals(x: PyTree) -> PyTree:
        return function.residuals(layout.unpack(x, start))[0]

    x = layout.pack(start)
    if place := _first_not_finite(name, residuals(x)):
        return (
            f"The value of {place} is not finite (NaN or infinite) at the start. Check the data "
            f"there, and start `params` inside the function's domain. To leave a point out, give "
            f"its datum a finite value and its residual a weight of 0."
        )
    with contextlib.suppress(*NO_SUCH_MODE):
        slopes = jax.jvp(residuals, (x,), (tuple(map(jnp.ones_like, x)),))[1]
        place = _first_not_finite(name, slopes)
    return (
        f"The derivative of {place or f'`{name}`'} is not finite (NaN or infinite) at the start, "
        f"though its value is. Start `params` away from points where `log`, `sqrt` or a division "
        f"is singular."
    )


def _first_not_finite(name: str, tree: PyTree) -> str | None:
    leaves = jax.tree.leaves_with_path(tree)
    places = [
        (path, np.argwhere(~np.isfinite(jax.device_get(leaf))))
        for path, leaf in leaves
        if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
    ]
    others = sum(len(indices) for _, indices in places) - 1
    for path, indices in places:
        if len(indices):
            index = str(indices[0].tolist()) * bool(indices.shape[1])
            return f"`{name}(...){keystr(path)}{index}`" + f", and of {others} more," * (others > 0)
    return None
