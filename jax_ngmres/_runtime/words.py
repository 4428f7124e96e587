"""Carries 64-bit numbers between a program and the host as 32-bit words.

A callback may arrive on a thread that `jax.enable_x64` does not reach. There JAX would narrow its
arguments and results to 32 bits.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_WIDE = np.int64, np.uint64, np.float64, np.complex128


def encode(x: Array) -> Array:
    """A wide array gains a last axis, which holds the words of each number."""
    if x.dtype == np.complex128:
        return jnp.concatenate([encode(x.real), encode(x.imag)], axis=-1)
    return lax.bitcast_convert_type(x, np.uint32) if x.dtype in _WIDE else x


def decode(words: Array, dtype: np.dtype) -> Array:
    if dtype == np.complex128:
        return lax.complex(*(decode(part, np.dtype(float)) for part in jnp.split(words, 2, -1)))
    return lax.bitcast_convert_type(words, dtype) if dtype in _WIDE else words


def encode_on_host(value: Any, dtype: np.dtype) -> np.ndarray:
    array = np.asarray(value, dtype)
    return array[..., None].copy().view(np.uint32) if dtype in _WIDE else array


def decode_on_host(words: Any, dtype: np.dtype) -> np.ndarray:
    array = np.array(words)
    return array.view(dtype)[..., 0] if dtype in _WIDE else array
