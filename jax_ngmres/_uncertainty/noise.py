"""How large the noise in the data is, judged from a fit's residuals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.robust import Cost
from jax_ngmres._problem.rows import Rows, squared_norms
from jax_ngmres._trees import vector as vec


class Noise(NamedTuple):
    """What the user has said of it. ψ is the slope of a residual's cost: r, unless it is robust."""

    cost: Cost
    absolute_sigma: bool
    sandwich: bool

    def weights(self, rows: Rows) -> Rows:
        """Of J's rows, in the matrix that is inverted."""
        if not self.sandwich or self.cost.robust is None:
            return vec.each(lambda r: jnp.ones((), r.real.dtype), rows)
        return vec.each(lambda r: jnp.sqrt(jnp.maximum(self._pull(r)[1], 0)), rows)

    def pulls(self, rows: Rows) -> Rows:
        return vec.each(lambda r: self.cost.weight(r) ** 2 * r, rows)

    def scale(self, rows: Rows, count: Array, dof: Array) -> Array:
        """Of the errors. Only `count` of the residuals are data, and the rest are zeros."""
        count, dof = (jnp.asarray(v, rows[0].real.dtype) for v in (count, dof))
        if self.sandwich:  # MacKinnon and White's HC1 (1985)
            return jnp.where(dof > 0, jnp.sqrt(count / dof), jnp.inf)
        if self.absolute_sigma:
            return self._of_unit_noise(count.dtype)
        size = vec.largest(pulls := self.pulls(rows))
        (square,) = squared_norms(vec.scale(vec.inverse_or_zero(size), pulls))
        scatter = jnp.where(dof > 0, size * jnp.sqrt(square / dof), jnp.inf)
        if self.cost.robust is None:
            return scatter
        # Huber, "Robust Statistics" (1981), section 7.6, with his correction for few data.
        lacks, parts = vec.each(lambda r: 1 - self._pull(r)[1], rows), 1 + jnp.iscomplexobj(rows[0])
        lack, second = (parts * s / count for s in vec.sums(lacks, vec.multiply(lacks, lacks)))
        correction = 1 + (count - dof) / count * (second - lack**2) / (1 - lack) ** 2
        return jnp.where(lack < 1, correction * scatter / (1 - lack), jnp.inf)

    def _of_unit_noise(self, dtype: jnp.dtype) -> Array:
        """1, or a little more for the efficiency that a robust loss gives up."""
        if self.cost.robust is None:
            return jnp.ones((), dtype)
        r = jnp.linspace(-8, 8, 1601, dtype=dtype)
        density, (pull,) = jax.nn.softmax(-(r**2) / 2), self.pulls((r,))
        return jnp.sqrt(jnp.sum(density * pull**2)) / jnp.sum(density * pull * r)

    def _pull(self, r: Array) -> tuple[Array, Array]:
        """|ψ| and ψ′. For a complex residual that is the mean of along it and across it."""
        size = abs(r)
        pull, slope = jax.jvp(lambda t: self.pulls((t,))[0], (size,), (jnp.ones_like(size),))
        return pull, (slope + self.cost.weight(size) ** 2) / 2 if jnp.iscomplexobj(r) else slope
