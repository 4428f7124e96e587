"""A window of secant pairs, and the L-BFGS inverse Hessian that they define."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._search.line_search import Search
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector, matmul
from jax_ngmres._window import ring
from jax_ngmres._window.diagonal import first_diagonal, updated_diagonal


class Direction(NamedTuple):
    p: Vector
    y_dot_p: Array  # spares `push` a pass over the window


class Pair(NamedTuple):
    """A step and its change of gradient, which is to be taken `stretch` times."""

    s: Vector
    y: Vector
    curvature: Array  # sᵀy
    stretch: Array | float = 1.0

    @classmethod
    def between(cls, old: Point, new: Point) -> "Pair":
        s, y = vec.subtract(new.x, old.x), vec.subtract(new.grad, old.grad)
        return cls(s, y, vec.dot(s, y))


class Secants(NamedTuple):
    """Pairs s = Δx and y = Δg, scaled to sᵀy = 1. Small arrays are by slot."""

    s: ring.Rows
    y: ring.Rows
    diagonal: Vector  # the initial inverse Hessian; set by `primed` while the window is empty
    cross: Array  # sᵢᵀyⱼ
    solver: Array  # inverts the part of `cross` with i no newer than j; zero in unused slots
    s_dot_g: Array  # at the current point
    head: Array
    is_empty: Array

    @classmethod
    def empty(cls, point: Point, capacity: int) -> "Secants":
        dtype = point.x[0].dtype
        return cls(
            s=ring.empty(point.x, capacity),
            y=ring.empty(point.x, capacity),
            diagonal=vec.each(jnp.ones_like, point.x),
            cross=jnp.zeros((capacity, capacity), dtype),
            solver=jnp.zeros((capacity, capacity), dtype),
            s_dot_g=jnp.zeros(capacity, dtype),
            head=jnp.int32(0),
            is_empty=jnp.bool_(True),
        )

    def at(self, point: Point) -> "Secants":
        """The same pairs, seen from another gradient."""
        return self._replace(s_dot_g=_finite(ring.products(self.s, point.grad)))

    def primed(self, point: Point) -> "Secants":
        """Sets the diagonal if the window is empty."""

        @jax.named_scope("prime")
        def uniform(diagonal: Vector) -> Vector:
            scale = first_diagonal(point)
            return vec.each(lambda part: jnp.zeros_like(part) + scale, diagonal)

        return self._replace(diagonal=once_if(self.is_empty, uniform, self.diagonal))

    def direction(self, point: Point, alpha: Array) -> Direction:
        """Sᵀα − H(g + Yᵀα): a move to a recombined point and an L-BFGS step from there.

        Each loop of the two-loop recursion is a triangular solve between two products with the
        whole window. An empty window gives steepest descent.
        """
        first = matmul(self.solver, self.s_dot_g + matmul(self.cross, alpha))
        q = vec.add(point.grad, ring.combine(self.y, alpha - first))
        z = vec.multiply(self.diagonal, q)
        y_dot_z = _finite(ring.products(self.y, z))
        weights = alpha - matmul(first - y_dot_z, self.solver)
        p = vec.subtract(ring.combine(self.s, weights), z)
        return Direction(p, matmul(weights, self.cross) - y_dot_z)

    def push(
        self,
        pair: Pair,
        direction: Direction,
        search: Search,
        *,
        clear: Array,
        adapt_diagonal: bool,
    ) -> "Secants":
        """Replaces the oldest pair with the one that `search` made along `direction`.

        A pair without positive curvature leaves its slot unused. Keeping the old pair there
        would mean reading the buffer beside the write, and XLA would copy it.
        """
        s, y, curvature, stretch = pair
        diagonal, usable = updated_diagonal(self.diagonal, *pair, adapt_diagonal)
        s_scale = lax.rsqrt(jnp.where(usable, curvature * stretch, jnp.inf))
        y_scale = jnp.where(usable, s_scale * stretch, 0)

        slot = ring.following(self.head, len(self.cross))
        s_rows = ring.write(self.s, slot, vec.scale(s_scale, s))
        y_rows = ring.write(self.y, slot, vec.scale(y_scale, y))
        s_dot_g = _finite(ring.products(s_rows, search.point.grad))

        at_slot = jnp.arange(len(self.cross), dtype=slot.dtype) == slot
        unit = (at_slot & usable).astype(s_dot_g.dtype)
        s_dot_y = y_scale * (s_dot_g - self.s_dot_g)
        y_dot_s = _finite(s_scale * search.step.astype(unit.dtype) * direction.y_dot_p)
        cross = ring.with_cross(self.cross, slot, jnp.where(at_slot, unit, y_dot_s), s_dot_y)
        solver = ring.with_cross(self.solver, slot, unit, -matmul(self.solver, s_dot_y))

        is_empty = clear | (self.is_empty & ~usable)
        solver = jnp.where(clear, 0, solver)
        return Secants(s_rows, y_rows, diagonal, cross, solver, s_dot_g, slot, is_empty)


def _finite(x: Array) -> Array:
    """A stale row can overflow in a product, and zero would not hide that."""
    return jnp.where(jnp.isfinite(x), x, 0)
