"""A window of secant pairs, and the L-BFGS inverse Hessian that they define."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._problem.box import Box
from jax_ngmres._problem.objective import Objective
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
    def between(cls, old: Point, new: Point, box: Box | None = None) -> "Pair":
        """An entry that stays held is left out, so that the pair is one of the other entries."""
        s, y = vec.subtract(new.x, old.x), vec.subtract(new.grad, old.grad)
        if box is not None:
            y = vec.without(
                vec.each(lambda a, b, s: a & b & (s == 0), box.held(old), box.held(new), s), y
            )
        return cls(s, y, vec.dot(s, y))

    @classmethod
    def at_far_end(cls, objective: Objective, start: Point, search: Search) -> "Pair":
        """The secant pair, stretched to the curvature where the step ended rather than its mean.

        The cubic through both values and slopes gives that curvature (Zhang, Deng and Chen, JOTA
        102, 1999), as far as the values rise above rounding error.
        """
        pair = cls.between(start, search.point, objective.box)
        change = search.point.value - start.value
        linear = (
            search.step * search.slope if objective.box is None else vec.dot(start.grad, pair.s)
        )
        excess = change - linear - pair.curvature / 2
        clear = jnp.abs(excess) > objective.noise(
            start.value
        ) + objective.value_eps * objective.fall(start.value)
        stretch = jnp.clip(jnp.where(clear, 1 - 6 * excess / pair.curvature, 1), 0.3, 3)
        return pair._replace(stretch=stretch.astype(pair.curvature.dtype))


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
        rows, diagonal = ring.empty(point.x, capacity), vec.each(jnp.ones_like, point.x)
        square, line = (jnp.zeros((capacity,) * rank, point.x[0].dtype) for rank in (2, 1))
        return cls(rows, rows, diagonal, square, square, line, jnp.int32(0), jnp.bool_(True))

    def at(self, point: Point) -> "Secants":
        """The same pairs, seen from another gradient."""
        return self._replace(s_dot_g=_finite(ring.products(self.s, point.grad)))

    def primed(self, point: Point, own_units: bool) -> "Secants":
        """Sets the diagonal if the window is empty."""

        @jax.named_scope("prime")
        def prime(_: Vector) -> Vector:
            return first_diagonal(point, own_units)

        return self._replace(diagonal=once_if(self.is_empty, prime, self.diagonal))

    def resized(self, resize: ring.Resize) -> "Secants":
        s, y = (tuple(resize(part, 0) for part in rows) for rows in (self.s, self.y))
        small = resize(self.cross, 0, 1), resize(self.solver, 0, 1), resize(self.s_dot_g, 0)
        return Secants(s, y, self.diagonal, *small, resize.head, self.is_empty)

    def replaced_by(self, other: "Secants", wanted: Array) -> "Secants":
        """If `wanted`, the first pairs of `other`, whose window has not wrapped."""
        count, spare = min(len(self.cross), len(other.cross)), len(self.cross) - len(other.cross)

        def leading(old: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(old, new[:count], 0, 0)

        def padded(small: Array) -> Array:
            return lax.pad(small, small.dtype.type(0), [(0, spare, 0)] * small.ndim)

        def replace(old: Secants) -> Secants:
            rows = vec.each(leading, old.s, other.s), vec.each(leading, old.y, other.y)
            small = padded(other.cross), padded(other.solver), padded(other.s_dot_g)
            return Secants(*rows, other.diagonal, *small, jnp.int32(count - 1), jnp.bool_(False))

        return once_if(wanted, replace, self)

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

    def times(self, v: Vector) -> Vector:
        """The L-BFGS inverse Hessian times `v`."""
        zero = jnp.zeros_like(self.s_dot_g)
        point = Point(v, zero[0], v, zero[0], None)
        return vec.scale(-1, self.at(point).direction(point, zero).p)

    def unexplored(self, grad: Vector) -> Vector:
        """The part of the L-BFGS step that is conjugate to all the pairs."""
        rest = vec.subtract(ring.combine(self.y, matmul(self.solver, self.s_dot_g)), grad)
        z = vec.multiply(self.diagonal, rest)
        return vec.subtract(z, ring.combine(self.s, matmul(ring.products(self.y, z), self.solver)))

    def noting(self, pair: Pair, slope: Array, wanted: Array) -> "Secants":
        """Adds a pair that was measured without moving, if `wanted`. Slot 0 is filled first."""
        usable = wanted & (pair.curvature != 0)
        scale = jnp.where(usable, lax.rsqrt(jnp.abs(pair.curvature)), 0)
        y_scale = scale * jnp.sign(pair.curvature)
        slot = vec.select(self.is_empty, jnp.int32(0), self.head + 1)
        y_dot_s = s_dot_y = jnp.zeros_like(self.s_dot_g)
        if len(self.cross) > 1:  # else there is no older pair, and reading would copy a long row
            y_dot_s, s_dot_y = ring.products(self.y, pair.s), ring.products(self.s, pair.y)
        return Secants(
            ring.write(self.s, slot, vec.scale(scale, pair.s)),
            ring.write(self.y, slot, vec.scale(y_scale, pair.y)),
            self.diagonal,
            *self._bordered(slot, usable, scale * y_dot_s, y_scale * s_dot_y),
            s_dot_g=lax.dynamic_update_index_in_dim(
                self.s_dot_g, scale * slope, slot, 0, allow_negative_indices=False
            ),
            head=slot,
            is_empty=~wanted,
        )

    def push(
        self,
        objective: Objective,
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
        s_dot_g = _finite(ring.products(s_rows, objective.projected(search.point).grad))

        if objective.box is None:  # s and y are made of vectors whose products are known
            s_dot_y = y_scale * (s_dot_g - self.s_dot_g)
            y_dot_s = _finite(s_scale * search.step.astype(s_dot_g.dtype) * direction.y_dot_p)
        else:
            s_dot_y = _finite(y_scale * ring.products(s_rows, y))
            y_dot_s = _finite(s_scale * ring.products(y_rows, s))
        cross, solver = self._bordered(slot, usable, y_dot_s, s_dot_y)

        is_empty = clear | (self.is_empty & ~usable)
        solver = jnp.where(clear, 0, solver)
        return Secants(s_rows, y_rows, diagonal, cross, solver, s_dot_g, slot, is_empty)

    def _bordered(
        self, slot: Array, usable: Array, y_dot_s: Array, s_dot_y: Array
    ) -> tuple[Array, Array]:
        """`cross` and `solver`, given the products of the rows with a new pair in `slot`."""
        at_slot = jnp.arange(len(self.cross), dtype=slot.dtype) == slot
        unit = (at_slot & usable).astype(s_dot_y.dtype)
        cross = ring.with_cross(self.cross, slot, jnp.where(at_slot, unit, y_dot_s), s_dot_y)
        return cross, ring.with_cross(self.solver, slot, unit, -matmul(self.solver, s_dot_y))


def _finite(x: Array) -> Array:
    """A stale row can overflow in a product, and zero would not hide that."""
    return jnp.where(jnp.isfinite(x), x, 0)
