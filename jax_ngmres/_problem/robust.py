"""The cost of a residual: its square, or a robust loss that grows more slowly."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.rows import Rows, inner
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_traced


class _Loss(NamedTuple):
    """SciPy's ρ(z), and √ρ′, of z = (r / scale)². Each ρ is z near 0.

    z itself may overflow. So they take a = max(√z, 1) and b = z / a², of which neither does.
    """

    value: Callable[[Array, Array], Array]
    weight: Callable[[Array, Array], Array]


def _hypot(a: Array, b: Array) -> Array:
    """√(1 + z)."""
    return a * jnp.sqrt(a**-2 + b)


LOSSES = {
    "huber": _Loss(lambda a, b: 2 * (a - 1) + b, lambda a, b: a**-0.5),
    "soft_l1": _Loss(
        lambda a, b: 2 * a * b * (a / (_hypot(a, b) + 1)), lambda a, b: _hypot(a, b) ** -0.5
    ),
    "cauchy": _Loss(
        lambda a, b: 2 * jnp.log(a) + jnp.log1p(b / a / a), lambda a, b: 1 / _hypot(a, b)
    ),
    "arctan": _Loss(
        lambda a, b: jnp.arctan2(b, (1 / a) ** 2),
        lambda a, b: (1 / a) ** 2 / jnp.sqrt((1 / a) ** 4 + b * b),
    ),
}


class Cost(NamedTuple):
    robust: str | None = None
    scale: Any = None

    @classmethod
    def checked(cls, robust: Any, scale: Any) -> "Cost":
        if not is_traced(scale):
            scale = scale.item() if getattr(scale, "shape", None) == () else scale
            check.between("robust_scale", scale, 0, jnp.inf)
            scale = float(scale)
        if robust is None:
            return cls()
        check.choice("robust", robust, list(LOSSES))
        return cls(robust, scale)

    def of(self, residual: Array, unit: Array | float = 1) -> Array:
        """Entry by entry, in squares of `unit`, which keeps it from overflowing."""
        if self.robust is None:
            return inner(residual / unit, residual / unit) / 2
        scale = jnp.asarray(self.scale, residual.real.dtype)
        return (scale / unit) ** 2 * LOSSES[self.robust].value(*self._split(residual)) / 2

    def total(self, residuals: Iterable[Array]) -> Array:
        return vec.total(jnp.sum(self.of(part)) for part in residuals)

    def weight(self, residual: Array) -> Array:
        """√ρ′. The losses are concave in z, so a square with this weight bounds each from above."""
        if self.robust is None:
            return jnp.ones((), residual.real.dtype)
        return LOSSES[self.robust].weight(*self._split(residual))

    def weights(self, rows: Rows) -> Rows:
        """The same, but 0 for an outlier so gross that the model is lost in its rounding."""
        if self.robust is None:
            return vec.each(self.weight, rows)
        logs = vec.each(lambda r: jnp.log(self._split(r)[0]), rows)
        typical = vec.total(map(jnp.sum, logs)) / vec.size(rows)
        most = typical - jnp.log(jnp.finfo(typical.dtype).eps)
        return vec.each(lambda r, log: jnp.where(log > most, 0, self.weight(r)), rows, logs)

    def _split(self, residual: Array) -> tuple[Array, Array]:
        ratio = residual / jnp.asarray(self.scale, residual.real.dtype)
        is_small = abs(ratio) <= 1
        small = jnp.where(is_small, ratio, 1)
        return abs(jnp.where(is_small, 1, ratio)), inner(small, small)
