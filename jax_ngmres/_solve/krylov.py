"""Matrix-free linear solvers on vectors. They do their best, and the caller checks the answer.

JAX's own run neither on an Explicit mesh nor inside `shard_map`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._runtime.batches import most_of_any_lane
from jax_ngmres._runtime.loops import rare_loop, repeated
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window import ring

Linear = Callable[[Vector], Vector]

MOST_PRODUCTS = 10_000
_SHORT_BASIS = 3  # two would do for a symmetric matrix
_BASIS_NUMBERS, _SHORTEST_LONG_BASIS, _LONGEST_BASIS = 2**22, 15, 500
_PATIENCE = 32  # products, in which a short basis must halve the residual
_STAGNANT = 0.9**2  # of the residual's square, left by a step


class Goal(NamedTuple):
    """When to stop, for a target whose entries are at most 1."""

    accuracy: Array  # the residual, relative to the target
    rounding: Array  # of a product, relative to the vector. No residual is known better than that
    products: Array  # that may be made
    stride: Array | None = None  # plain steps of J for each direction, if the matrix is J − I


class Conjugate(NamedTuple):
    x: Vector
    residual: Vector
    p: Vector
    overlap: Array  # of the last residual with its preconditioned self
    square: Array  # of the residual
    best: Vector
    best_square: Array
    fall: Array  # of the quadratic, twice over
    products_left: Array


def conjugate_gradients(
    matrix: Linear,
    b: Vector,
    goal: Goal,
    inverse: Linear | None = None,
    least_share: Array | None = None,
) -> Conjugate:
    """For a symmetric matrix of norm near 1. If that is singular, take the `best` iterate.

    Args:
        least_share: Stop once a step gains this share of the mean so far (Nash and Sofer, 1990).
    """
    first = vec.dot(b, b)

    def step(old: Conjugate) -> Conjugate:
        z = old.residual if inverse is None else inverse(old.residual)
        overlap = old.square if inverse is None else vec.dot(z, old.residual)
        p = vec.add(z, vec.scale(overlap / old.overlap, old.p))
        image = matrix(p)
        curvature, length = vec.sums(vec.multiply(p, image), vec.multiply(p, p))
        moves = (jnp.abs(curvature) > goal.rounding * length) & jnp.isfinite(overlap / curvature)
        x = vec.add(old.x, vec.scale(overlap / curvature, p))
        residual = vec.subtract(old.residual, vec.scale(overlap / curvature, image))
        x, square = vec.select(moves, (x, vec.dot(residual, residual)), (old.x, old.square))
        best = vec.select(square < old.best_square, (x, square), (old.best, old.best_square))
        gain = overlap * (overlap / curvature)
        if least_share is not None:
            moves &= (most - old.products_left) * gain >= least_share * old.fall
        left = jnp.where(moves, old.products_left - 1, 0)
        return Conjugate(x, residual, p, overlap, square, *best, old.fall + gain, left)

    def unfinished(now: Conjugate) -> Array:
        return (now.square > goal.accuracy**2 * first) & (now.products_left > 0)

    # Rounding delays convergence far beyond the n steps of exact arithmetic.
    most, zero = jnp.minimum(goal.products, min(20 * vec.size(b), 2**30) + 100), vec.zeros_like(b)
    start = Conjugate(zero, b, zero, first + jnp.inf, first, zero, first, 0 * first, most)
    return rare_loop(unfinished, step, start)


class _Basis(NamedTuple):
    """Directions whose images are orthonormal."""

    directions: ring.Rows
    images: ring.Rows


class _Residual(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector  # the newest, which is not in the basis yet
    image: Vector
    basis: _Basis
    passes: Array
    products: Array  # the passes that this lane needed
    mark: Array  # the residual's square when it was last looked at
    stagnates: Array
    goes_on: Array


def conjugate_residuals(matrix: Linear, b: Vector, goal: Goal, long: bool) -> tuple[Vector, Array]:
    """For any matrix: an answer, and the products made. The residual never grows.

    This is GCR (Eisenstat, Elman and Schultz, SINUM 20, 1983). With a `long` basis it takes the
    steps of GMRES until that is full. A short one costs little more than the products, and does as
    well on a matrix that is nearly symmetric or near the identity. It gives up when it is slow.

    A residual that stagnates repeats itself, so the last image then takes its place as the next
    direction (Jiránek and Rozložník, Numer. Algorithms 53, 2010).
    """
    size, first = vec.size(b), vec.dot(b, b)
    affordable = max(_BASIS_NUMBERS // size, _SHORTEST_LONG_BASIS)
    length = min(size, _LONGEST_BASIS, affordable) if long else _SHORT_BASIS
    stride = None if long else goal.stride
    each = 1 if stride is None else stride  # products in a pass
    most = jnp.minimum(goal.products, length) if long else goal.products // each

    def direction(r: Vector) -> Vector:
        """r + Jr + J²r + …, for far less than as many passes would cost."""
        if stride is None:
            return r
        return repeated(lambda p: vec.add(vec.add(r, p), matrix(p)), stride - 1, r)

    def step(old: _Residual) -> _Residual:
        slot = old.passes % length
        basis = _Basis(*map(ring.write, old.basis, (slot, slot), (old.direction, old.image)))
        p = direction(vec.select(old.stagnates, old.image, old.residual))
        q, r = matrix(p), old.residual
        for _ in range(1 + long):  # twice is enough to keep a long basis orthogonal
            overlaps = ring.products(basis.images, q)
            p, q = (
                vec.subtract(v, ring.combine(rows, overlaps))
                for v, rows in zip((p, q), basis, strict=True)
            )
        pairs = (p, p), (q, q), (q, r), (r, r), (old.x, old.x)
        pp, qq, qr, rr, xx = vec.sums(*(vec.multiply(*pair) for pair in pairs))
        # An image within its own rounding belongs to a null direction.
        moves = old.goes_on & (qq > goal.rounding**2 * pp) & jnp.isfinite(qq)
        # `square` cancels after a step that leaves only rounding, which must not be followed.
        enough = goal.accuracy**2 * first + goal.rounding**2 * xx
        moves &= rr > enough
        zero, per_norm = vec.zeros_like(b), qq**-0.5
        p, q = vec.select(moves, (vec.scale(per_norm, p), vec.scale(per_norm, q)), (zero, zero))
        share = jnp.where(moves, qr * per_norm, 0)
        square, passes = rr - share**2, old.passes + 1
        is_due = (passes % _PATIENCE == 0) & (not long)
        goes_on = moves & (passes < most) & ~(is_due & (square > old.mark / 4))
        goes_on &= square > enough
        return _Residual(
            vec.add(old.x, vec.scale(share, p)),
            vec.subtract(r, vec.scale(share, q)),
            *(p, q, basis, passes, old.products + old.goes_on),
            mark=jnp.where(is_due, square, old.mark),
            stagnates=square > _STAGNANT * rr,
            goes_on=goes_on,
        )

    zero, count, goes_on = vec.zeros_like(b), jnp.int32(0), (first > 0) & (most > 0)
    basis = _Basis(ring.empty(b, length), ring.empty(b, length))
    start = _Residual(zero, b, zero, zero, basis, count, count, first, first < 0, goes_on)
    end = rare_loop(lambda now: most_of_any_lane(now.goes_on), step, start)
    return end.x, each * end.products
