"""Traces the user's step, and the products with J that judge its outputs."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.tree_util import keystr

from jax_ngmres._arguments.functions import call_step
from jax_ngmres._gauss_newton.with_step.price import price_of_newton
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import NO_SUCH_MODE, Function, start_of
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._runtime.transforms import num_lanes
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import is_free
from jax_ngmres._trees.vector import Vector


class GivenStep(NamedTuple):
    step: Closed  # of a vector
    products: Any  # a `Source`, with no factor
    price: float  # of a Newton step, in calls
    lanes: int

    @classmethod
    def of(cls, step: Callable[..., Any], function: Function, source: Any) -> "GivenStep":
        traced, products = close(_stepped, start_of, function, step), source
        if isinstance(source, ProductSource):
            products = source._replace(colouring=None, factor=None, preconditioner=None)
        elif source.has_forward_mode:
            with contextlib.suppress(*NO_SUCH_MODE):
                products = ProductSource.of(function, source.residuals, False)
        lanes = max(num_lanes((function.params, traced.captured)), 1)
        return cls(traced, products, price_of_newton(source, traced), lanes)


def _stepped(x: Vector, function: Function, step: Callable[..., Any]) -> Vector:
    layout = Layout.of(function.params, function.packed)
    params = layout.unpack(x, function.params)
    output = call_step("step", step, params, function.args)
    for (path, old), new in zip(
        jax.tree.leaves_with_path(params), jax.tree.leaves(output), strict=True
    ):
        if is_free(old) and not (kind := jax.typeof(new)).weak_type and kind.dtype != old.dtype:
            raise TypeError(
                f"`step` must keep each dtype, but it makes `params{keystr(path)}` {kind.dtype} "
                f"from {old.dtype}. Cast its output, or the start."
            )
    return layout.pack(output)
