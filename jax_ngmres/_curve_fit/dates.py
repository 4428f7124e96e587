"""Dates and durations as predictors. As in SciPy, each stands for a count of its own unit."""

from typing import Any

import jax
import numpy as np


def is_dated(leaf: Any) -> bool:
    return getattr(getattr(leaf, "dtype", None), "kind", None) in ("m", "M")


def as_numbers(x: Any, fitted: Any) -> Any:
    """`x` with floats for its dates, in the units that those of the `fitted` x have."""
    if not any(map(is_dated, jax.tree.leaves(x))):
        return x

    def counted(leaf: Any, like: Any) -> Any:
        if not is_dated(leaf):
            return leaf
        if not is_dated(like):
            raise ValueError("`xdata` has dates where the fit's own has numbers. Convert them.")
        zero, one = np.arange(2).astype(_plain(like).dtype)
        return (_plain(leaf) - zero) / (one - zero)

    return jax.tree.map(counted, x, fitted)


def _plain(dates: Any) -> np.ndarray:
    return np.asarray(getattr(dates, "values", dates))  # pandas gives those of a time zone in UTC
