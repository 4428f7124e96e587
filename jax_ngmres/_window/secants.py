"""A window of secant pairs, and the L-BFGS inverse Hessian that they define."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._linalg import ring
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._search.chord import Pair
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.reductions import sum_of
from jax_ngmres._trees.vector import Vector, matmul
from jax_ngmres._window.diagonal import first_diagonal
from jax_ngmres._window.scaling import Scaling


class Direction(NamedTuple):
    p: Vector
    y_dot_p: Array  # spares `push` a pass over the window
    is_positive: Array | None  # the initial inverse Hessian, if it is not the diagonal


class Border(NamedTuple):
    """What a new pair adds to `Secants.cross`, and the age of each slot: 0 for that pair's."""

    row: Array
    column: Array
    ages: Array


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

    @property
    def num_pairs(self) -> Array:
        """Of the pairs in use, as a float: `solver` has a 1 on its diagonal for each."""
        return sum_of(self.solver.ravel()[:: len(self.solver) + 1])

    def at(self, point: Point) -> "Secants":
        """The same pairs, seen from another gradient."""
        return self._replace(s_dot_g=_finite(ring.products(self.s, point.grad)))

    def primed(self, point: Point, own_units: bool, wanted: Array | bool = True) -> "Secants":
        """Sets the diagonal if the window is empty."""

        @jax.named_scope("prime")
        def prime(_: Vector) -> Vector:
            return first_diagonal(point, own_units)

        return self._replace(diagonal=once_if(self.is_empty & wanted, prime, self.diagonal))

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

    def direction(
        self,
        grad: Vector,
        alpha: Array,
        conjugate: Array | bool = False,
        initial: Callable[[Vector], tuple[Vector, Array]] | None = None,
    ) -> Direction:
        """Sᵀα − H(g + Yᵀα): a move to a recombined point and an L-BFGS step from there.

        Each loop of the two-loop recursion is a triangular solve between two products with the
        whole window. An empty window gives steepest descent. With `conjugate` and α = 0, only the
        part of the step is left that is conjugate to all the pairs. `initial` stands in for the
        diagonal, and also says whether it is positive.
        """
        first = matmul(self.solver, self.s_dot_g + matmul(self.cross, alpha))
        q = vec.add(grad, ring.combine(self.y, alpha - first))
        z, is_positive = initial(q) if initial else (vec.multiply(self.diagonal, q), None)
        y_dot_z = _finite(ring.products(self.y, z))
        weights = alpha - matmul(jnp.where(conjugate, 0, first) - y_dot_z, self.solver)
        p = vec.subtract(ring.combine(self.s, weights), z)
        return Direction(p, matmul(weights, self.cross) - y_dot_z, is_positive)

    def times(self, v: Vector) -> Vector:
        """The L-BFGS inverse Hessian times `v`."""
        seen = self._replace(s_dot_g=_finite(ring.products(self.s, v)))
        return vec.scale(-1, seen.direction(v, jnp.zeros_like(self.s_dot_g)).p)

    def push(
        self, pair: Pair, scaling: Scaling, far_grad: Vector, y_dot_s: Array | None
    ) -> tuple["Secants", Border]:
        """Replaces the oldest pair, if `pair` is usable. `s_dot_g` is then that of `far_grad`.

        Args:
            y_dot_s: The rows' products with the move, if they are known. The pair's y must then
                be `far_grad` less the gradient that `s_dot_g` was taken at.
        """
        usable = scaling.usable
        slot = jnp.where(usable, ring.following(self.head, len(self.cross)), self.head)

        def written(rows: tuple[ring.Rows, ring.Rows]) -> tuple[ring.Rows, ring.Rows]:
            s, y = vec.scale(scaling.s, pair.s), vec.scale(scaling.y, pair.y)
            return ring.write(rows[0], slot, s), ring.write(rows[1], slot, y)

        s, y = once_if(usable, written, (self.s, self.y))
        s_dot_g = _finite(ring.products(s, far_grad))
        if y_dot_s is None:
            lines = scaling.s * ring.products(y, pair.s), scaling.y * ring.products(s, pair.y)
        else:
            lines = scaling.s * y_dot_s, scaling.y * (s_dot_g - self.s_dot_g)

        ages = ring.ages(slot, len(self.cross))
        row, column = (jnp.where(ages == 0, 1, _finite(line)) for line in lines)
        border = lax.optimization_barrier(Border(row, column, ages))  # several kernels read it
        new, is_empty = (border.ages == 0) & usable, self.is_empty & ~usable
        cross = ring.with_cross(self.cross, new, border.row, border.column)
        above = -matmul(self.solver, border.column)
        solver = ring.with_cross(self.solver, new, new.astype(above.dtype), above)
        return Secants(s, y, self.diagonal, cross, solver, s_dot_g, slot, is_empty), border

    def newest(self, kept: Array) -> "Secants":
        """Without the pairs that are not `kept`, which must be the oldest."""
        return self._replace(solver=jnp.where(kept[:, None], self.solver, 0))

    def cleared(self, wanted: Array) -> "Secants":
        solver = jnp.where(wanted, 0, self.solver)
        return self._replace(solver=solver, is_empty=self.is_empty | wanted)


def _finite(x: Array) -> Array:
    """A stale row can overflow in a product, and zero would not hide that."""
    return jnp.where(jnp.isfinite(x), x, 0)
