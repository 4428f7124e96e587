"""A tensor given by its stored entries, as the sweep sees it. Nothing dense is formed."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._runtime import varying
from jax_ngmres._trees import vector as vec
from jax_ngmres.cp._contractions import Factors, gram_product, terms_at
from jax_ngmres.cp._dense import ByMode, grams_by_column

_CHUNK_NUMBERS = 2**15  # in the products of one chunk of entries, which then stay in the cache
_POWER_SWEEPS = 2


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["coords", "values", "mask"],
    meta_fields=["shape"],
)
@dataclasses.dataclass(frozen=True)
class SparseTensor:
    coords: tuple[Array, ...]  # for each mode. Of entries that share theirs, one has the value
    values: Array
    mask: Array | None  # 1 for that one. With None the absent entries are observed too, as zeros
    shape: tuple[int, ...]

    def _replace(self, **changes: Any) -> "SparseTensor":
        return dataclasses.replace(self, **changes)

    @property
    def num_observed(self) -> Array | None:
        return None if self.mask is None else jnp.sum(self.mask)

    @property
    def has_exact_misfit(self) -> bool:
        """The model's size on the absent entries is known only as a difference."""
        return self.mask is not None

    def misfit(self, factors: Factors) -> Array:
        def add(total: Array, coords: Any, values: Array, mask: Array | None) -> Array:
            model = terms_at(factors, coords).sum(axis=1)
            if mask is None:
                return total + jnp.sum(((values - 2 * model) * values.conj()).real)
            residual = mask * model - values
            return total + jnp.sum((residual * residual.conj()).real)

        zero = jnp.zeros((), jnp.result_type(self.values, *factors)).real
        total = self._fold(add, zero, factors, self.values, self.mask)
        if self.mask is None:
            total = jnp.maximum(total + gram_product(factors).sum().real, 0)
        return total / 2

    def contractor(self) -> ByMode:
        return functools.partial(self._contracted, self.values)

    def counter(self) -> ByMode:
        return functools.partial(self._contracted, self.mask)

    def row_grams(self) -> ByMode:
        return lambda factors, mode: grams_by_column(
            lambda pairs: self._contracted(self.mask, pairs, mode), factors
        )

    def leading_vectors(self, noise: Factors) -> list[Array]:
        """An unfolding's columns cannot be told apart without sorting. These come near enough.

        With few observed entries, all but the first would gather on single ones, and stay there.
        So the others are then the first, with each entry scaled at random.
        """

        def sweep(_: Array, factors: list[Array]) -> list[Array]:
            for mode, old in enumerate(factors):
                image = self._contracted(self.values, [f.conj() for f in factors], mode)
                basis = jnp.linalg.qr(image)[0]
                factors[mode] = old.at[:, : basis.shape[1]].set(basis)
            return factors

        start = list(noise) if self.mask is None else [abs(f[:, :1]).astype(f.dtype) for f in noise]
        found = lax.fori_loop(0, _POWER_SWEEPS, sweep, varying.along(varying.axes_of(self), start))
        if self.mask is None:
            return found
        scaled = (first * abs(f) for first, f in zip(found, noise, strict=True))
        return [f * vec.inverse_or_zero(jnp.linalg.norm(f, axis=0, keepdims=True)) for f in scaled]

    def _contracted(self, weights: Any, factors: Factors, mode: int) -> Array:
        def add(total: Array, coords: Any, weights: Array) -> Array:
            terms = weights[:, None] * terms_at(factors, coords, but=mode)
            return total.at[coords[mode]].add(
                terms,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
                out_sharding=vec.replicated(terms),
            )

        zeros = jnp.zeros(factors[mode].shape, jnp.result_type(weights, *factors))
        return self._fold(add, zeros, factors, weights)

    def _fold(
        self, add: Callable[..., Array], total: Array, factors: Factors, *arrays: Any
    ) -> Array:
        """`add(total, coords, *arrays)` over all entries: on a single CPU, in chunks."""
        entries, size = (self.coords, *arrays), max(_CHUNK_NUMBERS // factors[0].shape[1], 1)
        count = len(self.values) // size
        if count < 2 or jax.device_count() > 1:
            return add(total, *entries)

        def add_chunk(index: Array, total: Array) -> Array:
            chunk = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * size, size), entries)
            return add(total, *chunk)

        def in_chunks() -> Array:
            rest = jax.tree.map(operator.itemgetter(slice(count * size, None)), entries)
            return lax.fori_loop(0, count, add_chunk, add(total, *rest))

        return lax.platform_dependent(cpu=in_chunks, default=lambda: add(total, *entries))
