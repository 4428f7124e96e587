"""A plain `minimize` on real models in float64: evaluations beside SciPy, warm time beside optax.

The goal is f ≤ f_best + 1e-8 (f₀ − f_best), within 5000 steps. For a convex loss f_best is the
least that any solver saw. For another it is the solver's own limit, and the last table gives those.
Each peer has the better of its usual windows, 10 and 20, and then the best with 80 and 160 as well.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array
from tqdm.auto import tqdm

import jax_ngmres as ng
from benchmarks.common import best_times, geometric_mean, print_setting, print_table
from benchmarks.peers.minimisers import optax_lbfgs
from benchmarks.problems.real_losses import Model, real_models

GOAL, BUDGET = 1e-8, 5000
USUAL, LONG = (10, 20), (80, 160)
_LARGEST_FOR_BFGS = 1500
_IDLE_STEPS = 20  # without a lower loss, after which optax has reached its limit


class Trace(NamedTuple):
    """By step, from the start."""

    values: np.ndarray
    evaluations: np.ndarray

    def steps_to(self, least: float | None) -> int | None:
        least = self.values.min() if least is None else least
        hits = np.flatnonzero(self.values <= least + GOAL * (self.values[0] - least))
        return int(hits[0]) if hits.size and hits[0] < BUDGET else None

    def evaluations_to(self, least: float | None) -> float:
        steps = self.steps_to(least)
        return np.inf if steps is None else float(self.evaluations[steps])


def our_trace(model: Model) -> Trace:
    result = ng.minimize(model.loss, model.start, args=(model.data,), history=True)
    assert result.success and result.history is not None, model.name
    return Trace(np.asarray(result.history.value), np.asarray(result.history.num_evals))


def scipys_trace(model: Model, method: str, **options: Any) -> Trace:
    """Each evaluation counts as a step, so a trial that is rejected can reach the goal too."""
    value_and_grad, values = jax.jit(jax.value_and_grad(model.loss)), []

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x, model.data)
        values.append(float(value))
        return values[-1], np.asarray(grad)

    options |= {"gtol": 0, "maxiter": BUDGET}
    scipy.optimize.minimize(fun, np.asarray(model.start), jac=True, method=method, options=options)
    return Trace(np.nan_to_num(values, nan=np.inf), 1 + np.arange(len(values)))


def optaxs_trace(model: Model, window: int) -> Trace:
    optimizer = optax.lbfgs(memory_size=window)

    @jax.jit
    def step(w: Array, state: Any, data: Any) -> tuple[Array, Any, Array]:
        def loss(w: Array) -> Array:
            return model.loss(w, data)

        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        updates, state = optimizer.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return w + updates, state, value

    w, state, values = model.start, optimizer.init(model.start), []
    while len(values) <= BUDGET and (not values or np.argmin(values) + _IDLE_STEPS > len(values)):
        w, state, value = step(w, state, model.data)
        values.append(float(value))
    return Trace(np.array(values), np.full(len(values), np.nan))


def measure(model: Model) -> dict[str, Any]:
    ours = our_trace(model)
    lbfgsb = {m: scipys_trace(model, "L-BFGS-B", ftol=0, maxcor=m) for m in USUAL + LONG}
    bfgs = [scipys_trace(model, "BFGS")] if model.start.size <= _LARGEST_FOR_BFGS else []
    optaxs = {m: optaxs_trace(model, m) for m in USUAL + LONG}
    peers = [*lbfgsb.values(), *bfgs, *optaxs.values()]
    least = min(trace.values.min() for trace in [ours, *peers]) if model.is_convex else None

    @functools.partial(jax.jit, static_argnames="method")
    def solve(start: Array, data: Any, **options: Any) -> Any:
        result = ng.minimize(model.loss, start, args=(data,), **options)
        return result.params, result.num_evals, len(result.state.memory.whitener)

    given, long_enough = (model.start, model.data), jnp.int32(4 * BUDGET)
    runs: dict[Any, Callable[[], Any]] = {
        "to the goal": functools.partial(solve, *given, max_steps=jnp.int32(ours.steps_to(least))),
        "whole": functools.partial(solve, *given, max_steps=long_enough),
        "Fused()": functools.partial(
            solve, *given, max_steps=long_enough, method=ng.methods.Fused()
        ),
    }
    for window, trace in optaxs.items():
        if (steps := trace.steps_to(least)) is not None:
            solver = jax.jit(optax_lbfgs(model.loss, window))
            runs[window] = functools.partial(solver, *given, jnp.int32(steps))
    outputs = {name: run() for name, run in runs.items()}
    ms = dict(zip(runs, 1e3 * best_times(list(runs.values()), 0.2, 3), strict=True))

    def fewest(traces: list[Trace]) -> float:
        return min((trace.evaluations_to(least) for trace in traces), default=np.inf)

    limits = [trace.values.min() for trace in peers]
    return {
        "model": model.name,
        "unknowns": model.start.size,
        "window": int(outputs["whole"][2]),
        "ours": fewest([ours]),
        "BFGS": fewest(bfgs),
        "L-BFGS-B": fewest([lbfgsb[m] for m in USUAL]),
        "L-BFGS-B, any window": fewest(list(lbfgsb.values())),
        "ours, whole solve": int(outputs["whole"][1]),
        "ours, ms": ms["to the goal"],
        "optax, ms": min(ms.get(m, np.inf) for m in USUAL),
        "optax, any window, ms": min(ms.get(m, np.inf) for m in USUAL + LONG),
        "whole solve, ms": ms["whole"],
        "with Fused(), ms": ms["Fused()"],
        "limits": None if model.is_convex else (ours.values.min(), min(limits), max(limits)),
    }


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy", "scikit-learn", "statsmodels")
    with jax.enable_x64(True):
        chosen = list(real_models())[1:7:5] if quick else list(real_models())
        rows = [measure(model) for model in tqdm(chosen, leave=False)]
    names = [name for name in rows[0] if name != "limits"]
    print_table(names, ([row[name] for name in names] for row in rows))

    def ratios(ours: str, *peers: str) -> list[Any]:
        theirs = np.array([min(row[peer] for peer in peers) for row in rows])
        found = (np.array([row[ours] for row in rows]) / theirs)[np.isfinite(theirs)]
        return [geometric_mean(found), found.max(), f"{len(found)} of {len(rows)}"]

    measures = {
        "evaluations, over SciPy's better method": ("ours", "BFGS", "L-BFGS-B"),
        "the same, with any window": ("ours", "BFGS", "L-BFGS-B, any window"),
        "time to the goal, over optax": ("ours, ms", "optax, ms"),
        "the same, with any window ": ("ours, ms", "optax, any window, ms"),
        "the whole solve, over optax's time to the goal": ("whole solve, ms", "optax, ms"),
        "the whole solve, over that of Fused()": ("whole solve, ms", "with Fused(), ms"),
    }
    header = ["measure", "mean", "worst", "the peer solves"]
    print_table(header, ([title, *ratios(*columns)] for title, columns in measures.items()))
    print_table(
        ["final loss", "ours", "the peers' lowest", "their highest"],
        ([row["model"], *map("{:.5g}".format, row["limits"])] for row in rows if row["limits"]),
    )
