"""L-BFGS-B's options, in our terms."""

import dataclasses
from typing import Any

import numpy as np

from jax_ngmres._arguments import checks as check
from jax_ngmres.methods._method import Method, check_method

_RENAMED = {
    "resume with `state=result.state`": "start again from `result.x`",
    "max_steps": "maxiter",
    "max_evals": "maxfun",
    "loss_tol": "ftol",
}


def count(name: str, value: Any, least: int, most: int = check.NO_LIMIT) -> int | None:
    """SciPy's users write counts such as 1e4."""
    if isinstance(value, float) and (value.is_integer() or value == np.inf):
        value = int(min(value, check.NO_LIMIT))
    if value is None:
        return None
    check.count(name, value, least, most if most < check.NO_LIMIT else np.inf)
    return int(value)


def configured(method: Method, maxcor: Any, maxls: Any) -> Method:
    check_method(method)
    if maxcor is not None and not hasattr(method, "window"):
        raise ValueError(f"`maxcor` sets a window, and {method} has none. Leave it out.")
    changes = {
        "window": count("maxcor", maxcor, 1, check.MAX_WINDOW),
        "max_search_evals": count("maxls", maxls, 1),
    }
    return dataclasses.replace(method, **{k: v for k, v in changes.items() if v is not None})


def limits(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower and upper bounds, from a `scipy.optimize.Bounds` or from a pair for each entry."""
    if bounds is None or (hasattr(bounds, "__len__") and len(bounds) == 0):
        return None
    try:
        if hasattr(bounds, "lb"):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower, upper = zip(*bounds, strict=True)
        return _side(lower, -np.inf, size), _side(upper, np.inf, size)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a `scipy.optimize.Bounds`, or a pair `(lower, upper)` for each of "
            f"the {size} entries of `x0`, with None for no bound."
        ) from error


def _side(values: Any, absent: float, size: int) -> np.ndarray:
    numbers = [absent if value is None else np.asarray(value).item() for value in values]
    return np.broadcast_to(np.array(numbers, float), size)


def difference_steps(name: str, value: Any, size: int) -> np.ndarray | None:
    if value is None:
        return None
    steps = np.abs(np.asarray(value, float)).ravel()
    if steps.size not in (1, size) or not np.all((steps > 0) & np.isfinite(steps)):
        raise ValueError(f"`{name}` must be a positive number, or {size} of them, not {value!r}.")
    return np.broadcast_to(steps, size)


def in_scipys_words(message: str) -> str:
    for ours, theirs in _RENAMED.items():
        message = message.replace(ours, theirs)
    return message
