"""What `decompose` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._solve.history import History
from jax_ngmres._solve.result import Asked, Outcome, as_pytree
from jax_ngmres.cp._contractions import rebuild


@as_pytree
@dataclasses.dataclass(frozen=True, repr=False)
class Decomposition(Outcome):
    """A fitted CP model. It unpacks as `weights, factors`, the pair that TensorLy takes.

    Attributes:
        weights: The size of each component, largest first.
        factors: One matrix for each mode, with unit columns.
        error: ‖tensor − model‖ / ‖tensor‖ over the observed entries.
        status: A `Status`, as an integer array. See also `success` and `message`.
        num_steps: Steps taken from the start that was kept.
        num_evals: Its ALS sweeps; for a gradient method, its evaluations of the gradient.
        history: Its `History`, with the relative error as `value`, if one was asked for.

    Example:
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
    _fixed_point: bool = True
    _levelled: Array | None = None  # whether `loss_tol` ended it, if one was given
    _asked: Asked = dataclasses.field(default=Asked())

    def to_tensor(self) -> Array:
        """The model as a dense tensor, with its estimates in place of missing entries."""
        if self.weights.ndim > 1:
            return jax.vmap(Decomposition.to_tensor)(self)
        return rebuild([self.factors[0] * jnp.expand_dims(self.weights, 0), *self.factors[1:]])

    @property
    def _dtype(self) -> Any:
        return self.error.dtype

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __getitem__(self, index: int) -> Any:
        return (self.weights, self.factors)[index]

    def __repr__(self) -> str:
        names = "error", "num_steps", "num_evals", "weights", "factors"
        return self._describe(**{name: getattr(self, name) for name in names})
