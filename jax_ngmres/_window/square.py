"""A symmetric matrix over a vector's entries, which may be split over devices by rows.

Rewriting it costs twice as much as reading it, so updates wait, and are written a few at a time.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector, matmul

_WAITING = 12  # outer products; with more, a write would wait for arithmetic and not for memory


class Placement(NamedTuple):
    """Where the rows are. Flat vectors are whole on each device, and padded as the rows are."""

    like: Vector
    mesh: Any
    axes: tuple[str, ...]

    @classmethod
    def of(cls, like: Vector, axis: str | None) -> "Placement":
        """Split along `axis`, or else along those that the type of `like` names."""
        shardings = [jax.typeof(part).sharding for part in like]
        meshes = jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)
        mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
        if axis is None:
            named = jax.tree.leaves([tuple(sharding.spec) for sharding in shardings])
            return cls(like, mesh, tuple(dict.fromkeys(named)))
        if axis not in mesh.axis_names or axis in mesh.manual_axes:
            raise ValueError(
                f"`shard_along` is {axis!r}, but the mesh has the axes {mesh.axis_names}. Call the "
                f"solver under `jax.set_mesh`, and outside `shard_map`."
            )
        return cls(like, mesh, (axis,))

    @property
    def devices(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def length(self) -> int:
        return -(-vec.size(self.like) // self.devices) * self.devices

    def flat(self, x: Vector) -> Array:
        padding = jnp.zeros(self.length - vec.size(x), x[0].dtype)
        return jnp.concatenate([*(_whole(part).ravel() for part in x), padding])

    def parts(self, flat: Array) -> Vector:
        ends = itertools.accumulate(part.size for part in self.like)
        return tuple(
            flat[end - part.size : end].reshape(part.shape) + jnp.zeros_like(part)  # its sharding
            for end, part in zip(ends, self.like, strict=True)
        )

    def placed(self, matrix: Array) -> Array:
        if not self.axes:
            return matrix
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes))
        if self._is_explicit:
            return jax.sharding.reshard(matrix, sharding)
        return lax.with_sharding_constraint(matrix, sharding)

    def zeros(self, dtype: Any) -> Array:
        sharding = NamedSharding(self.mesh, PartitionSpec(self.axes)) if self._is_explicit else None
        return self.placed(jnp.zeros((self.length, self.length), dtype, out_sharding=sharding))

    @property
    def _is_explicit(self) -> bool:
        kinds = dict(zip(self.mesh.axis_names, self.mesh.axis_types, strict=True))
        return any(kinds[axis] == AxisType.Explicit for axis in self.axes)


class Square(NamedTuple):
    """scale · matrix + Σ signᵢ rowᵢ rowᵢᵀ, a form that rounding leaves symmetric."""

    matrix: Array
    scale: Array
    rows: Array  # the newest first
    signs: Array  # 0 for an unused row

    @classmethod
    def of(cls, matrix: Array) -> "Square":
        rows = jnp.zeros((_WAITING, len(matrix)), matrix.dtype)
        return cls(matrix, jnp.ones((), matrix.dtype), rows, rows[:, 0])

    @property
    def is_full(self) -> Array:
        return jnp.any(self.signs[-3:] != 0)

    def products(self, vectors: Array) -> Array:
        """With each row of `vectors`, in one pass over the matrix."""
        whole = vec.replicated(self.matrix)
        stored = vec.product(vectors, self.matrix, ((vectors.ndim - 1,), (0,)), whole)
        return self.scale * stored + matmul(self.signs * matmul(vectors, self.rows.T), self.rows)

    def updated(self, factor: Array, rows: Array, signs: Array) -> "Square":
        """factor · self + Σ signᵢ rowᵢ rowᵢᵀ, for three rows. It must not be full."""
        rows = jnp.concatenate([rows, jnp.sqrt(factor) * self.rows[:-3]])
        signs = jnp.concatenate([signs, self.signs[:-3]])
        return Square(self.matrix, factor * self.scale, rows, signs)

    def written(self, keep: Any = True, lift: Any = 0, added: Any = 0) -> "Square":
        """With nothing waiting: itself or zero, its diagonal raised by a share and by `added`."""
        signed = self.signs[:, None] * self.rows
        terms = (a[:, None] * b for a, b in zip(signed, self.rows, strict=True))
        matrix = jnp.where(keep, vec.total([self.scale * self.matrix, *terms]), 0)
        # Were this mask a constant, XLA would keep it in memory.
        index, _ = lax.optimization_barrier((jnp.arange(len(matrix), dtype=jnp.int32), self.scale))
        is_diagonal = jnp.zeros_like(matrix, jnp.int32) + index[:, None] == index  # sharded alike
        return Square.of(jnp.where(is_diagonal, (1 + lift) * matrix + added, matrix))

    def diagonal(self) -> Array:
        index = jnp.arange(len(self.matrix))
        stored = self.matrix.at[index, index].get(out_sharding=vec.replicated(self.matrix))
        return self.scale * stored + matmul(self.signs, self.rows**2)


def _whole(array: Array) -> Array:
    sharding = vec.replicated(array)
    return array if sharding is None else jax.sharding.reshard(array, sharding)
