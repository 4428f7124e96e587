"""Starting factors for a tensor of unit norm."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._trees.vector import inverse_or_zero, matmul
from jax_ngmres.cp._contractions import Factors, contract

_SHORT_MODE = 64
_OVERSAMPLING = 3


def random_start(tensor: Array, rank: int, key: Array, nonnegative: bool) -> list[Array]:
    """Uniform in [0, 1] if `nonnegative`, else normal."""
    draw = jax.random.uniform if nonnegative else jax.random.normal
    # One draw for all modes, since each one is slow to compile.
    entries = draw(key, (sum(tensor.shape), rank), tensor.dtype)
    factors = jax.lax.split(entries, tensor.shape)
    return [unit_columns(factor) * rank ** (-0.5 / tensor.ndim) for factor in factors]


def svd_start(tensor: Array, rank: int, key: Array, nonnegative: bool) -> list[Array]:
    """Each unfolding's leading singular vectors, filled up with random columns.

    A trace of noise keeps ALS off the saddles that exactly orthogonal columns can sit on.
    """
    factors = []
    for mode, noise in enumerate(random_start(tensor, rank, key, nonnegative)):
        vectors = _singular_vectors(tensor, mode, rank, key)
        count = vectors.shape[1]
        leading = (jnp.abs(vectors) if nonnegative else vectors) + 1e-3 * noise[:, :count]
        factors.append(
            jnp.concatenate([leading * rank ** (-0.5 / tensor.ndim), noise[:, count:]], 1)
        )
    return factors


def given_start(
    weights: Array | None, factors: Factors, tensor: Array, scale: Array
) -> list[Array]:
    """The user's model, divided by the `scale` that the tensor was divided by."""
    share = scale ** (-1 / tensor.ndim)
    factors = [factor * share for factor in factors]
    if weights is not None:
        factors[0] = (factors[0] / share) * (weights * share)[None, :]
    return [factor.astype(tensor.dtype) for factor in factors]


def unit_columns(factor: Array) -> Array:
    return factor * inverse_or_zero(jnp.linalg.norm(factor, axis=0, keepdims=True))


def _singular_vectors(tensor: Array, mode: int, rank: int, key: Array) -> Array:
    length, others = tensor.shape[mode], [m for m in range(tensor.ndim) if m != mode]
    count = min(rank, length, tensor.size // length)
    if length <= _SHORT_MODE or 16 * length**2 <= min(tensor.size, 2**22):
        vectors = jnp.linalg.eigh(contract(tensor, tensor.conj(), (others, others)))[1]
    else:
        # The Gram matrix of a long mode could dwarf the tensor: iterate on a thin basis.
        width = min(rank + _OVERSAMPLING, length, tensor.size // length)
        basis = jax.random.normal(key, (length, width), tensor.dtype)
        rest = range(1, tensor.ndim)
        projected = contract(basis.conj(), tensor, ([0], [mode]))
        for _ in range(2):
            basis = jnp.linalg.qr(contract(tensor, projected.conj(), (others, rest)))[0]
            projected = contract(basis.conj(), tensor, ([0], [mode]))
        vectors = matmul(
            basis, jnp.linalg.eigh(contract(projected, projected.conj(), (rest, rest)))[1]
        )
    vectors = vectors[:, ::-1][:, :count]
    return vectors * jnp.where(jnp.sum(vectors.real, axis=0, keepdims=True) < 0, -1, 1)
