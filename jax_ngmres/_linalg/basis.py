"""The directions that GMRES keeps, with their images under the matrix, which are orthonormal.

Once it is full, either the oldest direction makes room, or it restarts. A restart keeps the whole
moves of the last few cycles, without which it would often stall (de Sturler, SINUM 36, 1999).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._linalg import ring
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class Plan(NamedTuple):
    length: int
    recalled: int = 0  # moves that a restart keeps; 0 for no restarts
    sweeps: int = 1  # of Gram-Schmidt. Twice is enough to keep a long basis orthogonal
    block: int | None = None  # if given, unused rows are skipped, so many at a time


class Basis(NamedTuple):
    directions: ring.Rows
    images: ring.Rows
    shares: Array  # of each direction, in this cycle's move
    written: Array  # rows, in this cycle
    cycles: Array

    @classmethod
    def empty(cls, like: Vector, plan: Plan) -> "Basis":
        rows, zero = ring.empty(like, plan.length), jnp.int32(0)
        shares = varying.along(varying.axes_of(like), jnp.zeros(plan.length, like[0].dtype))
        return cls(directions=rows, images=rows, shares=shares, written=zero, cycles=zero)

    def extended(self, direction: Vector, image: Vector, share: Array, plan: Plan) -> "Basis":
        old = self
        if plan.recalled:
            old = once_if(self.written == plan.length, lambda old: old._restarted(plan), self)
        slot = old.written % plan.length
        return old._replace(
            directions=ring.write(old.directions, slot, direction),
            images=ring.write(old.images, slot, image),
            shares=jnp.where(jnp.arange(plan.length) == slot, share, old.shares),
            written=old.written + 1,
        )

    def orthogonalised(self, p: Vector, q: Vector, plan: Plan) -> tuple[Vector, Vector, Array]:
        """A direction and its image, less their parts in the basis; and the square of that part."""
        used, block = jnp.minimum(self.written, plan.length), plan.block or plan.length
        square = jnp.zeros((), p[0].dtype)
        for _ in range(plan.sweeps):
            products = functools.partial(ring.products, x=q)
            overlaps = ring.map_leading(products, (self.images,), used, block)
            overlaps = jnp.where(jnp.arange(plan.length) < used, overlaps, 0)
            p = vec.subtract(p, ring.combine_leading(self.directions, overlaps, used, block))
            q = vec.subtract(q, ring.combine_leading(self.images, overlaps, used, block))
            square += jnp.sum(overlaps**2)
        return p, q, square

    def _restarted(self, plan: Plan) -> "Basis":
        shares = self.shares * vec.inverse_or_zero(vec.norm((self.shares,)))
        directions, images = (
            ring.write(rows, self.cycles % plan.recalled, ring.combine(rows, shares))
            for rows in (self.directions, self.images)
        )
        kept = jnp.minimum(self.cycles + 1, plan.recalled)
        return Basis(directions, images, shares=0 * shares, written=kept, cycles=self.cycles + 1)
