"""Runs a user's function or an optax optimizer as Step I of `Classic`."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.settings import users_settings
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


def traced_elsewhere(*_: Any) -> Any:
    """Stands for a user's function in a `Classic`, so that all such methods are equal."""
    raise AssertionError("The objective holds the function.")


def validate(preconditioner: Any) -> None:
    named = isinstance(preconditioner, str) and preconditioner in ("sd", "sdls")
    if not (named or callable(preconditioner) or is_optimizer(preconditioner)):
        raise ValueError(
            f"`preconditioner` must be 'sd', 'sdls', a function `M(params, *args)` or an optax "
            f"optimizer such as `optax.adam(1e-2)`, not {preconditioner!r}."
        )


def init(preconditioner: Any, objective: Objective, point: Point) -> Any:
    if not is_optimizer(preconditioner):
        return None
    return preconditioner.init(objective.layout.unpack(point.x))


def apply(
    preconditioner: Any, objective: Objective, point: Point, state: Any
) -> tuple[Vector, Any, Array]:
    """The preliminary iterate, the new state, and the evaluations made on the way."""
    layout = objective.layout
    if not is_optimizer(preconditioner):
        assert objective.precondition is not None
        return objective.precondition(point.x), None, jnp.int32(0)

    @jax.custom_jvp
    def loss(params: PyTree) -> Array:
        return objective.evaluate(layout.pack(params)).value

    @loss.defjvp
    def loss_and_slope(params: tuple[PyTree], moves: tuple[PyTree]) -> tuple[Array, Array]:
        at = objective.evaluate(layout.pack(params[0]))
        return at.value, vec.dot(at.grad, layout.pack(moves[0])).astype(at.value.dtype)

    params = layout.unpack(point.x)
    descent = layout.unpack(point.grad)  # optax wants complex gradients conjugated
    with users_settings():
        updates, new_state = optax.with_extra_args_support(preconditioner).update(
            descent, state, params, value=point.value, grad=descent, value_fn=loss
        )
    searches = optax.tree.get_all_with_path(new_state, "num_linesearch_steps")
    spent = jnp.int32(sum(count for _, count in searches))
    new_state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new_state, state)
    x = layout.pack(optax.apply_updates(params, updates))
    return jax.lax.stop_gradient((x, new_state, spent))


def is_optimizer(preconditioner: Any) -> bool:
    return isinstance(preconditioner, optax.GradientTransformation)
