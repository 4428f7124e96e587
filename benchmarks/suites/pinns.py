"""Physics-informed networks: loss and true error, by evaluations and by time.

All solvers start from the same weights and get 3000 evaluations. Adam has a cosine decay, and the
better of two learning rates; the others have their defaults. Times leave out compiling.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
from jax import Array, lax
from jax.flatten_util import ravel_pytree

import jax_ngmres as ng
from benchmarks import figures
from benchmarks.common import best_time, print_setting, print_table, timed
from benchmarks.problems.pdes import PDES, Pde

STOPS = (10, 18, 30, 55, 100, 180, 300, 550, 1000, 1800, 3000)

Loss = Callable[[Array], Array]


class Run(NamedTuple):
    x: Array
    state: Any
    evals: Array


# The run at its start, and a function that advances a run to a number of evaluations.
Solver = tuple[Run, Callable[[Run, int], Run]]


def ours(method: Any, loss: Loss, x: Array) -> Solver:
    solve = functools.partial(ng.minimize, loss, method=method, tol=0, max_steps=10**6)

    def advance(run: Run, until: int) -> Run:
        result = solve(run.x, max_evals=until - run.evals, state=run.state)
        return Run(result.params, result.state, run.evals + result.num_evals)

    return Run(x, solve(x, max_evals=1).state, jnp.int32(0)), advance


def stepwise(step: Callable[[Run], Run], x: Array, state: Any) -> Solver:
    start = Run(x, jax.tree.map(lambda a: jnp.asarray(a, a.dtype), state), jnp.int32(0))
    return start, lambda run, until: lax.while_loop(lambda run: run.evals < until, step, run)


def adam(rate: float, loss: Loss, x: Array) -> Solver:
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, STOPS[-1]))

    def step(run: Run) -> Run:
        updates, state = optimizer.update(jax.grad(loss)(run.x), run.state)
        return Run(run.x + updates, state, run.evals + 1)

    return stepwise(step, x, optimizer.init(x))


def lbfgs(loss: Loss, x: Array) -> Solver:
    optimizer = optax.lbfgs()

    def step(run: Run) -> Run:
        value, grad = optax.value_and_grad_from_state(loss)(run.x, state=run.state)
        extras = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(grad, run.state, run.x, **extras)
        trials = optax.tree.get(state, "num_linesearch_steps").astype(jnp.int32)
        return Run(run.x + updates, state, run.evals + trials)

    return stepwise(step, x, optimizer.init(x))


def bfgs(loss: Loss, x: Array) -> Solver:
    """Each of its steps is one trial."""
    solver, tags = optimistix.BFGS(rtol=0, atol=0), frozenset[Any]()

    def fn(x: Array, _: None) -> tuple[Array, None]:
        return loss(x), None

    first = solver.init(fn, x, None, {}, jax.ShapeDtypeStruct((), x.dtype), None, tags)
    state, fixed = eqx.partition(first, eqx.is_array)

    def step(run: Run) -> Run:
        x, state, _ = solver.step(fn, run.x, None, {}, eqx.combine(run.state, fixed), tags)
        return Run(x, eqx.filter(state, eqx.is_array), run.evals + 1)

    return stepwise(step, x, state)


SOLVERS: dict[str, list[Callable[[Loss, Array], Solver]]] = {
    "Dense": [functools.partial(ours, ng.methods.Dense())],
    "Fused": [functools.partial(ours, ng.methods.Fused())],
    "optax": [lbfgs],
    "optimistix BFGS": [bfgs],
    "Adam": [functools.partial(adam, rate) for rate in (1e-2, 3e-2)],
}


def curve(solver: Solver, measure: Callable[[Array], Any], stops: Any) -> np.ndarray:
    """Rows of evaluations, seconds, loss and error."""
    run, advance = solver[0], jax.jit(solver[1]).lower(solver[0], 0).compile()
    rows, seconds = [], 0.0
    for until in stops:
        taken, run = timed(functools.partial(advance, run, until))
        seconds += taken
        rows.append([run.evals, seconds, *measure(run.x)])
    return np.array(rows, float)


def time_to(target: float, loss: Loss, x: Array, budget: int) -> float:
    """For `Dense` to reach a loss, in one call."""
    solve = functools.partial(ng.minimize, loss, x, method=ng.methods.Dense(), tol=0)
    steps = solve(max_steps=budget, callback=lambda step: step.value <= target)
    if steps.value > target:
        return np.inf
    run = functools.partial(solve, max_steps=int(steps.num_steps))
    timed(run)
    return best_time(run, 2)


def compare(pde: Pde, stops: Any) -> tuple[dict[str, np.ndarray], list[Any]]:
    (x, unravel), data = ravel_pytree(pde.start()), pde.data()

    def loss(x: Array) -> Array:
        return pde.loss(unravel(x), *data)

    measure = jax.jit(lambda x: (loss(x), pde.error(unravel(x))))
    curves = {
        name: min((curve(make(loss, x), measure, stops) for make in makers), key=lambda c: c[-1, 2])
        for name, makers in SOLVERS.items()
    }
    _, seconds, target, _ = curves["optax"][-1]
    share = time_to(target, loss, x, stops[-1]) / seconds
    return curves, [x.size, target / curves["Dense"][-1, 2], share]


def main(quick: bool, plots: bool) -> None:
    print_setting("optimistix")
    curves, summary = {}, []
    for bits in (64,) if quick else (64, 32):
        for pde in PDES[: 1 if quick else None]:
            with jax.enable_x64(bits == 64):
                curves[pde.name, bits], ratios = compare(pde, STOPS[: 7 if quick else None])
            summary.append([pde.name, bits, *ratios])
    for measure, column, form in ("loss", 2, ".0e"), ("error", 3, ".0e"), ("seconds", 1, ".1f"):
        rows = (
            [*case, *(format(run[-1, column], form) for run in solvers.values())]
            for case, solvers in curves.items()
        )
        print_table([measure, "bits", *SOLVERS], rows)
    header = ["PDE", "bits", "weights", "optax's loss over Dense's", "Dense's share of its time"]
    print_table(header, summary)
    if plots:
        figures.training_curves(curves)
