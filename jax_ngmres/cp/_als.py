"""The CP objective, and a sweep of alternating least squares."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jax_ngmres._trees.vector import inverse_or_zero, matmul
from jax_ngmres.cp._contractions import Factors, gram_product
from jax_ngmres.cp._inputs import Tensor, check_factors, checked_tensor, in_floats

_COLUMN_PASSES = 3
_AT_REST = 1e-3  # the change of a factor in a sweep, as a share of its largest entry


def loss(factors: Factors, tensor: Any, mask: Any = None) -> Array:
    """Half the squared distance from `tensor` to the CP model, over the observed entries.

    Args:
        factors: One matrix of shape `(tensor.shape[mode], rank)` for each mode.
        tensor: The data, dense or sparse.
        mask: As in `decompose`. Hidden entries may hold anything.

    Examples:
        >>> factors = [jnp.ones((2, 1))] * 3
        >>> float(ng.cp.loss(factors, jnp.zeros((2, 2, 2))))
        4.0
    """
    tensor = in_floats(checked_tensor(tensor, mask))
    return tensor.misfit(check_factors("factors", factors, tensor.shape))


def als_sweep(
    factors: Factors, tensor: Any, mask: Any = None, *, nonnegative: bool = False
) -> Factors:
    """Solves for each factor in turn, then balances each component's norm over the modes.

    It never raises `loss`. The arguments are those of `loss`; with `nonnegative` each factor is
    improved a column at a time (HALS) and stays non-negative.

    Examples:
        >>> tensor, start = ng.problems.collinear_tensor(size=10)
        >>> method = ng.methods.Classic(ng.cp.als_sweep)
        >>> result = ng.minimize(ng.cp.loss, start, args=(tensor,), method=method)
        >>> bool(result.value < 0.03 * jnp.sum(tensor**2) / 2)
        True
    """
    tensor = in_floats(checked_tensor(tensor, mask))
    swept = sweep(check_factors("factors", factors, tensor.shape), tensor, nonnegative).factors
    return tuple(swept) if isinstance(factors, tuple) else swept


class Sweep(NamedTuple):
    factors: list[Array]
    explained: Array  # ‖tensor‖² minus the squared misfit; cancels when the fit is close
    gain: Array  # about how much the last solve lowered the squared misfit; does not cancel


def sweep(factors: Factors, tensor: Tensor, nonnegative: bool, ridge: Any = None) -> Sweep:
    """Lowers `loss` + ridge · Σ‖factor‖² / 2."""
    dtype = jnp.result_type(tensor.values, *factors)
    factors = [factor.astype(dtype) for factor in factors]
    contract = tensor.contractor()
    gram_of = gram_product if tensor.mask is None else tensor.row_grams()
    identity = jnp.eye(factors[0].shape[1], dtype=dtype)
    for mode, old in enumerate(factors):
        target, gram = contract([factor.conj() for factor in factors], mode), gram_of(factors, mode)
        system = gram if ridge is None else gram + ridge * identity
        factors[mode] = new = improved(old, system, target, nonnegative)
    ratios = balancing(jnp.stack([jnp.linalg.norm(factor, axis=0) for factor in factors]))
    factors = [factor * ratio[None, :] for factor, ratio in zip(factors, ratios, strict=True)]
    return Sweep(factors, explained(new, gram, target), last_gain(old, new, gram))


def improved(old: Array, gram: Array, target: Array, nonnegative: bool) -> Array:
    return (_project_columns if nonnegative else _solve)(old, gram, target)


def balancing(norms: Array) -> Array:
    """Ratios that give a column one norm in every mode. A zero column is left to revive."""
    mean = jnp.prod(norms ** (1 / len(norms)), axis=0, keepdims=True)
    return jnp.where(mean > 0, mean / norms, 1)


def explained(factor: Array, gram: Array, target: Array) -> Array:
    return jnp.sum(((2 * target - _times(factor, gram)) * factor.conj()).real)


def last_gain(old: Array, new: Array, gram: Array) -> Array:
    return jnp.sum((_times(new - old, gram) * (new - old).conj()).real)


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

    new = lax.fori_loop(0, _COLUMN_PASSES * rank, update, old)
    # While the others move, a zero column often returns by itself, and to a better place.
    is_at_rest = jnp.max(abs(new - old)) <= _AT_REST * jnp.max(new)
    return jnp.where(is_at_rest, _kept_alive(new, gram, target), new)


def _kept_alive(factor: Array, gram: Array, target: Array) -> Array:
    """A zero column would kill its component, and gets a tiny entry in its most promising row.

    That costs nothing, and lets the next modes look for any data that the model leaves too low.
    """
    pull = target - jnp.sum(factor[:, :, None] * gram, axis=1)
    others = jnp.sqrt(jnp.max(jnp.diagonal(gram, axis1=1, axis2=2), axis=0, keepdims=True))
    model = jnp.sqrt(jnp.abs(jnp.sum(target * factor)))
    tiny = jnp.finfo(factor.dtype).eps * model * inverse_or_zero(others)
    is_dead = jnp.max(factor, axis=0, keepdims=True) < tiny / 2
    is_best = jnp.arange(len(factor))[:, None] == jnp.argmax(pull, axis=0, keepdims=True)
    return jnp.where(is_dead, is_best * tiny, factor)
