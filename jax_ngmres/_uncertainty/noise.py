"""How large the noise in the data is, judged from a fit's residuals."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from jax_ngmres._problem.robust import Cost
from jax_ngmres._problem.rows import Rows, squared_norms
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import namespace


class Noise(NamedTuple):
    """What the user has said of it. ψ is the slope of a residual's cost: r, unless it is robust."""

    cost: Cost
    absolute_sigma: bool
    sandwich: bool

    def weights(self, rows: Rows) -> Rows:
        """Of J's rows, in the matrix that is inverted."""
        if not self.sandwich or self.cost.robust is None:
            return vec.each(lambda r: jnp.ones((), r.real.dtype), rows)
        return vec.each(lambda slope: jnp.sqrt(jnp.maximum(slope, 0)), self._slopes(rows))

    def pulls(self, rows: Rows) -> Rows:
        return self.cost.pulls(rows)

    def sizes(self, rows: Rows) -> Rows:
        """Of ψ, for a sandwich. The real numbers of a block share its variance equally."""
        parts = 1 + jnp.iscomplexobj(rows[0])
        return self.cost.by_block(lambda pull, n: abs(pull) / (parts * n) ** 0.5, self.pulls(rows))

    def scale(self, rows: Rows, count: Array | int, dof: Array) -> Array:
        """Of the errors. Only `count` of the residuals are data, and the rest are zeros."""
        xp = namespace(rows[0])
        count, dof = (xp.asarray(v, rows[0].real.dtype) for v in (count, dof))
        if self.sandwich:  # MacKinnon and White's HC1 (1985)
            return jnp.where(dof > 0, jnp.sqrt(count / dof), jnp.inf)
        if self.absolute_sigma:
            return self._of_unit_noise(rows)
        (size,) = vec.largests(vec.each(abs, pulls := self.pulls(rows)))
        (square,) = squared_norms(tuple(vec.inverse_or_zero(size) * part for part in pulls))
        scatter = xp.where(dof > 0, size * xp.sqrt(square / dof), xp.inf)
        if self.cost.robust is None:
            return scatter
        # Huber, "Robust Statistics" (1981), section 7.6, with his correction for few data.
        lacks, parts = (
            vec.each(lambda slope: 1 - slope, self._slopes(rows)),
            1 + jnp.iscomplexobj(rows[0]),
        )
        lack, second = (parts * s / count for s in vec.sums(lacks, vec.multiply(lacks, lacks)))
        correction = 1 + (count - dof) / count * (second - lack**2) / (1 - lack) ** 2
        return xp.where(lack < 1, correction * scatter / (1 - lack), xp.inf)

    def _of_unit_noise(self, rows: Rows) -> Array:
        """1, or a little more for the efficiency that a robust loss gives up."""
        dtype, parts = rows[0].real.dtype, 1 + jnp.iscomplexobj(rows[0])
        xp = namespace(rows[0])
        if self.cost.robust is None:
            return xp.ones((), dtype)

        def mean(power: int, _: Array, length: int) -> Array:
            """Of ψ² or ψr, for one real number. A block's norm has the χ distribution."""
            count = parts * length
            r = np.maximum(np.sqrt(count) - 8, 0) + (np.arange(1600) + 0.5) / 100
            density = scipy.special.softmax((count - 1) * np.log(r) - r**2 / 2) * r**2 / count
            return xp.sum(density.astype(dtype) * self.cost.weight(xp.asarray(r, dtype)) ** power)

        def over_all(power: int) -> Array:
            means = self.cost.by_block(functools.partial(mean, power), rows)
            return vec.total(
                xp.mean(m) * r.size for m, r in zip(means, rows, strict=True)
            ) / vec.size(rows)

        return xp.sqrt(over_all(4)) / over_all(2)

    def _slopes(self, rows: Rows) -> Rows:
        """ψ′. In a block, or a complex residual, it is the mean over all directions."""

        def slope(norm: Array, length: int) -> Array:
            size, count = abs(norm), length * (1 + jnp.iscomplexobj(rows[0]))
            return (self.cost.curvature(size) + (count - 1) * self.cost.weight(size) ** 2) / count

        return self.cost.by_block(slope, rows)
