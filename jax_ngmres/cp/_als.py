"""The CP objective, and a sweep of alternating least squares."""

import functools
import math
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_ngmres._trees.vector import inverse_or_zero, matmul
from jax_ngmres.cp._contractions import Contractor, Factors, rebuild, split_point
from jax_ngmres.cp._inputs import check_factors, observed_entries

_COLUMN_PASSES = 3


def loss(factors: Factors, tensor: Array, mask: Array | None = None) -> Array:
    """Half the squared distance from `tensor` to the CP model, over the observed entries.

    Args:
        factors: One matrix of shape `(tensor.shape[mode], rank)` for each mode.
        tensor: The data.
        mask: True where an entry is observed. Hidden entries may hold anything.

    Example:
        >>> factors = [jnp.ones((2, 1))] * 3
        >>> float(ng.cp.loss(factors, jnp.zeros((2, 2, 2))))
        4.0
    """
    tensor, mask = observed_entries(tensor, mask)
    return misfit(check_factors("factors", factors, tensor.shape), tensor, mask)


def als_sweep(
    factors: Factors, tensor: Array, mask: Array | None = None, *, nonnegative: bool = False
) -> Factors:
    """Solves for each factor in turn, then balances each component's norm over the modes.

    It never raises `loss`. The arguments are those of `loss`; with `nonnegative` each factor is
    improved a column at a time (HALS) and stays non-negative.

    Example:
        >>> tensor, start = ng.problems.collinear_tensor(size=10)
        >>> method = ng.methods.Classic(ng.cp.als_sweep)
        >>> result = ng.minimize(ng.cp.loss, start, args=(tensor,), method=method)
        >>> bool(result.value < 0.03 * jnp.sum(tensor**2) / 2)
        True
    """
    tensor, mask = observed_entries(tensor, mask)
    swept = sweep(
        check_factors("factors", factors, tensor.shape), tensor, mask, nonnegative
    ).factors
    return tuple(swept) if isinstance(factors, tuple) else swept


def misfit(factors: Factors, tensor: Array, mask: Array | None) -> Array:
    """`loss` for a tensor whose hidden entries are zero."""
    model = rebuild(factors, like=tensor)
    residual = (model if mask is None else mask * model) - tensor
    return jnp.sum((residual * residual.conj()).real) / 2


class Sweep(NamedTuple):
    factors: list[Array]
    explained: Array  # ‖tensor‖² minus the squared misfit; cancels when the fit is close
    gain: Array  # about how much the last solve lowered the squared misfit; does not cancel


def sweep(factors: Factors, tensor: Array, mask: Array | None, nonnegative: bool) -> Sweep:
    dtype = jnp.result_type(tensor, *factors)
    factors = [factor.astype(dtype) for factor in factors]
    contract_data = Contractor(tensor)
    contract_mask = None if mask is None else Contractor(mask)
    for mode, old in enumerate(factors):
        target = contract_data([factor.conj() for factor in factors], mode)
        if mask is None or contract_mask is None:
            grams = (matmul(f.T, f.conj()) for m, f in enumerate(factors) if m != mode)
            gram = functools.reduce(operator.mul, grams)
        else:
            gram = _row_grams(factors, mask, contract_mask, mode)
        factors[mode] = new = (_project_columns if nonnegative else _solve)(old, gram, target)
    explained = jnp.sum(((2 * target - _times(new, gram)) * new.conj()).real)
    gain = jnp.sum((_times(new - old, gram) * (new - old).conj()).real)
    return Sweep(balanced(factors), explained, gain)


def balanced(factors: Factors) -> list[Array]:
    """Equal column norms in every mode. A component with a zero column is left to revive."""
    norms = jnp.stack([jnp.linalg.norm(factor, axis=0) for factor in factors])
    mean = jnp.prod(norms ** (1 / len(factors)), axis=0, keepdims=True)
    ratios = jnp.where(mean > 0, mean / norms, 1)
    return [factor * ratio[None, :] for factor, ratio in zip(factors, ratios, strict=True)]


def _row_grams(factors: Factors, mask: Array, shared: Contractor, mode: int) -> Array:
    """With missing entries each row of the factor has a Gram matrix of its own."""
    rank, k = factors[0].shape[1], split_point(mask.shape)
    work = (math.prod(mask.shape[:k]) + math.prod(mask.shape[k:])) * rank**2
    if work <= max(mask.size, 2**16):
        pairs = [(f[:, :, None] * f.conj()[:, None, :]).reshape(len(f), -1) for f in factors]
        return shared(pairs, mode).reshape(-1, rank, rank)

    def gram_rows(r: Array) -> Array:
        return Contractor(mask)([f[:, r, None] * f.conj() for f in factors], mode)

    return lax.map(gram_rows, jnp.arange(rank)).swapaxes(0, 1)


def _times(factor: Array, gram: Array) -> Array:
    return matmul(factor, gram) if gram.ndim == 2 else jnp.sum(factor[:, :, None] * gram, axis=1)


def _solve(old: Array, gram: Array, target: Array) -> Array:
    """Solves factor · gram = target.

    The shift acts on the correction to `old`, so it biases no fixed point, and whatever the data
    leave undetermined stays as it was.
    """
    diagonal = jnp.diagonal(gram, axis1=-2, axis2=-1).real
    shift = jnp.where(diagonal > 0, jnp.finfo(gram.dtype).eps ** 0.8 * diagonal, 1)
    identity = jnp.eye(old.shape[1], dtype=gram.dtype).reshape(
        (1,) * (gram.ndim - 2) + gram.shape[-2:]
    )
    root = jnp.linalg.cholesky(gram.conj() + shift[..., None] * identity, symmetrize_input=False)
    residual = target - _times(old, gram)
    if gram.ndim == 2:
        correction = cho_solve((root, True), residual.T).T
    else:
        correction = cho_solve((root, True), residual[:, :, None])[:, :, 0]
    # Rounding can leave a singular Gram matrix indefinite. A scaled gradient step still descends.
    fallback = residual * jnp.atleast_2d(inverse_or_zero(diagonal)) / old.shape[1]
    return old + jnp.where(jnp.isnan(correction), fallback, correction)


def _project_columns(old: Array, gram: Array, target: Array) -> Array:
    """Hierarchical ALS (Cichocki and Phan, 2009): exact non-negative solves, column by column."""
    rank, gram = old.shape[1], gram.reshape(-1, *gram.shape[-2:])

    def update(index: Array, factor: Array) -> Array:
        r = index % rank
        residual = target[:, r] - jnp.sum(factor * gram[:, r], axis=1)
        column = factor[:, r] + residual * inverse_or_zero(gram[:, r, r])
        return factor.at[:, r].set(jnp.maximum(column, 0))

    return lax.fori_loop(0, _COLUMN_PASSES * rank, update, old)
