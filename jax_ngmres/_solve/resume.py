"""Picks a solve up from the `state` of an earlier result."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.transforms import shapes_of
from jax_ngmres._solve.state import State
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree, on_one_device
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Stepper


def is_packed(params: PyTree, state: Any) -> bool:
    """Whether to work on one flat vector. A resumed solve keeps the layout it began with."""
    if state is None:
        return on_one_device(params)
    if not isinstance(state, State):
        raise TypeError(f"`state` must be an earlier `result.state`, not {type(state).__name__}.")
    return len(state.point.x) == 1 and jnp.ndim(state.point.x[0]) == 1


def starting_vector(x: Vector, state: State | None) -> Vector:
    """`x`; or, if it is the stored best point, the iterate that the method was at."""
    if state is None:
        return x
    require_alike(state.point.x, x)
    if state.best is None:
        return x
    return vec.select(vec.differ(x, state.best.x), x, state.point.x)


def same_value(objective: Objective, x: Vector, value: Array, stored: Point) -> Array:
    """Whether the stored point is `x` and still has its value. The data may have changed."""
    return ~vec.differ(x, stored.x) & (jnp.abs(value - stored.value) <= objective.noise(value))


def resumed(
    objective: Objective, method: Stepper, fresh: State, stored: State, unchanged: Array
) -> State:
    """The window always carries over; the records only if the problem is `unchanged`."""
    require_alike(stored, fresh._replace(memory=shapes_of(method._stored, fresh.memory)))
    best, records = vec.select(
        unchanged, (stored.best, stored.records), (fresh.best, fresh.records)
    )
    memory = method._resume(objective.projected(fresh.point), stored.memory)
    return State(fresh.point, best, memory, records)


def require_alike(stored: PyTree, fresh: PyTree) -> None:
    def outline(tree: PyTree) -> Any:
        leaves, treedef = jax.tree.flatten(tree)
        return treedef, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    if outline(stored) != outline(fresh):
        raise ValueError(
            "`state` comes from a solve with another method, window, or shape or dtype of "
            "`params`. Repeat those, or leave `state` out to start afresh."
        )
