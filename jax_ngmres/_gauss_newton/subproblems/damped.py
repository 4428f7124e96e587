"""The subproblem of a large fit, by the normal equations.

Each λ costs a solve, so the search for it is rough, and starts from the last point's. It has a
floor, or rounding would send steps along J's null directions. It goes below that only while it
holds back steps that truly gain, as when a polynomial is in calendar years.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._gauss_newton.steps.acceptance import MOST_GROWTH
from jax_ngmres._gauss_newton.stopping.evidence import FEW
from jax_ngmres._gauss_newton.subproblems.interface import Hint, NullSpace, Statement
from jax_ngmres._jacobian.normal_equations import NormalEquations
from jax_ngmres._linalg import cg
from jax_ngmres._linalg.factor import least_damping
from jax_ngmres._linalg.krylov import MOST_PRODUCTS, Goal
from jax_ngmres._problem.rows import Rows, num_entries, squared_norms
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_FIRST_DAMPING = 1e-4  # as in Ceres
_FORCING = 0.03  # the share of the gradient that a step may leave, until a verdict needs more
_TRUNCATION = 0.1  # Ceres's share, for the test of Nash and Sofer
_USUAL_PRODUCTS = 1000  # by then a new linearisation is the better buy
_FEW_PRODUCTS = 3  # after a factor, they leave only what is too weak for it
_SLACK = 2  # the radii that a step may measure: a nearer fit is not worth a solve
_FEWEST_ULPS, _WEAKEST = 4, 1e-12  # the singular value of the weakest direction that is followed
_HELD_BACK = 0.25  # λ‖u‖² over ‖Bu‖², for a step that a lower λ would lengthen by a fifth
_MOST_SOLVES = 8  # each at least doubles λ


class Damped(NamedTuple):
    equations: NormalEquations
    target: Vector  # −Bᵀr
    least_damping: Array  # at this point
    next_least: Array  # if the step gains
    scatter: Array  # s, or a little less
    is_careful: Array
    u: Vector
    left: Array  # the norm of its residual
    is_solved: Array
    newton: Vector  # the step for the first λ, which is the undamped one if `null.is_known`
    reduction: Array
    null: NullSpace

    @classmethod
    def of(cls, statement: Statement) -> "Damped":
        blank, radius, wanted = _unsolved(statement)
        first = blank.within(statement.model.jacobian, radius, wanted)
        return _with_newton(first, statement)

    @property
    def step(self) -> Vector:
        return vec.multiply(self.equations.per_scaling, self.u)

    @property
    def is_whole(self) -> Array:
        return self.equations.damping <= self.least_damping

    @property
    def tolerance(self) -> Array:
        """A residual so small leaves under a hundredth of s² to gain."""
        return jnp.sqrt(self.least_damping) * self.scatter / 10

    def within(self, jacobian: Any, radius: Array, wanted: Array) -> "Damped":
        def solve(carry: tuple[Damped, Array, Array]) -> tuple[Damped, Array, Array]:
            old, problem = _with_next_damping(carry[0], jacobian, radius)
            old = old._replace(equations=old.equations.factored(jacobian))
            end = old.equations.solve(jacobian, *problem)
            new = _solved(old, jacobian, problem[1], end)
            return new, *_is_unfit(new, radius, wanted, carry[2])

        start = self, *_is_unfit(self, radius, wanted, np.int32(0))
        return driver().loop(lambda carry: carry[1], solve, start)[0]

    @stage
    def holding(self, jacobian: Any, free: Vector, fixed: Vector) -> "Damped":
        per_scaling = vec.multiply(free, self.equations.per_scaling)
        equations = self.equations._replace(per_scaling=per_scaling)
        pull = equations.transposed_times(jacobian, jacobian.times(fixed))
        target = vec.subtract(vec.multiply(free, self.target), pull)
        return self._replace(equations=equations, target=target, is_solved=jnp.bool_(False))

    def step_for(self, jacobian: Any, residual: Rows, is_damped: bool = True) -> Vector:
        """By the factor. Without one it is zero, since the solve is not worth its cost."""
        pull = self.equations.transposed_times(jacobian, residual)
        u = self.equations.factoring.solve(jacobian.source, pull, vec.zeros_like)
        return vec.each(lambda s, u: -(s * u), self.equations.per_scaling, u)

    def preconditioned(self, jacobian: Any, grad: Vector) -> Vector:
        """Near (JᵀJ)⁻¹ times `grad`, for a derivative. That is in the user's units."""
        per_scaling, size = self.equations.per_scaling, self.equations.size
        target = vec.each(lambda s, g: s * (g / size / size), per_scaling, grad)
        return vec.multiply(per_scaling, self.equations.preconditioner(jacobian)(target))

    def null_space(self, x: Vector) -> NullSpace:
        return self.null

    def null_part(self, jacobian: Any, v: Vector) -> Vector:
        """What a short solve leaves unexplained, which includes any direction that is only weak."""
        b, goal = _projection(self.equations, v)
        return _unexplained(
            self.equations, jacobian, b, self.equations.solve(jacobian, b, goal).best
        )

    def hint(self, room: Array, has_gained: Array) -> Hint:
        damping = self.equations.damping / jnp.fmin(jnp.fmax(room, 1), MOST_GROWTH) ** 2
        least = jnp.where(has_gained, self.next_least, self.least_damping)
        uses_factor = self.equations.factoring.is_used
        return Hint(jnp.maximum(damping, least), uses_factor, jnp.zeros_like(damping))


@stage
def _unsolved(statement: Statement) -> tuple[Damped, Array, Array]:
    """With the radius, and the true, that ask for one solve."""
    model, hint, no = statement.model, statement.hint, jnp.bool_(False)
    assert hint is not None
    square, count = 2 * model.cost, num_entries(model.rows)
    damping = jnp.where(hint.damping > 0, hint.damping, _FIRST_DAMPING)
    least = jnp.minimum(damping, least_damping(statement.eps))
    is_rounding = square <= squared_norms(vec.scale(FEW, model.rounding))[0]
    damping = jnp.where(statement.is_careful | is_rounding, least, damping)
    per_scaling = vec.each(
        lambda f, d: f * vec.inverse_or_zero(d), statement.free, statement.scaling
    )
    rank, zeros = min(count, vec.size(per_scaling), 2**31 - 1), vec.zeros_like(per_scaling)
    blank = Damped(
        equations=NormalEquations.of(model, per_scaling, damping, hint.uses_factor),
        target=vec.each(lambda s, g: -s * g, per_scaling, model.grad),
        least_damping=least,
        next_least=least,
        scatter=jnp.sqrt(square / count),
        is_careful=statement.is_careful,
        u=zeros,
        left=square,
        is_solved=no,
        newton=zeros,
        reduction=square,
        null=NullSpace(jnp.int32(rank), is_empty=no, part=zeros, hidden=0 * square, is_known=no),
    )
    return blank, jnp.inf + least, ~no


@stage
def _is_unfit(now: Damped, radius: Array, wanted: Array, solves: Any) -> tuple[Array, Array]:
    """And the count of `solves` after another."""
    is_unfit = ~now.is_solved | (vec.norm(now.u) > _SLACK * radius)
    return wanted & is_unfit & (solves < _MOST_SOLVES), solves + 1


@stage
def _with_next_damping(old: Damped, jacobian: Any, radius: Array) -> tuple[Damped, Any]:
    """And the arguments of its solve. λ grows as if the matrix were its Rayleigh quotient."""
    damping, length, size = old.equations.damping, vec.norm(old.u), vec.norm(old.target)
    more = (length / radius - 1) * vec.dot(old.target, old.u) / length**2
    damping += jnp.where(old.is_solved, jnp.fmax(more, damping), 0)

    tight = jnp.clip(old.tolerance / size, vec.eps(old.u) ** 0.75, _FORCING)
    usual = jnp.where(old.is_careful, MOST_PRODUCTS, _USUAL_PRODUCTS)
    budget = old.equations.factoring.budget(jacobian.source, usual)
    is_near = old.equations.factoring.is_used & (size < old.scatter)
    is_exact = (damping <= old.least_damping) | old.is_careful | is_near
    goal = Goal(jnp.where(is_exact, tight, _FORCING), rounding=0 * size, products=budget)
    # With a factor to turn to, slow progress is a reason to do that, and not to stop.
    share = None if jacobian.source.factor is not None else _TRUNCATION * ~is_exact
    new = old._replace(equations=old.equations._replace(damping=damping))
    return new, (vec.scale(vec.inverse_or_zero(size), old.target), goal, share)


@stage
def _solved(old: Damped, jacobian: Any, goal: Goal, end: cg.Iterate) -> Damped:
    has_failed, size = ~(end.square <= goal.accuracy**2), vec.norm(old.target)
    factoring, repeats = old.equations.factoring.after(jacobian.source, has_failed)
    return old._replace(
        equations=old.equations._replace(factoring=factoring),
        u=vec.scale(size, end.x),
        left=size * jnp.sqrt(end.square),
        is_solved=~repeats,
    )


@stage
def _with_newton(first: Damped, statement: Statement) -> Damped:
    model, eps, damping = statement.model, statement.eps, first.equations.damping
    slope, damped = vec.dot(first.target, first.u), damping * vec.dot(first.u, first.u)
    (square,) = squared_norms(model.jacobian.times(first.step))
    quarter = (first.scatter / 4) ** 2
    # With the least damping, a step could gain no more than this.
    most = (damping * (slope + damped) + first.left**2) / first.least_damping
    enough = jnp.maximum(first.tolerance, eps**0.75 * vec.norm(first.target))
    is_known = (first.is_whole & (first.left <= enough)) | (most <= quarter)
    hidden = slope * (slope * vec.inverse_or_zero(square)) - slope - damped  # by a longer step

    is_weak = damped > _HELD_BACK * square
    return first._replace(
        next_least=jnp.where(is_weak, max(_FEWEST_ULPS * eps, _WEAKEST) ** 2, first.least_damping),
        newton=first.step,
        reduction=jnp.maximum((slope + damped) / 2, 0),
        null=first.null._replace(is_empty=is_known, is_known=is_known, hidden=hidden * is_known),
    )


@stage
def _projection(equations: NormalEquations, v: Vector) -> tuple[Vector, Goal]:
    """Any one direction has about 1/√n of `v`, and a hundredth of that may be left."""
    b = vec.multiply(vec.each(vec.inverse_or_zero, equations.per_scaling), v)
    accuracy = jnp.asarray(0.01 / vec.size(b) ** 0.5, b[0].dtype)
    budget = jnp.where(equations.factoring.is_used, _FEW_PRODUCTS, _USUAL_PRODUCTS)
    return b, Goal(accuracy, rounding=0 * accuracy, products=jnp.int32(budget))


@stage
def _unexplained(equations: NormalEquations, jacobian: Any, b: Vector, u: Vector) -> Vector:
    left = vec.subtract(b, equations.undamped_times(jacobian, u))
    return vec.multiply(equations.per_scaling, left)
