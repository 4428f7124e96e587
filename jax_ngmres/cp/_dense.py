"""A dense tensor, perhaps with hidden entries, as the sweep sees it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._trees.vector import matmul, scrambled
from jax_ngmres.cp._contractions import Contractor, Factors, contract, rebuild, split_point

# Of the factors and a mode. It is called for each mode in turn, as each factor is replaced.
ByMode = Callable[[Factors, int], Array]

_SHORT_MODE = 64
_OVERSAMPLING = 3


class DenseTensor(NamedTuple):
    values: Array  # zero where hidden
    mask: Any  # 1 where observed, or None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def num_observed(self) -> Array | None:
        """None if all are."""
        return None if self.mask is None else jnp.sum(self.mask)

    @property
    def has_exact_misfit(self) -> bool:
        return True

    def misfit(self, factors: Factors) -> Array:
        """Half the squared distance to the model, over the observed entries."""
        model = rebuild(factors, like=self.values)
        residual = (model if self.mask is None else self.mask * model) - self.values
        return jnp.sum((residual * residual.conj()).real) / 2

    def contractor(self) -> ByMode:
        """The tensor times all factors but one."""
        return Contractor(self.values)

    def counter(self) -> ByMode:
        """The same for its mask."""
        return Contractor(self.mask)

    def row_grams(self) -> ByMode:
        """With missing entries each row of a factor has a Gram matrix of its own."""
        assert self.mask is not None
        mask, shared, k = self.mask, Contractor(self.mask), split_point(self.shape)

        def grams(factors: Factors, mode: int) -> Array:
            rank = factors[0].shape[1]
            work = (math.prod(mask.shape[:k]) + math.prod(mask.shape[k:])) * rank**2
            if work <= max(mask.size, 2**16):
                pairs = [
                    (f[:, :, None] * f.conj()[:, None, :]).reshape(len(f), -1) for f in factors
                ]
                return shared(pairs, mode).reshape(-1, rank, rank)
            return grams_by_column(lambda pairs: Contractor(mask)(pairs, mode), factors)

        return grams

    def leading_vectors(self, noise: Factors) -> list[Array]:
        """Each unfolding's singular vectors, up to as many as `noise` has columns."""
        rank = noise[0].shape[1]
        return [_singular_vectors(self.values, mode, rank) for mode in range(len(noise))]


def grams_by_column(contract_mask: Callable[[Factors], Array], factors: Factors) -> Array:
    """The rows' Gram matrices, in the memory of one plain contraction."""

    def column(r: Array) -> Array:
        return contract_mask([f[:, r, None] * f.conj() for f in factors])

    return lax.map(column, jnp.arange(factors[0].shape[1])).swapaxes(0, 1)


def _singular_vectors(tensor: Array, mode: int, rank: int) -> Array:
    length, others = tensor.shape[mode], [m for m in range(tensor.ndim) if m != mode]
    count = min(rank, length, tensor.size // length)
    if length <= _SHORT_MODE or 16 * length**2 <= min(tensor.size, 2**22):
        vectors = jnp.linalg.eigh(contract(tensor, tensor.conj(), (others, others)))[1]
    else:
        # The Gram matrix of a long mode could dwarf the tensor: iterate on a thin basis.
        width = min(rank + _OVERSAMPLING, length, tensor.size // length)
        basis = scrambled(jnp.zeros((length, width), tensor.real.dtype), 0).astype(tensor.dtype)
        rest = range(1, tensor.ndim)
        projected = contract(basis.conj(), tensor, ([0], [mode]))
        for _ in range(2):
            basis = jnp.linalg.qr(contract(tensor, projected.conj(), (others, rest)))[0]
            projected = contract(basis.conj(), tensor, ([0], [mode]))
        vectors = matmul(
            basis, jnp.linalg.eigh(contract(projected, projected.conj(), (rest, rest)))[1]
        )
    return vectors[:, ::-1][:, :count]
