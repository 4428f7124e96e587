"""Fitted models in their natural units: is the answer right, and is the status true?

An answer is at the optimum if its loss, in float64, is above the least by under 1e-8 of it
(1e-3 for a solve in float32). A success elsewhere is false if five Gauss-Newton steps take a tenth
off the loss; otherwise it is at another minimum or on a plateau, or has stopped short.
"""

import collections
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax
from tqdm.auto import tqdm

import jax_ngmres as ng
from benchmarks.common import print_setting, print_table
from benchmarks.problems.fit_models import MODELS
from benchmarks.problems.fit_verdicts import SLACK, STARTS, VERDICTS, Judge

MAX_STEPS = 1000

Solver = Callable[..., tuple[Any, Any]]  # (start, x, y) -> (answer, success)


def ours(loss: Callable[..., Array]) -> Solver:
    def solve(start: Any, *data: Any) -> tuple[Any, Any]:
        result = ng.minimize(loss, start, args=data)
        return result.params, result.success

    return solve


def scipys(method: str, tight: bool, loss: Callable[..., Array]) -> Solver:
    """`tight` turns its tolerances off, so that it runs until its search fails."""
    value_and_grad = jax.jit(jax.value_and_grad(loss))
    options = {"gtol": 0} | ({"ftol": 0} if method == "L-BFGS-B" else {}) if tight else {}

    def solve(start: Any, *data: Any) -> tuple[Any, Any]:
        def fun(params: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = value_and_grad(params.astype(start.dtype), *data)
            return float(value), np.asarray(grad, float)

        with warnings.catch_warnings(action="ignore"):
            result = scipy.optimize.minimize(
                fun, start.astype(float), jac=True, method=method, options=options
            )
        return result.x, result.success

    return solve


def optax_lbfgs(loss: Callable[..., Array]) -> Solver:
    """It has no status. We take its best iterate, and call that a success only if it is right."""

    @jax.jit
    def solve(start: Array, *data: Any) -> tuple[Array, None]:
        def value_fn(params: Array) -> Array:
            return loss(params, *data)

        def step(carry: Any, _: None) -> Any:
            params, state = carry
            value, grad = optax.value_and_grad_from_state(value_fn)(params, state=state)
            extras = {"value": value, "grad": grad, "value_fn": value_fn}
            updates, state = opt.update(grad, state, params, **extras)
            return (optax.apply_updates(params, updates), state), (params, value)

        opt = optax.lbfgs()
        path, values = lax.scan(step, (start, opt.init(start)), length=MAX_STEPS)[1]
        return path[jnp.nanargmin(values)], None

    return solve


SOLVERS: dict[str, Callable[..., Solver]] = {
    "`minimize`": ours,
    **{
        f"SciPy {method}{', no tolerance' * tight}": functools.partial(scipys, method, tight)
        for method in ("BFGS", "L-BFGS-B")
        for tight in (False, True)
    },
    "`optax.lbfgs`": optax_lbfgs,
}


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy")
    counts: dict[Any, Any] = collections.defaultdict(collections.Counter)
    missed = collections.Counter[str]()
    for model in tqdm(MODELS[:: 10 if quick else 1], leave=False):
        judge = Judge(model)
        starts = [model.start(far, seed) for far in (False, True) for seed in range(STARTS)]
        for dtype in SLACK:
            with jax.enable_x64(dtype == "float64"):
                for name, make in SOLVERS.items():
                    solve = make(model.loss)
                    for start in starts:
                        answer, success = solve(*(a.astype(dtype) for a in (start, *judge.data)))
                        verdict = judge.verdict(answer, bool(success), dtype)
                        if success is None and verdict == VERDICTS[1]:
                            verdict = VERDICTS[0]
                        counts[dtype, name][verdict] += 1
                        if make is ours and verdict != VERDICTS[0]:
                            missed[f"{model.name}, {dtype}: {verdict}"] += 1
        jax.clear_caches()
    rows = ([*key, *(counts[key][verdict] for verdict in VERDICTS)] for key in counts)
    print_table(["dtype", "solver", *VERDICTS], rows)
    print_table(["where `minimize` is not right", "starts"], missed.items())
