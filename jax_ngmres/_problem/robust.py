"""The cost of a residual: its square, or a robust loss that grows more slowly."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.rows import Rows, inner
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_traced, namespace


class _Loss(NamedTuple):
    """SciPy's ρ(z), and √ρ′, of z = (r / scale)². Each ρ is z near 0.

    z itself may overflow. So they take a = max(√z, 1) and b = z / a², of which neither does.
    """

    value: Callable[[Array, Array], Array]
    weight: Callable[[Array, Array], Array]
    curvature: Callable[[Array], Array]  # of the cost in r, from ρ′


def _hypot(a: Array, b: Array) -> Array:
    """√(1 + z)."""
    return a * namespace(a).sqrt(a**-2 + b)


LOSSES = {
    "huber": _Loss(
        value=lambda a, b: 2 * (a - 1) + b,
        weight=lambda a, b: a**-0.5,
        curvature=lambda slope: slope * (slope == 1),
    ),
    "soft_l1": _Loss(
        value=lambda a, b: 2 * a * b * (a / (_hypot(a, b) + 1)),
        weight=lambda a, b: _hypot(a, b) ** -0.5,
        curvature=lambda slope: slope**3,
    ),
    "cauchy": _Loss(
        value=lambda a, b: 2 * namespace(a).log(a) + namespace(a).log1p(b / a / a),
        weight=lambda a, b: 1 / _hypot(a, b),
        curvature=lambda slope: slope * (2 * slope - 1),
    ),
    "arctan": _Loss(
        value=lambda a, b: namespace(a).arctan2(b, (1 / a) ** 2),
        weight=lambda a, b: (1 / a) ** 2 / namespace(a).sqrt((1 / a) ** 4 + b * b),
        curvature=lambda slope: slope * (4 * slope - 3),
    ),
}


class Cost(NamedTuple):
    """A block is the residuals along `axis`, or else one alone. The loss acts on its norm."""

    robust: str | None = None
    scale: Any = None
    axis: int | None = None
    shapes: tuple[tuple[int, ...], ...] = ()  # of the residuals' leaves, if there is an `axis`

    @classmethod
    def checked(cls, robust: Any, scale: Any, axis: Any = None) -> "Cost":
        if not is_traced(scale):
            scale = scale.item() if getattr(scale, "shape", None) == () else scale
            check.between("robust_scale", scale, 0, jnp.inf)
            scale = float(scale)
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int | np.integer)):
            raise TypeError(f"`robust_axis` must be an integer, such as -1, or None, not {axis!r}.")
        if robust is None:
            return cls()
        check.choice("robust", robust, list(LOSSES))
        return cls(robust, scale, None if axis is None else int(axis))

    def for_leaves(self, leaves: Sequence[Any]) -> "Cost":
        """Those of the residuals. A scalar is a block of its own."""
        if self.axis is None:
            return self
        shapes = tuple(leaf.shape for leaf in leaves)
        if odd := [
            shape for shape in shapes if shape and not -len(shape) <= self.axis < len(shape)
        ]:
            raise ValueError(
                f"`robust_axis` is {self.axis}, but some residuals have shape {odd[0]}. Give each "
                f"block a row, and pass `robust_axis=-1`."
            )
        return self._replace(shapes=shapes)

    def of(self, rows: Rows, unit: Array | float = 1) -> Rows:
        """Each entry's equal share, in squares of `unit`, which keeps it from overflowing."""
        if self.robust is None:
            return tuple(inner(r / unit, r / unit) / 2 for r in rows)
        scale, loss = self._scale_for(rows[0]), LOSSES[self.robust]
        return self.by_block(
            lambda r, n: (scale / unit) ** 2 * loss.value(*self._split(r)) / (2 * n), rows
        )

    def total(self, rows: Rows) -> Array:
        return vec.total(part.sum() for part in self.of(rows))

    def plain_weights(self, rows: Rows) -> Rows:
        """√ρ′. The losses are concave in z, so a square with this weight bounds each from above."""
        if self.robust is None:
            return tuple(namespace(r).ones((), r.real.dtype) for r in rows)
        return self.by_block(lambda norm, _: self.weight(norm), rows)

    def weights(self, rows: Rows) -> Rows:
        """The same, but 0 for an outlier so gross that the model is lost in its rounding."""
        if self.robust is None:
            return self.plain_weights(rows)
        xp = namespace(rows[0])
        logs = self.by_block(lambda r, _: xp.log(self._split(r)[0]), rows)
        typical = vec.total(part.sum() for part in logs) / vec.size(rows)
        most = typical - xp.log(xp.finfo(typical.dtype).eps)
        return vec.each(lambda w, log: xp.where(log > most, 0, w), self.plain_weights(rows), logs)

    def pulls(self, rows: Rows) -> Rows:
        """ψ, the cost's gradient in the residuals."""
        if self.robust is None:
            return rows
        return vec.each(lambda w, r: w**2 * r, self.plain_weights(rows), rows)

    def weight(self, norm: Array) -> Array:
        assert self.robust is not None
        return LOSSES[self.robust].weight(*self._split(norm))

    def curvature(self, norm: Array) -> Array:
        """Of the cost, along the residual itself."""
        assert self.robust is not None
        return LOSSES[self.robust].curvature(self.weight(norm) ** 2)

    def by_block(self, function: Callable[[Array, int], Array], rows: Rows) -> Rows:
        """For each entry, `function` of its block's norm and length. Alone it keeps its sign."""
        if (axis := self.axis) is None:
            return tuple(function(part, 1) for part in rows)

        def of_leaf(leaf: Array) -> Array:
            if leaf.ndim == 0:
                return function(leaf, 1)
            return function(_norms(leaf, axis), leaf.shape[axis]) + jnp.zeros_like(leaf.real)

        if [part.shape for part in rows] == list(self.shapes):
            return tuple(map(of_leaf, rows))
        leaves = map(
            jnp.reshape, lax.split(rows[0], list(map(math.prod, self.shapes))), self.shapes
        )
        return (jnp.concatenate([of_leaf(leaf).ravel() for leaf in leaves]),)

    def _scale_for(self, residual: Array) -> Array:
        return namespace(residual).asarray(self.scale, residual.real.dtype)

    def _split(self, residual: Array) -> tuple[Array, Array]:
        ratio, xp = residual / self._scale_for(residual), namespace(residual)
        is_small = abs(ratio) <= 1
        small = xp.where(is_small, ratio, 1)
        return abs(xp.where(is_small, 1, ratio)), inner(small, small)


def _norms(blocks: Array, axis: int) -> Array:
    """With no overflow, and a derivative of 0 at 0."""
    largest = lax.stop_gradient(jnp.max(abs(blocks), axis, keepdims=True))
    shares = blocks / jnp.where(largest > 0, largest, 1)
    square = jnp.sum(inner(shares, shares), axis, keepdims=True)
    return largest * jnp.sqrt(jnp.where(square == 0, 1, square))
