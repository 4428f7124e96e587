"""Our code runs under standard promotion, and users' functions under their own settings."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax

_users: contextvars.ContextVar[tuple[Any, Any] | None] = contextvars.ContextVar(
    "users", default=None
)


def standard_promotion() -> contextlib._GeneratorContextManager[None]:
    """We count with booleans and mix precisions on purpose, whatever the user's setting."""
    return _promotion(ours=True)


def users_settings() -> contextlib._GeneratorContextManager[None]:
    """Undoes `standard_promotion`, if it is in force."""
    return _promotion(ours=False)


def exact_products() -> contextlib.AbstractContextManager[Any]:
    """Unless the user has chosen a precision. A GPU's default would leave a Jacobian 3 digits."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def mesh_of(arrays: list[Any]) -> contextlib.AbstractContextManager[Any]:
    """Enters the Explicit mesh that they are on, if none is set.

    Only in a mesh does JAX give a broadcast scalar the sharding of the arrays beside it.
    """
    if jax.sharding.get_abstract_mesh().empty:
        for array in arrays:
            if (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def replicated(tree: Any) -> Any:
    """With a whole copy on each device, for the leaves that an Explicit mesh splits."""

    def gathered(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not any((old := jax.typeof(leaf).sharding).spec):
            return leaf
        return jax.sharding.reshard(leaf, old.update(spec=jax.sharding.PartitionSpec()))

    return jax.tree.map(gathered, tree)


def kept_whole(tree: Any) -> Any:
    """With a whole copy on each device of an Auto mesh, where the compiler would else choose."""

    def placed(leaf: jax.Array) -> jax.Array:
        if not (mesh := jax.typeof(leaf).sharding.mesh).are_all_axes_auto:
            return leaf
        whole = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())
        return jax.lax.with_sharding_constraint(leaf, whole)

    return jax.tree.map(placed, tree)


def with_current_settings(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The user's code may use JAX too, and must not see `float64_on_cpu`."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def restored(argument: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(argument)

    return restored


@contextlib.contextmanager
def _promotion(ours: bool) -> Iterator[None]:
    users = _users.get() or (jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value)
    dtypes, ranks = ("standard", "allow") if ours else users
    token = _users.set(users if ours else None)
    try:
        with jax.numpy_dtype_promotion(dtypes), jax.numpy_rank_promotion(ranks):
            yield
    finally:
        _users.reset(token)
