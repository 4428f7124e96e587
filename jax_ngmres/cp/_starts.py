"""Starting factors for a tensor of unit norm."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._trees.vector import inverse_or_zero, scrambled
from jax_ngmres.cp._contractions import Factors
from jax_ngmres.cp._inputs import Tensor


def random_start(tensor: Tensor, rank: int, key: Array, nonnegative: bool) -> list[Array]:
    """Uniform in [0, 1] if `nonnegative`, else normal."""
    draw = jax.random.uniform if nonnegative else jax.random.normal
    # One draw for all modes, since each one is slow to compile.
    entries = draw(key, (sum(tensor.shape), rank), tensor.values.dtype)
    factors = jax.lax.split(entries, tensor.shape)
    return [unit_columns(factor) * rank ** (-0.5 / len(tensor.shape)) for factor in factors]


def svd_start(tensor: Tensor, rank: int, key: Array, nonnegative: bool) -> list[Array]:
    """Each unfolding's leading singular vectors, filled up with random columns.

    A trace of noise keeps ALS off the saddles that exactly orthogonal columns can sit on.
    """
    factors, noises = [], random_start(tensor, rank, key, nonnegative)
    for noise, vectors in zip(noises, tensor.leading_vectors(noises), strict=True):
        vectors *= jnp.where(jnp.sum(vectors.real, axis=0, keepdims=True) < 0, -1, 1)
        count = vectors.shape[1]
        leading = (jnp.abs(vectors) if nonnegative else vectors) + 1e-3 * noise[:, :count]
        factors.append(
            jnp.concatenate([leading * rank ** (-0.5 / len(tensor.shape)), noise[:, count:]], 1)
        )
    return factors


def given_start(
    weights: Array | None, factors: Factors, tensor: Tensor, scale: Array
) -> list[Array]:
    """The user's model, divided by the `scale` that the tensor was divided by."""
    share = scale ** (-1 / len(tensor.shape))
    factors = [factor * share for factor in factors]
    if weights is not None:
        factors[0] = (factors[0] / share) * (weights * share)[None, :]
    return [factor.astype(tensor.values.dtype) for factor in factors]


def _irregular(like: Factors) -> list[Array]:
    """Like a random start in [0, 1], but far quicker to compile."""
    stride = sum(factor.size for factor in like) % 2**16 + 1
    offsets = (jnp.uint32(mode) * stride for mode in range(len(like)))
    entries = (2 * abs(scrambled(f.real, at)) - 1 for f, at in zip(like, offsets, strict=True))
    return [unit_columns(factor + 1e-3).astype(like[0].dtype) for factor in entries]


def turned_positive(factors: Factors) -> list[Array]:
    """Each column with the sign that leaves most of it, and then without its negative entries."""
    signs = [jnp.where(jnp.sum(f * abs(f), axis=0, keepdims=True) < 0, -1, 1) for f in factors]
    return [jnp.maximum(sign * factor, 0) for sign, factor in zip(signs, factors, strict=True)]


def revived(factors: Factors) -> list[Array]:
    """A component with a zero column is nothing, and ALS could make nothing of it."""
    is_dead = ~jnp.all(jnp.stack([jnp.any(f != 0, axis=0) for f in factors]), axis=0)
    size = jnp.finfo(factors[0].dtype).eps ** (1 / len(factors))
    pairs = zip(_irregular(factors), factors, strict=True)
    return [jnp.where(is_dead[None, :], size * fresh, factor) for fresh, factor in pairs]


def unit_columns(factor: Array) -> Array:
    return factor * inverse_or_zero(jnp.linalg.norm(factor, axis=0, keepdims=True))
