"""Checks and converts a tensor, its mask and its factors."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.data import as_array
from jax_ngmres._trees.leaves import is_traced


def check_tensor(tensor: Any, mask: Any) -> tuple[Any, Any]:
    """Both as arrays. A NumPy masked array brings its own mask."""
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(0)
    if isinstance(tensor, np.ma.MaskedArray):
        visible = ~np.ma.getmaskarray(tensor)
        tensor, mask = tensor.filled(0), visible if mask is None else visible * mask
    tensor = as_array("tensor", tensor)
    if not (jnp.issubdtype(tensor.dtype, jnp.number) or tensor.dtype == bool):
        raise TypeError(f"`tensor` must be a dense array of numbers, not of {tensor.dtype}.")
    if tensor.ndim < 3 or tensor.size == 0:
        raise ValueError(
            f"`tensor` must have 3 or more non-empty axes, not shape {tensor.shape}. "
            f"For a matrix use `jnp.linalg.svd`."
        )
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
    return tensor, mask


def observed_entries(tensor: Any, mask: Any) -> tuple[Array, Array | None]:
    """The tensor in floats with zeros where it is hidden or NaN, and the mask in floats."""
    tensor, mask = check_tensor(tensor, mask)
    tensor = jnp.asarray(tensor)
    inexact = jnp.issubdtype(tensor.dtype, jnp.inexact)
    tensor = tensor.astype(jnp.promote_types(tensor.dtype, jnp.float32) if inexact else float)
    if mask is None:
        return tensor, None
    observed = (mask != 0) & ~jnp.isnan(tensor)
    return jnp.where(observed, tensor, 0), observed.astype(tensor.real.dtype)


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
