"""Early checks of arguments. Each error names the argument and the fix."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_ngmres._trees.leaves import is_array, is_traced

MAX_WINDOW = 1000
MAX_HISTORY = 10**7
NO_LIMIT = 2**31 - 1


def count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    """An integer in a range."""
    if not _is_scalar(value, numbers.Integral, jnp.integer):
        raise TypeError(f"`{name}` must be an integer, not {value!r}. Pass {least} or more.")
    if not is_traced(value) and not least <= value <= most:
        bounds = f"at least {least}" if value < least else f"at most {most}"
        raise ValueError(f"`{name}` must be {bounds}, not {value}.")


def fixed_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    """An integer that decides the shape of an array."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` sets an array's shape, so it cannot be traced. Pass a Python integer, "
            f"or list it in `static_argnames` or `static_args`."
        )
    count(name, value, least, most)


def window(value: Any) -> None:
    fixed_count("window", value, 1, MAX_WINDOW)


def history_length(max_steps: Any) -> None:
    if is_traced(max_steps):
        raise TypeError("With `history=True`, `max_steps` must be a Python integer, not traced.")
    if max_steps > MAX_HISTORY:
        raise ValueError(
            f"With `history=True`, `max_steps` must be at most {MAX_HISTORY}, not {max_steps}: "
            f"the history is allocated in full. Lower it, or record with `callback`."
        )


def as_int32(budget: Any) -> Any:
    """A checked budget as data, so that changing it compiles nothing. None is no limit."""
    if is_traced(budget):
        return jnp.minimum(budget, min(NO_LIMIT, jnp.iinfo(budget.dtype).max)).astype(jnp.int32)
    return np.int32(NO_LIMIT if budget is None else min(int(budget), NO_LIMIT))


def tolerance(name: str, value: Any) -> Any:
    """Returns it as data, so that changing it compiles nothing."""
    if value is None:
        return None
    if not _is_scalar(value, numbers.Real, jnp.number):
        raise TypeError(f"`{name}` must be a number or None, not {value!r}.")
    if not is_traced(value) and not value >= 0:
        raise ValueError(f"`{name}` must be 0 or more, not {value}. Use None for the default.")
    return value if is_traced(value) else float(value)


def between(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        raise ValueError(f"`{name}` must be a number above {low} and below {high}, not {value!r}.")


def choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def function(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function `{signature}`, not {type(value).__name__}.")


def arguments(args: Any) -> None:
    # A NamedTuple is one piece of data, not a list of arguments.
    if type(args) is not tuple:
        raise TypeError(
            f"`args` must be a plain tuple, not {type(args).__name__}. "
            f"For one argument write `args=(data,)`."
        )


def as_key(name: str, value: Any) -> jax.Array:
    """A JAX key from a key, old-style or new, or from an integer seed."""
    if _is_scalar(value, numbers.Integral, jnp.integer):
        return jax.random.key(value)
    if is_array(value) and value.dtype == np.uint32 and value.ndim == 1:
        return jax.random.wrap_key_data(value)
    if is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value
    raise TypeError(f"`{name}` must be an integer or a `jax.random.key`, not {value!r}.")


def _is_scalar(value: Any, python_type: type, dtype: type) -> bool:
    if is_array(value):
        return value.shape == () and jnp.issubdtype(value.dtype, dtype)
    return isinstance(value, python_type) and not isinstance(value, bool)
