"""The subproblem of a large fit: (BᵀB + λ)u = −Bᵀr, by preconditioned conjugate gradients.

B is J with its free columns divided by their scaling. Each λ costs a solve, so the search for it is
rough, and starts from the last point's.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import blocks
from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.jacobian import Hint, NullSpace
from jax_ngmres._gauss_newton.preconditioning import Factoring, transposable
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.source import Posing
from jax_ngmres._runtime.loops import rare_loop
from jax_ngmres._solve.krylov import MOST_PRODUCTS, Goal, conjugate_gradients
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_FIRST_DAMPING = 1e-4  # as in Ceres
_LEAST_DAMPING = 1e-13  # for JᵀJ in float64 to have a factor, where J is singular
_FORCING = 0.03  # the share of the gradient that a step may leave
_TRUNCATION = 0.1
_USUAL_PRODUCTS = 1000
_SLACK, _MOST_SOLVES = 2, 8


class Damped(NamedTuple):
    per_scaling: Vector  # 0 for an entry that is not free
    target: Vector  # −Bᵀr
    blocks: blocks.Blocks | None
    factoring: Factoring
    damping: Array
    least_damping: Array
    tolerance: Array  # a residual so small leaves under a hundredth of s² to gain
    size: Array  # that J and r were divided by
    is_careful: Array
    u: Vector
    is_solved: Array
    newton: Vector  # the step for the first λ, which is the undamped one if `is_known`
    reduction: Array
    null: NullSpace

    @classmethod
    def posed(cls, posing: Posing) -> "Damped":
        """Not yet solved."""
        jacobian: Any = posing.model.jacobian
        model, source, hint, no = posing.model, jacobian.source, posing.hint, jnp.bool_(False)
        assert hint is not None
        per_scaling = vec.each(lambda f, d: f * vec.inverse_or_zero(d), posing.free, posing.scaling)
        target = vec.each(lambda s, g: -s * g, per_scaling, model.grad)
        residual = model.residual
        (square,), count = algebra.squares(residual), algebra.count(residual)
        least = jnp.asarray(max(_LEAST_DAMPING, (100 * posing.eps) ** 2), square.dtype)
        damping = jnp.where(hint.damping > 0, hint.damping, _FIRST_DAMPING)
        damping = jnp.where(posing.is_careful, least, jnp.maximum(damping, least))
        estimate = None
        if source.preconditioner is None and (source.factor is None or source.first_budget):
            transposed = functools.partial(_transposed_times, jacobian, per_scaling)
            estimate = blocks.estimated(transposed, residual, source.layout)
        factoring = Factoring.blank(jacobian, target, hint.uses_factor)
        tolerance, zeros = jnp.sqrt(least * square / count) / 10, vec.zeros_like(target)
        null = NullSpace(jnp.int32(min(count, vec.size(target), 2**31 - 1)), no, zeros, square, no)
        given = per_scaling, target, estimate, factoring, damping, least, tolerance, model.size
        return cls(*given, posing.is_careful, zeros, no, zeros, square, null)

    @classmethod
    def of(cls, posing: Posing) -> "Damped":
        blank = cls.posed(posing)
        target, least, null = blank.target, blank.least_damping, blank.null
        self, left = blank._searched(posing.model.jacobian, jnp.inf + least, jnp.bool_(True))

        enough = jnp.maximum(blank.tolerance, posing.eps**0.75 * vec.norm(target))
        is_known, length = self.is_whole & (left <= enough), vec.norm(self.u)
        # A direction whose singular value is below √λ shows only in the length of the step.
        hidden = (least * length / jnp.maximum(30 * posing.eps, least**0.75)) ** 2
        null = null._replace(
            is_empty=is_known, hidden=jnp.minimum(hidden, null.hidden), is_known=is_known
        )
        reduction = (vec.dot(target, self.u) + self.damping * length**2) / 2
        return self._replace(newton=self.step, reduction=jnp.maximum(reduction, 0), null=null)

    @property
    def step(self) -> Vector:
        return vec.multiply(self.per_scaling, self.u)

    @property
    def is_whole(self) -> Array:
        return self.damping <= self.least_damping

    def within(self, jacobian: Any, radius: Array, wanted: Array) -> "Damped":
        return self._searched(jacobian, radius, wanted)[0]

    def holding(self, jacobian: Any, free: Vector, fixed: Vector) -> "Damped":
        per_scaling = vec.multiply(free, self.per_scaling)
        pull = _transposed_times(jacobian, per_scaling, jacobian.times(fixed))
        target = vec.subtract(vec.multiply(free, self.target), pull)
        return self._replace(per_scaling=per_scaling, target=target, is_solved=jnp.bool_(False))

    def step_for(self, jacobian: Any, residual: Rows, is_damped: bool = True) -> Vector:
        """By the factor. Without one it is zero, since the solve is not worth its cost."""
        pull = _transposed_times(jacobian, self.per_scaling, residual)
        u = self.factoring.solve(jacobian.source, pull, vec.zeros_like)
        return vec.scale(-1, vec.multiply(self.per_scaling, u))

    def preconditioned(self, jacobian: Any, grad: Vector) -> Vector:
        """Near (JᵀJ)⁻¹ times `grad`, for a derivative. That is in the user's units."""
        grad = vec.each(lambda g: g / self.size / self.size, grad)
        u = self._preconditioner(jacobian)(vec.multiply(self.per_scaling, grad))
        return vec.multiply(self.per_scaling, u)

    def solved_for(self, jacobian: Any, target: Vector) -> tuple["Damped", Array]:
        """For another `target` of norm 1, to most of the digits. Also gives the residual."""
        exact = self._replace(target=target, tolerance=0 * self.tolerance + vec.eps(target) ** 0.6)
        return exact._searched(jacobian, jnp.inf + self.damping, jnp.bool_(True))

    def null_space(self, x: Vector) -> NullSpace:
        return self.null

    def null_part(self, jacobian: Any, v: Vector) -> Vector:
        """What a short solve leaves unexplained, which includes any direction that is only weak."""
        b = vec.multiply(vec.each(vec.inverse_or_zero, self.per_scaling), v)
        accuracy, products = (
            jnp.asarray(0.01 / vec.size(b) ** 0.5, b[0].dtype),
            jnp.int32(_USUAL_PRODUCTS),
        )
        matrix = functools.partial(self._times, jacobian)
        end = conjugate_gradients(
            matrix, b, Goal(accuracy, 0 * accuracy, products), self._preconditioner(jacobian)
        )
        left = vec.add(vec.subtract(b, matrix(end.best)), vec.scale(self.damping, end.best))
        return vec.multiply(self.per_scaling, left)

    def hint(self, room: Array) -> Hint:
        damping = self.damping / jnp.fmin(jnp.fmax(room, 1), 3) ** 2
        return Hint(damping, self.factoring.is_used, jnp.zeros_like(damping))

    def _preconditioner(self, jacobian: Any) -> Any:
        source, scaling = jacobian.source, vec.each(vec.inverse_or_zero, self.per_scaling)
        if source.preconditioner is not None:

            def users(v: Vector) -> Vector:
                norms = vec.scale(self.size, scaling)
                return vec.multiply(
                    norms, source.preconditioner((jacobian.x, vec.multiply(norms, v)))
                )

            return functools.partial(transposable, users)
        inverses = blocks.inverted(self.blocks or [], self.damping)
        by_blocks = functools.partial(blocks.times, inverses, layout=source.layout)
        return lambda v: self.factoring.solve(source, v, by_blocks)

    def _searched(self, jacobian: Any, radius: Array, wanted: Array) -> tuple["Damped", Array]:
        """Solves until the step is about within `radius`. Also gives the last solve's residual."""

        def solve(carry: tuple[Damped, Array, Array]) -> tuple[Damped, Array, Array]:
            old, _, count = carry
            # As if the matrix were its Rayleigh quotient along the step.
            length = vec.norm(old.u)
            more = (length / radius - 1) * vec.dot(old.target, old.u) / length**2
            damping = old.damping + jnp.where(old.is_solved, jnp.fmax(more, old.damping), 0)
            shift = _filled(old.u, damping)
            factoring = Factoring.of(jacobian, old.per_scaling, shift, old.factoring.is_used)
            return *old._replace(damping=damping, factoring=factoring)._solved(jacobian), count + 1

        def goes_on(carry: tuple[Damped, Array, Array]) -> Array:
            now, _, count = carry
            is_unfit = ~now.is_solved | (vec.norm(now.u) > _SLACK * radius)
            return wanted & is_unfit & (count < _MOST_SOLVES)

        return rare_loop(goes_on, solve, (self, jnp.inf + self.damping, jnp.int32(0)))[:2]

    def _times(self, jacobian: Any, u: Vector) -> Vector:
        image = jacobian.times(vec.multiply(self.per_scaling, u))
        pull = _transposed_times(jacobian, self.per_scaling, image)
        return vec.add(pull, vec.scale(self.damping, u))

    def _solved(self, jacobian: Any) -> tuple["Damped", Array]:
        matrix = functools.partial(self._times, jacobian)
        size, source = vec.norm(self.target), jacobian.source
        tight = jnp.clip(self.tolerance / size, vec.eps(self.u) ** 0.75, _FORCING)
        usual = jnp.where(self.is_careful, MOST_PRODUCTS, _USUAL_PRODUCTS)
        accuracy = jnp.where(self.is_careful, tight, _FORCING)
        goal = Goal(accuracy, 0 * size, self.factoring.budget(source, usual))
        target = vec.scale(vec.inverse_or_zero(size), self.target)
        # With a factor to turn to, slow progress is a reason to do that, and not to stop.
        share = _TRUNCATION * (~self.is_careful & (source.factor is None))
        end = conjugate_gradients(matrix, target, goal, self._preconditioner(jacobian), share)
        starts = ~(end.square <= accuracy**2) & self.factoring.may_start(source)
        factoring = self.factoring._replace(is_used=self.factoring.is_used | starts)
        solved = self._replace(u=vec.scale(size, end.x), is_solved=~starts, factoring=factoring)
        return solved, size * jnp.sqrt(end.square)


def _transposed_times(jacobian: Any, per_scaling: Vector, rows: Rows) -> Vector:
    return vec.multiply(per_scaling, jacobian.transposed_times(rows))


def _filled(like: Vector, value: Array) -> Vector:
    return vec.each(lambda part: jnp.zeros_like(part) + value, like)
