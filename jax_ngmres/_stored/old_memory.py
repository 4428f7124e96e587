"""Memories that an earlier format held in another form."""

from typing import Any

import jax
import jax.numpy as jnp

from jax_ngmres._linalg import ring
from jax_ngmres._solve.state import State
from jax_ngmres._trees import vector as vec
from jax_ngmres._window.least_squares import Window
from jax_ngmres.methods._fused_memory import FusedMemory

_MOST_DENSE_UNKNOWNS = 2000  # in format 3


def of_gauss_newton(stored: State, blank: State, is_dense: bool) -> State | None:
    """Up to format 3 a large fit was left to `minimize`. Nothing of such a state serves."""
    size = vec.size(blank.point.x)
    is_large = not is_dense or size > _MOST_DENSE_UNKNOWNS
    is_old = (
        is_large and vec.size(stored.point.x) == size and isinstance(stored.memory, FusedMemory)
    )
    return None if is_old else stored


def with_pace_and_products(memory: Any, first_pace: Any) -> Any:
    """A pickle of format 1 has no pace at all, and `upgrade_state` gives it a blank one."""
    pace = memory.pace or first_pace
    farthest = jnp.where(pace.farthest == 0, vec.norm(memory.momentum), pace.farthest)
    window = with_flow_products(memory.window)
    return memory._replace(window=window, pace=pace._replace(farthest=farthest))


def with_flow_products(window: Any) -> Window:
    """The same rows, with the two matrices that `_window.flow` keeps."""
    window = jax.tree.map(jnp.asarray, window)
    if window.matrix.ndim == 3:
        return window
    inputs = vec.subtract(window.moves, window.changes)
    products = jax.vmap(lambda row: ring.products(inputs, row), out_axes=1)
    return window._replace(matrix=jnp.stack([products(inputs), products(window.changes)]))
