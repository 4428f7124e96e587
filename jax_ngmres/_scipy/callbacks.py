"""SciPy's two conventions for a callback."""

import inspect
from collections.abc import Callable
from typing import Any


def is_stopped_by(callback: Callable[..., Any], **fields: Any) -> bool:
    """Calls it with the field `x`, or with all of them if it asks for an `intermediate_result`."""
    from scipy.optimize import OptimizeResult  # slow to import

    try:
        if _wants_result(callback):
            callback(intermediate_result=OptimizeResult(fields))
        else:
            callback(fields["x"])
    except StopIteration:
        return True
    return False


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        return False
