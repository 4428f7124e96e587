"""A linear solve whose answer is right or NaN, entry by entry and in any units.

In reverse mode the residual is the whole test. If Aᵀλ = b − r, then bᵀx = λᵀ(Ax) + rᵀx for every x.
So the derivative is that of an output which differs by r from the one asked for, however singular
A is. In forward mode a small residual proves little. There the solver is also given a system whose
answer is known, and is trusted only in the entries where it finds that.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._derivatives import equilibration
from jax_ngmres._linalg.basis import Plan
from jax_ngmres._linalg.cg import conjugate_gradients
from jax_ngmres._linalg.gmres import Pace, gmres
from jax_ngmres._linalg.krylov import MOST_PRODUCTS, Goal, Linear
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.batches import most_of_any_lane
from jax_ngmres._runtime.loops import plain_loop, repeated
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_KNOWN_ANSWERS = 3  # at most, since one may nearly miss a null direction
_LOOSEST_CHECKED, _LOOSEST_APPROXIMATE = 1e-5, 1e-3  # residuals, relative to the target
_NULL_ULPS = 16
# Relative residuals beyond these come from a loose `tol`, and give the derivative at that point.
_MOST_BLUR, _MOST_FORWARD_BLUR = 1e-6, 1e-10
_BLUR_MARGIN = 10  # times the blur, an eigenvalue is clear of zero
_SLACK = 4  # between a residual as a solver reckons it and as it is measured
_SHORT_BASIS = Plan(3)  # two would do for a symmetric matrix
_LEAST_PACE = Pace(32, 0.5)  # below it, a long basis is the quicker
_BASIS_NUMBERS, _LONG_BASES = 2**22, (15, 500)  # a long one takes about 32 MB, within these lengths


class Matrix(enum.Enum):
    GENERAL = enum.auto()
    HESSIAN = enum.auto()  # symmetric
    IDENTITY = enum.auto()  # but for rounding, and for directions that it may leave out


class System(NamedTuple):
    """A matrix, and what is known of it."""

    matrix: Linear
    kind: Matrix
    units: Vector  # a first idea of each entry's
    response: Vector  # if it is `GENERAL`, its product with the units under irregular signs
    # If true, it may be singular, and the answer in its range is meant. Targets must lie there too.
    conserves: Array | None = None
    stride: Array | None = None  # if it is J − I for a step that converges alone: see `_Scaled`
    # The residual at the point where it was taken. A null direction is that far from null there.
    residual: Vector | None = None


class _Scaled(NamedTuple):
    """diag(left) · matrix · diag(right) has entries of one size."""

    matrix: Linear
    left: Vector
    right: Vector
    stride: Array | None = None  # plain steps of J for each direction, if the matrix is J − I

    def times(self, v: Vector) -> Vector:
        return vec.multiply(self.left, self.matrix(vec.multiply(self.right, v)))


def solve(system: System, target: Vector, accuracy: Array, budget: Array | None) -> Vector:
    """Solves `matrix(x) = target`, with a residual of `accuracy` relative to it, or less.

    With a `budget` of products, the answer is whatever they reach, and is not checked.
    """
    eps, dtype = vec.eps(target), target[0].dtype
    limit, finest = eps**0.25, jnp.asarray(eps**0.9, dtype)
    loosest = min(_LOOSEST_CHECKED, eps**0.5) if budget is None else _LOOSEST_APPROXIMATE
    accuracy = jnp.fmax(jnp.fmin(accuracy, loosest), finest)

    def fixed(v: Vector) -> Vector:
        return lax.stop_gradient(system.matrix(v))

    is_symmetric, units, norm = system.kind == Matrix.HESSIAN, system.units, jnp.ones((), dtype)
    if is_symmetric:
        units, live = equilibration.by_curvature(fixed, units)
        left = units
    else:
        if system.kind == Matrix.GENERAL:
            units, norm = equilibration.by_size(units, system.response)
        left, live = vec.each(jnp.reciprocal, units), vec.each(jnp.ones_like, units)
    goal = Goal(
        accuracy,
        _rounding(system, eps * norm),
        jnp.int32(MOST_PRODUCTS) if budget is None else budget,
    )
    blur = jnp.zeros_like(norm)
    if system.residual is not None:
        blur = jnp.minimum(vec.largest(vec.multiply(left, system.residual)), _MOST_BLUR)
    # In `shard_map` JAX gives all that the solve closes over the type of its target.
    goal, finest, left, units, live, blur, stride = varying.along(
        varying.axes_of(target), (goal, finest, left, units, live, blur, system.stride)
    )
    # Conjugate gradients that are cut short may not have lowered the residual at all.
    attempt = _symmetric if is_symmetric and budget is None else _general
    if system.kind == Matrix.IDENTITY:
        attempt = _by_refinement

    def forward(matrix: Linear, b: Vector) -> Vector:
        scaled, exact = _Scaled(matrix, left, units, stride), goal._replace(accuracy=finest)

        def answer(goal: Goal) -> tuple[Vector, Array]:
            if system.conserves is None:
                return attempt(scaled, b, goal)
            # The fixed point's error takes `b` just out of the range. Fitting that part spoils x.
            x = _projected_first(system.conserves, scaled, b, goal, finest)[0]
            return x, jnp.add(*_residual(scaled, b, x, goal)[1:])

        if budget is not None:
            return answer(goal)[0]

        null = jnp.maximum(_BLUR_MARGIN * jnp.minimum(blur, _MOST_FORWARD_BLUR), goal.rounding)

        def try_a_known_answer(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            count, worst = carry
            seed = count * jnp.uint32(vec.size(b) % 2**32)
            known = vec.each(lambda live: live * vec.scrambled(live, seed), live)
            if system.conserves is not None:
                image = scaled.times(known)
                image = vec.scale(vec.inverse_or_zero(vec.largest(image)), image)
                known = vec.select(system.conserves, image, known)
            image = matrix(vec.multiply(units, known))
            found = attempt(scaled, image, exact._replace(rounding=null))[0]
            errors = vec.each(lambda x, unit, known: abs(x / unit - known), found, units, known)
            return count + 1, vec.each(jnp.maximum, worst, errors)

        def is_in_doubt(carry: tuple[Array, Vector]) -> Array:
            count, worst = carry
            return (count == 0) | ((count < _KNOWN_ANSWERS) & (vec.largest(worst) > limit**2))

        errors = plain_loop(is_in_doubt, try_a_known_answer, (jnp.uint32(0), vec.zeros_like(live)))
        x, misfit = answer(exact)
        trusted = vec.each(lambda error: (error <= limit) & (misfit <= limit), errors[1])
        return vec.each(lambda x, trusted: jnp.where(trusted, x, jnp.nan), x, trusted)

    def backward(transposed: Linear, b: Vector) -> Vector:
        scaled = _Scaled(transposed, units, left, stride)
        if system.conserves is None:
            x, misfit = attempt(scaled, b, goal)
        else:
            x, misfit = _projected_first(system.conserves, scaled, b, goal, finest)
        is_sound = misfit <= limit
        if system.residual is not None:
            is_sound &= _residual(scaled, b, x, goal._replace(rounding=_BLUR_MARGIN * blur))[2] <= 1
        return x if budget is not None else vec.scale(jnp.where(is_sound, 1, jnp.nan), x)

    return lax.custom_linear_solve(system.matrix, target, forward, backward, symmetric=is_symmetric)


def reached(system: System, target: Vector, budget: Array) -> Vector:
    """For a `GENERAL` matrix, what so many products reach. It is not checked or differentiated."""
    eps, (units, norm) = vec.eps(target), equilibration.by_size(system.units, system.response)
    goal = Goal(jnp.asarray(eps**0.9, norm.dtype), _rounding(system, eps * norm), budget)
    scaled = _Scaled(system.matrix, vec.each(jnp.reciprocal, units), units)
    return _general(scaled, target, goal, tries_short=False)[0]


def _rounding(system: System, usual: Array) -> Array:
    """Of a product. A direction that is conserved must count as null, however it was rounded."""
    return usual if system.conserves is None else jnp.where(system.conserves, _NULL_ULPS, 1) * usual


def _projected_first(
    wanted: Array, scaled: _Scaled, b: Vector, goal: Goal, finest: Array
) -> tuple[Vector, Array]:
    """If `wanted`, `b` is first cut to its part in the range, which is the answer for A times it.

    That takes all the digits, or a slow mode would pass for one that is conserved.
    """

    def solve(carry: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
        left, target, misfit = carry
        accuracy = jnp.where(left == 2, finest, goal.accuracy)
        x, more = _general(scaled, target, goal._replace(accuracy=accuracy))
        return left - 1, x, misfit + more

    first = vec.select(wanted, scaled.matrix(b), b)
    start = 1 + wanted.astype(jnp.int32), first, jnp.zeros_like(vec.largest(b))
    return plain_loop(lambda carry: carry[0] > 0, solve, start)[1:]


def _by_refinement(scaled: _Scaled, b: Vector, goal: Goal) -> tuple[Vector, Array]:
    """`b` itself, corrected once. The size of the correction bounds the misfit."""
    residual, measured, _ = _residual(scaled, b, b, goal)
    return vec.add(b, residual), measured


def _symmetric(scaled: _Scaled, b: Vector, goal: Goal) -> tuple[Vector, Array]:
    """An answer, and its misfit: the scaled residual and its rounding, relative to the target."""
    target, size = _normalised(vec.multiply(scaled.left, b))
    found = conjugate_gradients(scaled.times, target, goal).best
    x = vec.multiply(scaled.right, vec.scale(size, found))
    _, measured, rounding = _residual(scaled, b, x, goal)
    return x, measured + rounding


class _Refined(NamedTuple):
    x: Vector
    residual: Vector
    measured: Array  # its scaled norm, relative to the target's
    rounding: Array  # of that
    products_left: Array
    idle_rounds: Array


def _general(
    scaled: _Scaled, b: Vector, goal: Goal, tries_short: bool = True
) -> tuple[Vector, Array]:
    """The same, with a short basis. If that falls short, rounds with a long one refine it.

    An entry's size is a poor unit if it only happens to be near zero. So the first attempt does
    without units, and the rounds take them and leave them in turn, until neither gains.
    """

    def refined(old: _Refined, uses_units: Array | bool, long: bool, wanted: Array) -> _Refined:
        ones = vec.each(jnp.ones_like, b)
        left, right = vec.select(uses_units, (scaled.left, scaled.right), (ones, ones))
        target, size = _normalised(vec.multiply(left, old.residual))
        part = goal._replace(
            accuracy=goal.accuracy / old.measured, products=old.products_left * wanted
        )
        move, used = (_with_long_basis if long else _with_short_basis)(
            scaled._replace(left=left, right=right), target, part
        )
        x = vec.add(old.x, vec.multiply(right, vec.scale(size, move)))
        new = _Refined(x, *_residual(scaled, b, x, goal), old.products_left - used, jnp.int32(0))
        idle = old._replace(products_left=new.products_left, idle_rounds=old.idle_rounds + wanted)
        return vec.select(wanted & (new.measured < 0.99 * old.measured), new, idle)

    def falls_short(now: _Refined) -> Array:
        is_rough = now.measured > _SLACK * (goal.accuracy + now.rounding)
        return is_rough & (now.products_left > 0) & (now.idle_rounds < 2)

    def refine(carry: tuple[Array, _Refined]) -> tuple[Array, _Refined]:
        uses_units, now = carry
        return ~uses_units, refined(now, uses_units, True, falls_short(now))

    size, yes = vec.largest(b), jnp.bool_(True)
    whole = jnp.where(vec.is_finite(b), jnp.sign(size), jnp.inf)
    start = _Refined(vec.zeros_like(b), b, whole, jnp.zeros_like(size), goal.products, jnp.int32(0))
    if tries_short:
        start = refined(start, False, False, yes)._replace(idle_rounds=jnp.int32(0))
    first = jnp.bool_(tries_short), start
    end = plain_loop(lambda carry: most_of_any_lane(falls_short(carry[1])), refine, first)[1]
    return vec.scale(jnp.where(whole == jnp.inf, jnp.nan, 1), end.x), end.measured + end.rounding


def _with_short_basis(scaled: _Scaled, b: Vector, goal: Goal) -> tuple[Vector, Array]:
    """An answer, and the products made. It does well near a symmetric matrix or the identity."""
    if (stride := scaled.stride) is None:
        return gmres(scaled.times, b, goal, _SHORT_BASIS, pace=_LEAST_PACE)

    def series(r: Vector) -> Vector:
        """r + Jr + J²r + …, for far less than as many steps would cost."""
        return repeated(lambda p: vec.add(vec.add(r, p), scaled.times(p)), stride - 1, r)

    goal = goal._replace(products=goal.products // stride)
    x, steps = gmres(scaled.times, b, goal, _SHORT_BASIS, series, _LEAST_PACE)
    return x, stride * steps


def _with_long_basis(scaled: _Scaled, b: Vector, goal: Goal) -> tuple[Vector, Array]:
    """The same, until the basis is full."""
    affordable = max(_BASIS_NUMBERS // vec.size(b), _LONG_BASES[0])
    length = min(vec.size(b), _LONG_BASES[1], affordable)
    goal = goal._replace(products=jnp.minimum(goal.products, length))
    return gmres(scaled.times, b, goal, Plan(length, sweeps=2))


def _residual(scaled: _Scaled, b: Vector, x: Vector, goal: Goal) -> tuple[Vector, Array, Array]:
    """With its scaled norm and the rounding error of that, both relative to the target."""
    residual = vec.subtract(b, scaled.matrix(x))
    target = vec.multiply(scaled.left, b)
    vectors = target, vec.multiply(scaled.left, residual), vec.each(jnp.divide, x, scaled.right)
    per_size = vec.inverse_or_zero(vec.largest(target))
    whole, left, answer = vec.sums(*(vec.each(lambda v: (per_size * v) ** 2, v) for v in vectors))
    per_whole = vec.inverse_or_zero(whole)
    return residual, jnp.sqrt(left * per_whole), goal.rounding * jnp.sqrt(answer * per_whole)


def _normalised(v: Vector) -> tuple[Vector, Array]:
    size = vec.largest(v)
    return vec.scale(vec.inverse_or_zero(size), v), size
