"""Checks and converts a tensor, its mask and its factors."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.data import as_array
from jax_ngmres._trees.leaves import is_traced
from jax_ngmres.cp._dense import DenseTensor
from jax_ngmres.cp._sparse import SparseTensor
from jax_ngmres.cp._sparse_inputs import checked_sparse, is_sparse

Tensor = DenseTensor | SparseTensor


def checked_tensor(tensor: Any, mask: Any) -> Tensor:
    """With the user's own dtypes and hidden values: see `in_floats`."""
    stored_only = isinstance(mask, str) and mask == "stored"
    if not is_sparse(tensor):
        if isinstance(mask, str):
            raise ValueError(f"A dense `tensor` takes an array as `mask`, not {mask!r}.")
        return _checked_dense(tensor, mask)
    if mask is not None and not stored_only:
        raise ValueError('With a sparse `tensor`, `mask` must be None or "stored".')
    _check_shape(tensor.shape)
    return checked_sparse(tensor, stored_only)


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 3 or 0 in shape:
        raise ValueError(
            f"`tensor` must have 3 or more non-empty axes, not shape {shape}. "
            f"For a matrix use `jnp.linalg.svd`."
        )


def _checked_dense(tensor: Any, mask: Any) -> DenseTensor:
    """A NumPy masked array brings its own mask."""
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(0)
    if isinstance(tensor, np.ma.MaskedArray):
        visible = ~np.ma.getmaskarray(tensor)
        tensor, mask = tensor.filled(0), visible if mask is None else visible * mask
    tensor = as_array("tensor", tensor)
    if not (jnp.issubdtype(tensor.dtype, jnp.number) or tensor.dtype == bool):
        raise TypeError(f"`tensor` must be an array of numbers, not of {tensor.dtype}.")
    _check_shape(tensor.shape)
    if mask is not None:
        mask = as_array("mask", mask)
        if mask.ndim != tensor.ndim or any(
            m not in (1, t) for m, t in zip(mask.shape, tensor.shape, strict=True)
        ):
            raise ValueError(
                f"`mask` must have the tensor's shape {tensor.shape}, not {mask.shape}."
            )
        if mask.dtype != bool and not is_traced(mask) and np.isin(mask, (0, 1), invert=True).any():
            raise ValueError("`mask` must hold only 1 or True (observed) and 0 or False (hidden).")
    if isinstance(tensor, np.ndarray) and tensor.dtype.kind in "iu":
        tensor = tensor.astype(float)  # JAX would wrap 64-bit integers to 32
    return DenseTensor(tensor, mask)


def in_floats(tensor: Tensor) -> Tensor:
    """With zeros where it is hidden or NaN, and its mask in floats too."""
    values = jnp.asarray(tensor.values)
    inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    values = values.astype(jnp.promote_types(values.dtype, jnp.float32) if inexact else float)
    tensor = jax.tree.map(jnp.asarray, tensor._replace(values=values))
    if tensor.mask is None:
        return tensor
    observed = tensor.mask != 0
    if isinstance(tensor, DenseTensor):  # the NaN of a sparse tensor is a fault, and must show
        observed &= ~jnp.isnan(values)
        values = jnp.where(observed, values, 0)
    return tensor._replace(values=values, mask=observed.astype(values.real.dtype))


def check_factors(
    name: str, factors: Any, shape: Sequence[int], rank: int | None = None
) -> list[Array]:
    matrices = isinstance(factors, list | tuple)
    if matrices:
        factors = [as_array(f"{name}[{mode}]", factor) for mode, factor in enumerate(factors)]
        matrices = all(factor.ndim == 2 and factor.dtype.kind not in "OSU" for factor in factors)
    shapes = [factor.shape for factor in factors] if matrices else []
    wanted = [(n, rank or (shapes[0][1] if shapes else "rank")) for n in shape]
    if shapes != wanted:
        raise ValueError(
            f"`{name}` must hold one matrix for each mode, of shapes {wanted}, "
            f"not {shapes or type(factors).__name__}."
        )
    return [jnp.asarray(factor) for factor in factors]


def checked_coords(coords: Any, shape: Sequence[int]) -> tuple[list[Any], Any]:
    """The indices for each mode, all of one shape, and whether each entry is in range."""
    xp: Any = jnp if any(map(is_traced, jax.tree.leaves(coords, lambda x: type(x) is list))) else np
    if type(coords) is tuple:
        indices = list(xp.broadcast_arrays(*map(xp.asarray, coords)))
    else:
        indices = list(xp.moveaxis(xp.atleast_1d(xp.asarray(coords)), -1, 0))
    if len(indices) != len(shape) or any(i.dtype.kind not in "iu" for i in indices):
        raise ValueError(
            f"`coords` must be integers for {len(shape)} modes: a tuple with an array for each, or "
            f"an array with a last axis of that length."
        )
    inside = xp.stack([(i >= 0) & (i < n) for i, n in zip(indices, shape, strict=True)]).all(axis=0)
    if xp is np and not inside.all():
        raise ValueError(f"`coords` are out of range for the shape {tuple(shape)}.")
    return indices, inside
