"""What `decompose` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._solve.history import History
from jax_ngmres._solve.result import Asked, Outcome, as_pytree
from jax_ngmres._trees.vector import matmul
from jax_ngmres.cp._contractions import rebuild, terms_at
from jax_ngmres.cp._inputs import checked_coords


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Decomposition(Outcome):
    """A fitted CP model. It unpacks as `weights, factors`.

    Attributes:
        weights: The size of each component, largest first.
        factors: One matrix for each mode, with unit columns.
        error: ‖tensor − model‖ / ‖tensor‖ over the observed entries.
        status: A `Status`, as an integer array. See also `success` and `message`.
        num_steps: Steps taken from the start that was kept.
        num_evals: Its ALS sweeps; for a gradient method, its evaluations of the gradient.
        history: Its `History`, with the relative error as `value`, if one was asked for.

    Examples:
        >>> fit = ng.cp.decompose(jnp.ones((2, 2, 4)), rank=1)
        >>> weights, factors = fit
        >>> round(float(weights[0]), 3), fit.to_tensor().shape
        (4.0, (2, 2, 4))
    """

    weights: Array
    factors: list[Array]
    error: Array
    status: Array
    num_steps: Array
    num_evals: Array
    history: History | None
    _levelled: Array | None = None  # whether `loss_tol` ended it, if one was given
    _asked: Asked = dataclasses.field(default=Asked(subject="tensor"))
    _can_resume = False

    def to_tensor(self) -> Array:
        """The model as a dense tensor, with its estimates in place of missing entries."""
        if self.weights.ndim > 1:
            return jax.vmap(Decomposition.to_tensor)(self)
        return rebuild([self.factors[0] * jnp.expand_dims(self.weights, 0), *self.factors[1:]])

    def at(self, coords: Any) -> Array:
        """The model at some entries, without forming the rest.

        Args:
            coords: A tuple with an array of indices for each mode, as `np.nonzero` gives, or an
                array whose last axis is over the modes. Under `jit`, one out of range gives NaN.

        Examples:
            >>> fit = ng.cp.decompose(jnp.ones((2, 2, 4)), rank=1)
            >>> fit.at([[0, 1, 3], [1, 1, 0]]).round(3).tolist()
            [1.0, 1.0]
        """
        if self.weights.ndim > 1:
            return jax.vmap(lambda fit: fit.at(coords))(self)
        indices, inside = checked_coords(coords, [len(factor) for factor in self.factors])
        terms = terms_at(self.factors, [jnp.where(inside, i, 0).ravel() for i in indices])
        values = matmul(terms, self.weights.astype(terms.dtype)).reshape(inside.shape)
        return jnp.where(inside, values, jnp.nan)

    def to_tensorly(self) -> Any:
        """The model as TensorLy's `CPTensor`, on that package's current backend.

        Examples:
            >>> ng.cp.decompose(jnp.ones((2, 2, 4)), rank=1).to_tensorly().shape
            (2, 2, 4)
        """
        import tensorly  # an extra

        weights, *factors = (tensorly.tensor(np.array(x)) for x in (self.weights, *self.factors))
        return tensorly.cp_tensor.CPTensor((weights, factors))

    @property
    def _dtype(self) -> Any:
        return self.error.dtype

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __getitem__(self, index: int) -> Any:
        return (self.weights, self.factors)[index]

    def __repr__(self) -> str:
        names = "error", "num_steps", "num_evals", "weights", "factors"
        return self._describe("Decomposition", **{name: getattr(self, name) for name in names})
