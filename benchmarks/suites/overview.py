"""The README's picture: three ordinary problems on real data, in float64.

Two are softmax regressions on scikit-learn's data: its digits, scaled to lie within 0 and 1, and
its wines, whose features keep their own units. Each L-BFGS has the best of four windows, from 10 to
160, and the loss must come within 1e-8 of the least. The third is EM for Hasselblad's Poisson
mixture, until a step changes no entry by more than 1e-8. Anderson has the best of six windows.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array
from sklearn.datasets import load_digits, load_wine

import jax_ngmres as ng
from benchmarks import figures
from benchmarks.common import print_setting, print_table
from benchmarks.peers.fixed_points import PEERS, Finished
from benchmarks.problems.iterations import hasselblad

GOAL, BUDGET = 1e-8, 8000
WINDOWS = 10, 20, 80, 160


def calls(solve: Callable[[Any], Any], function: Callable[[Any], tuple[Any, Any]]) -> float:
    """Until the error is at the goal. `function` gives that error, and what `solve` needs."""
    count, error = 0, np.inf

    def counted(x: Any) -> Any:
        nonlocal count, error
        count, (error, output) = count + 1, function(x)
        if count == BUDGET or error <= GOAL:
            raise Finished
        return jax.tree.map(np.asarray, output)

    with contextlib.suppress(Finished, np.linalg.LinAlgError):
        solve(counted)
    return count if error <= GOAL else np.inf


def regression(features: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    features = np.c_[features, np.ones(len(labels))]
    start = np.zeros(features.shape[1] * (labels.max() + 1))

    def loss(w: Array) -> Array:
        logits = features @ w.reshape(features.shape[1], -1)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean() + w @ w / 2e4

    value_and_grad = jax.jit(jax.value_and_grad(loss))
    ours = ng.minimize(loss, start, history=True)
    assert ours.success and ours.history is not None
    least = ours.value

    def gap(w: Any) -> tuple[Array, Any]:
        value, grad = value_and_grad(w)
        return value - least, (value, grad)

    def through_scipy(solver: Any, **options: Any) -> float:
        options = {"gtol": 0, **options}
        return calls(
            lambda f: scipy.optimize.minimize(f, start, jac=True, method=solver, options=options),
            gap,
        )

    return {
        "optax": min(with_optax(loss, jnp.asarray(start), least, m) for m in WINDOWS),
        "SciPy": min(through_scipy("L-BFGS-B", ftol=0, maxcor=m) for m in WINDOWS),
        "SciPy BFGS": through_scipy("BFGS"),
        "Fused": float(ours.history.num_evals[np.argmax(ours.history.value - least <= GOAL)]),
    }


def with_optax(loss: Callable[[Array], Array], w: Array, least: Array, window: int) -> float:
    optimizer = optax.lbfgs(memory_size=window)

    @jax.jit
    def step(w: Array, state: Any) -> tuple[Array, Any]:
        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        updates, state = optimizer.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return w + updates, state

    count, state = 1, optimizer.init(w)
    while count < BUDGET:
        w, state = step(w, state)
        count += int(optax.tree.get(state, "num_linesearch_steps"))
        if optax.tree.get(state, "value") - least <= GOAL:
            return count
    return np.inf


def mixture() -> dict[str, float]:
    problem = hasselblad()
    step, start = jax.jit(problem.step), np.asarray(problem.start)

    def change(x: np.ndarray) -> tuple[float, np.ndarray]:
        output = np.asarray(step(x))
        return abs(output - x).max(), output

    def fewest(runs: list[Callable[..., None]]) -> float:
        return min(calls(lambda f, run=run: run(f, start, None), change) for run in runs)

    ours = calls(lambda f: ng.accelerate(f, start, numpy=True), change)
    return {"accelerate": ours} | {name: fewest(PEERS[name]) for name in ("plain", "Anderson")}


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy")
    with jax.enable_x64(True):
        pixels, digits = load_digits(return_X_y=True)
        counts = {
            "A classifier with well-scaled features": regression(pixels / 16, digits),
            "A classifier with features in their own units": regression(
                *load_wine(return_X_y=True)
            ),
            "EM for a mixture of two distributions": mixture(),
        }
    rows = ([problem, *cell] for problem, solvers in counts.items() for cell in solvers.items())
    print_table(["problem", "solver", "calls"], rows)
    if plots:
        figures.overview(counts)
