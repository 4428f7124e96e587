"""Solvers that `scipy.optimize.minimize` calls, and the values that each sees."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jax_ngmres as ng

BUDGET = 1000
OURS = {
    "Fused": ng.methods.Fused(window=None),
    "our L-BFGS": ng.methods.LBFGS(20, diagonal=True, c2=0.9),
}
SOLVERS: dict[str, tuple[Any, dict[str, Any]]] = {
    **{name: (ng.scipy_method, {"method": method}) for name, method in OURS.items()},
    "SciPy": ("L-BFGS-B", {"ftol": 0}),
    "SciPy, memory 20": ("L-BFGS-B", {"ftol": 0, "maxcor": 20}),
}


class Spent(Exception):
    pass


def values_seen(
    value_and_grad: Callable[..., Any], start: np.ndarray, solver: str, bounds: Any = None
) -> np.ndarray:
    values: list[float] = []

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == BUDGET:
            raise Spent
        with jax.enable_x64(True):
            value, grad = value_and_grad(x)
        values.append(float(value))
        return values[-1], np.asarray(grad)

    method, options = SOLVERS[solver]
    with contextlib.suppress(Spent):
        scipy.optimize.minimize(
            fun, start, jac=True, method=method, bounds=bounds, options={"gtol": 0, **options}
        )
    return np.nan_to_num(values, nan=np.inf, posinf=np.inf)


def first_hit(values: np.ndarray, goal: float) -> float:
    hits = np.flatnonzero(values <= goal)
    return hits[0] + 1.0 if hits.size else np.inf
