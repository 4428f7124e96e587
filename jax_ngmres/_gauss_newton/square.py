"""The dense subproblem of a square system: Newton's step by LU, and the SVD only if that fails."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.factorisations import LU
from jax_ngmres._gauss_newton.jacobian import Jacobian, NullSpace
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.spectrum import Reduced, Spectral
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_PIVOT_ULPS = 1000  # a smaller pivot may be all that rounding has left of a dependent column


class Square(NamedTuple):
    lu: LU  # the identity's, unless `is_regular`
    is_regular: Array
    newton: Vector
    spectral: Spectral  # blank until it is needed
    is_newton: Array  # the step for the latest radius

    @classmethod
    def of(cls, reduced: Reduced) -> "Square":
        lu = LU.of(reduced.columns)
        step = -lu.solve(reduced.residual)
        # Pivots can miss a small singular value. If that matters, the step shows it.
        least = _PIVOT_ULPS * reduced.eps
        is_short = jnp.sum((4 * reduced.eps * step) ** 2) <= jnp.sum(reduced.residual**2)
        is_regular = jnp.all(abs(lu.pivots) > least) & is_short
        lu, spectral = once_if(
            ~is_regular,
            lambda _: (lu.identity(), Spectral.of(reduced)),
            (lu, Spectral.blank(reduced)),
        )
        newton = vec.select(is_regular, (step * reduced.per_norm,), spectral.newton)
        return cls(lu, is_regular, newton, spectral, is_regular)

    @property
    def reduction(self) -> Array:
        whole = jnp.sum(self.spectral.reduced.residual**2) / 2
        return jnp.where(self.is_regular, whole, self.spectral.reduction)

    @property
    def step(self) -> Vector:
        return vec.select(self.is_newton, self.newton, self.spectral.step)

    @property
    def is_whole(self) -> Array:
        return self.is_newton | self.spectral.is_whole

    def within(self, jacobian: Jacobian, radius: Array, wanted: Array) -> "Square":
        reduced = self.spectral.reduced
        length = vec.norm((reduced.scaling * self.newton[0],))
        is_newton = self.is_regular & (length <= 1.1 * radius)
        is_due = wanted & ~is_newton & (self.spectral.largest == 0)
        spectral = once_if(is_due, lambda _: Spectral.of(reduced), self.spectral)
        return self._replace(
            spectral=spectral.within(jacobian, radius, wanted), is_newton=is_newton
        )

    def holding(self, jacobian: Jacobian, free: Vector, fixed: Vector) -> "Square":
        """The SVD is left to `within`."""
        reduced = self.spectral.reduced.holding(free[0], fixed[0])
        no = jnp.zeros_like(self.is_regular)
        return self._replace(is_regular=no, spectral=Spectral.blank(reduced), is_newton=no)

    def step_for(self, jacobian: Jacobian, residual: Rows, is_damped: bool = True) -> Vector:
        by_lu = -self.lu.solve(algebra.flat(residual)) * self.spectral.reduced.per_norm
        by_svd = self.spectral.step_for(jacobian, residual, is_damped)
        return vec.select(self.is_newton if is_damped else self.is_regular, (by_lu,), by_svd)

    def solve(self, grad: Vector) -> Vector:
        """Zero after Newton's own step, which nothing needs to improve on."""
        return vec.scale(~self.is_newton, self.spectral.solve(grad))

    def null_space(self, x: Vector) -> NullSpace:
        zero = jnp.zeros_like(self.spectral.largest)
        none = NullSpace(jnp.int32(len(x[0])), jnp.bool_(True), vec.zeros_like(x), zero)
        return vec.select(self.is_regular, none, self.spectral.null_space(x))
