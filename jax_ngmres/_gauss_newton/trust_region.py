"""The step that lowers a linear model most within a radius, and within bounds.

Moré, "The Levenberg-Marquardt algorithm: implementation and theory" (1978).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.factorisations import svd
from jax_ngmres._gauss_newton.linear_model import LinearModel
from jax_ngmres._runtime.loops import rare_loop
from jax_ngmres._trees.reductions import sums_of
from jax_ngmres._trees.vector import inverse_or_zero, matmul

_RANK_ULPS = 4  # a smaller singular value may be the rounding of columns that are dependent
_MOST_ITERATIONS = 20


class Spectrum(NamedTuple):
    """The SVD of the free columns of J, each divided by its unit. The largest value is 1."""

    left: Array  # by rows
    values: Array  # zero where rounding has swamped them
    right: Array  # by rows, and in the parameters' own units
    scale: Array  # what the values were divided by

    @classmethod
    def of(cls, jacobian: Array, units: Array, free: Array | bool, eps: float) -> "Spectrum":
        per_unit = jnp.where(free & jnp.any(jacobian != 0, axis=0), inverse_or_zero(units), 0)
        left, values, right = svd((jacobian * per_unit).T)
        scale = jnp.max(values)
        scale = jnp.where(scale > 0, scale, 1)
        values = jnp.where(values > _RANK_ULPS * eps * scale, values / scale, 0)
        return cls(left, values, right * (per_unit / scale), scale)

    def reachable(self, residual: Array) -> Array:
        """The part of it that some step could cancel, by singular vector."""
        return jnp.where(self.values > 0, matmul(self.left, residual), 0)

    def determined(self, x: Array, units: Array) -> Array:
        """`x` without its part along the directions that rounding has swamped."""
        scaled = units * self.scale
        parts = matmul(self.right * scaled, scaled * x)
        return matmul(jnp.where(self.values > 0, parts, 0), self.right)

    def inverse_squares(self, damping: Array | float) -> Array:
        return jnp.where(self.values > 0, 1 / (self.values**2 + damping), 0)

    def step(self, residual: Array, damping: Array | float) -> Array:
        weights = self.values * self.inverse_squares(damping)
        return -matmul(weights * self.reachable(residual), self.right)

    def solve(self, grad: Array, damping: Array | float) -> Array:
        """(JᵀJ + damping)⁻¹ times `grad`."""
        return matmul(self.inverse_squares(damping) * matmul(self.right, grad), self.right)

    def damping(self, residual: Array, radius: Array) -> Array:
        """The least that brings the step to within a tenth of `radius`, by Newton's method."""
        slopes = self.values * self.reachable(residual) / (radius * self.scale)

        def excess(damping: Array) -> tuple[Array, Array]:
            inverses = self.inverse_squares(damping)
            squares = (slopes * inverses) ** 2
            total, slope = sums_of([squares, squares * inverses])
            return jnp.sqrt(total), (jnp.sqrt(total) - 1) * (total / slope)

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            damping, _, count = carry
            length, change = excess(damping)
            return jnp.where(length > 1.1, damping + change, damping), length, count + 1

        start = jnp.zeros_like(self.scale), self.scale + jnp.inf, jnp.int32(0)
        return rare_loop(lambda c: (c[1] > 1.1) & (c[2] < _MOST_ITERATIONS), improve, start)[0]


class Damped(NamedTuple):
    step: Array
    spectrum: Spectrum  # of the entries that no bound stopped
    damping: Array


def damped_step(spectrum: Spectrum, residual: Array, radius: Array) -> Damped:
    damping = spectrum.damping(residual, radius)
    return Damped(spectrum.step(residual, damping), spectrum, damping)


def within_bounds(
    first: Damped,
    model: LinearModel,
    units: Array,
    radius: Array,
    free: Array,
    room: tuple[Array, Array],
    eps: float,
) -> Damped:
    """Entries that the step would take out of their `room` stop short, and the rest make up."""

    def crossing(step: Array) -> Array:
        return (step < room[0]) | (step > room[1])

    def stop_those(carry: tuple[Damped, Array, Array]) -> tuple[Damped, Array, Array]:
        last, free, count = carry
        free &= ~crossing(last.step)
        fixed = jnp.where(free, 0, jnp.clip(last.step, *room))
        spectrum = Spectrum.of(model.jacobian, units, free, eps)
        rest = damped_step(spectrum, model.residual + matmul(model.jacobian, fixed), radius)
        return rest._replace(step=fixed + rest.step), free, count + 1

    def goes_on(carry: tuple[Damped, Array, Array]) -> Array:
        return jnp.any(crossing(carry[0].step)) & (carry[2] < _MOST_ITERATIONS)

    return rare_loop(goes_on, stop_those, (first, free, jnp.int32(0)))[0]
