"""The window of `accelerate` in format 1, whose `matrix` held the products of its changes."""

from typing import Any

import jax
import jax.numpy as jnp

from jax_ngmres._trees import vector as vec
from jax_ngmres._window import ring
from jax_ngmres._window.least_squares import Window


def with_flow_products(window: Any) -> Window:
    """The same rows, with the two matrices that `_window.flow` keeps."""
    window = jax.tree.map(jnp.asarray, window)
    if window.matrix.ndim == 3:
        return window
    inputs = vec.subtract(window.moves, window.changes)
    products = jax.vmap(lambda row: ring.products(inputs, row), out_axes=1)
    return window._replace(matrix=jnp.stack([products(inputs), products(window.changes)]))
