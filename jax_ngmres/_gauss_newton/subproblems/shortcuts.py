"""Dense subproblems that put the SVD off: by LU if J is square, and by Cholesky if it is wide."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jax_ngmres._gauss_newton.subproblems.interface import NullSpace
from jax_ngmres._gauss_newton.subproblems.spectral import MOST_ITERATIONS, SLACK, Reduced, Spectral
from jax_ngmres._jacobian.interface import Jacobian
from jax_ngmres._linalg.cholesky import cholesky
from jax_ngmres._linalg.lu import LU
from jax_ngmres._problem.rows import Rows, flattened
from jax_ngmres._runtime.loops import once_if, plain_loop
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector, diagonal, matmul

_PIVOT_ULPS = 1000  # a smaller pivot may be all that rounding has left of a dependent column
_LEAST_DAMPING_ULPS = 16  # of the largest entry of JJᵀ, so that it has a Cholesky factor


class Newton(NamedTuple):
    """Newton's step."""

    lu: LU  # the identity's, unless `is_regular`
    is_regular: Array
    step: Array

    @classmethod
    def of(cls, reduced: Reduced) -> "Newton":
        lu = LU.of(reduced.columns.T)
        step = -lu.solve(reduced.residual)
        # Pivots can miss a small singular value. If that matters, the step shows it.
        is_short = jnp.sum((4 * reduced.eps * step) ** 2) <= jnp.sum(reduced.residual**2)
        is_regular = jnp.all(abs(lu.pivots) > _PIVOT_ULPS * reduced.eps) & is_short
        return cls(vec.select(is_regular, lu, lu.identity()), is_regular, step * reduced.per_norm)

    @property
    def is_whole(self) -> Array:
        return jnp.bool_(True)

    def within(self, reduced: Reduced, radius: Array, wanted: Array) -> tuple["Newton", Array]:
        """And whether that serves."""
        return self, vec.norm((reduced.scaling * self.step,)) <= SLACK * radius

    def step_for(self, reduced: Reduced, residual: Array) -> Array:
        return -self.lu.solve(residual) * reduced.per_norm


class LeastNorm(NamedTuple):
    """The step −Jᵀ(JJᵀ + λ)⁻¹r, with J's columns divided by their scaling. It costs m²n."""

    gram: Array  # JJᵀ
    damping: Array
    factor: Array
    is_regular: Array
    is_whole: Array
    step: Array

    @classmethod
    def of(cls, reduced: Reduced) -> "LeastNorm":
        columns = reduced.columns * reduced.lengths[:, None]
        gram = matmul(columns.T, columns)
        damping = _LEAST_DAMPING_ULPS * reduced.eps * jnp.max(diagonal(gram))
        factor = cholesky(gram, damping)
        is_regular = jnp.all(diagonal(factor) ** 2 > _PIVOT_ULPS * damping)
        wide = cls(
            gram=gram,
            damping=damping,
            factor=factor,
            is_regular=is_regular,
            is_whole=jnp.bool_(True),
            step=reduced.scaling,
        )
        return wide._replace(step=wide.step_for(reduced, reduced.residual))

    def within(self, reduced: Reduced, radius: Array, wanted: Array) -> tuple["LeastNorm", Array]:
        """By Newton's method on the damping. An undamped step serves only if JJᵀ is regular."""

        def measured(factor: Array) -> tuple[Array, Array]:
            dual = cho_solve((factor, True), reduced.residual / radius)
            image = matmul(self.gram, dual)
            square = jnp.sum(dual * image)
            return jnp.sqrt(square), square / jnp.sum(image * cho_solve((factor, True), dual))

        def improve(carry: Any) -> Any:
            damping, _, length, scale, count = carry
            damping += (length - 1) * scale
            factor = cholesky(self.gram, damping)
            return damping, factor, *measured(factor), count + 1

        def goes_on(carry: tuple[Array, ...]) -> Array:
            return wanted & (carry[2] > SLACK) & (carry[4] < MOST_ITERATIONS)

        start = self.damping, self.factor, *measured(self.factor), jnp.int32(0)
        damping, factor, length, _, count = plain_loop(goes_on, improve, start)
        wide = self._replace(damping=damping, factor=factor, is_whole=self.is_whole & (count == 0))
        wide = wide._replace(step=wide.step_for(reduced, reduced.residual))
        return wide, (length <= SLACK) & (self.is_regular | ~wide.is_whole)

    def step_for(self, reduced: Reduced, residual: Array) -> Array:
        step = matmul(reduced.columns, cho_solve((self.factor, True), residual))
        return -step * reduced.lengths * reduced.per_scaling


class Shortcut(NamedTuple):
    """Takes its steps from `quick` while they serve, and otherwise from the SVD."""

    quick: Newton | LeastNorm
    is_usable: Array
    newton: Vector
    spectral: Spectral  # blank until it is needed
    is_quick: Array  # the step for the latest radius

    @classmethod
    def of(cls, reduced: Reduced, is_careful: Array) -> "Shortcut":
        quick: Newton | LeastNorm
        if len(reduced.columns) == len(reduced.residual):
            quick = Newton.of(reduced)
            is_usable = quick.is_regular
        else:
            quick = LeastNorm.of(reduced)
            is_usable = quick.is_regular | (~is_careful & vec.is_finite((quick.step,)))
        spectral = once_if(~is_usable, lambda _: Spectral.of(reduced), Spectral.blank(reduced))
        newton = vec.select(is_usable, (quick.step,), spectral.newton)
        return cls(quick, is_usable=is_usable, newton=newton, spectral=spectral, is_quick=is_usable)

    @property
    def reduction(self) -> Array:
        whole = jnp.sum(self.spectral.reduced.residual**2) / 2
        return jnp.where(self.is_usable, whole, self.spectral.reduction)

    @property
    def step(self) -> Vector:
        return vec.select(self.is_quick, (self.quick.step,), self.spectral.step)

    @property
    def is_whole(self) -> Array:
        return jnp.where(self.is_quick, self.quick.is_whole, self.spectral.is_whole)

    def within(self, jacobian: Jacobian, radius: Array, wanted: Array) -> "Shortcut":
        reduced = self.spectral.reduced
        quick, serves = self.quick.within(reduced, radius, wanted & self.is_usable)
        is_quick = self.is_usable & serves
        is_due = wanted & ~is_quick & (self.spectral.largest == 0)
        spectral = once_if(is_due, lambda _: Spectral.of(reduced), self.spectral)
        spectral = spectral.within(jacobian, radius, wanted)
        return self._replace(quick=quick, spectral=spectral, is_quick=is_quick)

    def holding(self, jacobian: Jacobian, free: Vector, fixed: Vector) -> "Shortcut":
        """The SVD is left to `within`."""
        reduced, no = self.spectral.reduced.holding(free[0], fixed[0]), jnp.bool_(False)
        return self._replace(is_usable=no, spectral=Spectral.blank(reduced), is_quick=no)

    def step_for(self, jacobian: Jacobian, residual: Rows, is_damped: bool = True) -> Vector:
        quick = self.quick.step_for(self.spectral.reduced, flattened(residual))
        by_svd = self.spectral.step_for(jacobian, residual, is_damped)
        return vec.select(self.is_quick if is_damped else self.is_usable, (quick,), by_svd)

    def hint(self, room: Array, has_gained: Array) -> None:
        return None

    def null_part(self, jacobian: Jacobian, v: Vector) -> Vector:
        return self.null_space(v).part

    def null_space(self, x: Vector) -> NullSpace:
        zero, is_regular = jnp.zeros_like(self.spectral.largest), self.quick.is_regular
        rank = jnp.int32(len(self.spectral.parts)) * is_regular
        unseen = NullSpace(
            rank, is_empty=is_regular, part=vec.zeros_like(x), hidden=zero, is_known=jnp.bool_(True)
        )
        return vec.select(self.is_usable, unseen, self.spectral.null_space(x))
