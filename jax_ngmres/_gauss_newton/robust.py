"""The cost of a residual: its square, or a robust loss that grows more slowly."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.rows import inner
from jax_ngmres._trees import vector as vec

# SciPy's ρ(z), of z = (r / scale)². Each is z near 0.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


class Cost(NamedTuple):
    robust: str | None = None
    scale: Any = None

    def of(self, residual: Array, unit: Array | float = 1) -> Array:
        """Entry by entry, in squares of `unit`, which keeps it from overflowing."""
        if self.robust is None:
            return _square(residual / unit) / 2
        scale = jnp.asarray(self.scale, residual.real.dtype)
        return (scale / unit) ** 2 * LOSSES[self.robust](_square(residual / scale)) / 2

    def total(self, residuals: Iterable[Array]) -> Array:
        return vec.total(jnp.sum(self.of(part)) for part in residuals)

    def weight(self, residual: Array) -> Array | float:
        """ρ′. The losses are concave in z, so a square with this weight bounds each from above."""
        if self.robust is None:
            return 1.0
        z = _square(residual / jnp.asarray(self.scale, residual.real.dtype))
        return jax.jvp(LOSSES[self.robust], (z,), (jnp.ones_like(z),))[1]


def _square(residual: Array) -> Array:
    return inner(residual, residual)
