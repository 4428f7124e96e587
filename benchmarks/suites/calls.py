"""What a call costs apart from its iterations, in float32, on a cheap loss and two costly ones.

The first call is the median of 5, with JAX's caches emptied. The warm call takes one step.
"""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.ode import odeint

import jax_ngmres as ng
from benchmarks.common import print_setting, print_table, timed
from benchmarks.peers.minimisers import Loss, flattened, optax_lbfgs
from benchmarks.problems.pdes import PDES


def populations(rates: Array) -> Array:
    """Lotka and Volterra's prey and predators, by an adaptive solver that has an adjoint."""

    def change(y: Array, _: Array, rates: Array) -> Array:
        return y * (rates[:2] - rates[2:] * y[::-1]) * jnp.array([1.0, -1.0])

    return odeint(change, jnp.array([1.0, 0.5]), jnp.linspace(0, 10, 40), rates, rtol=1e-5)


def problems() -> Iterator[tuple[str, Loss, Any, Any]]:
    cheap, pde = ng.problems.get("B", 100), PDES[0]
    yield "Problem B, n = 100", lambda x, _: cheap.loss(x), cheap.start(), None
    seen = populations(jnp.array([1.1, 0.9, 1.2, 0.8]))
    yield "an ODE fit", lambda x, seen: jnp.mean((populations(x) - seen) ** 2), jnp.ones(4), seen
    yield "a network for a PDE", lambda x, data: pde.loss(x, *data), pde.start(), pde.data()


def rows(name: str, loss: Loss, start: Any, data: Any, rounds: int) -> Iterator[list[Any]]:
    def minimize(loss: Loss = loss, **options: Any) -> Callable[..., Any]:
        return lambda x, data, steps: (
            ng.minimize(loss, x, args=(data,), max_steps=steps, **options).params
        )

    calls = {
        "`optax.lbfgs` under `jit`": jax.jit(flattened(optax_lbfgs)(loss)),
        "`minimize` with a `tol`, under `jit`": jax.jit(minimize(tol=1e-3)),
        "`minimize` with the default `tol`, under `jit`": jax.jit(minimize()),
        "the same, called bare": minimize(),
        "bare, with the loss under `jit`": minimize(jax.jit(loss)),
    }
    # In turns, so that a change in the machine's speed falls on all alike.
    first: dict[str, list[float]] = {call: [] for call in calls}
    warm: dict[str, list[float]] = {call: [] for call in calls}
    inputs = jax.block_until_ready((start, data, np.int32(1)))
    for _ in range(rounds):
        for call, solve in calls.items():
            jax.clear_caches()
            times = [timed(lambda solve=solve: solve(*inputs))[0] for _ in range(50)]
            first[call].append(times[0])
            warm[call] += times[1:]
    medians = [statistics.median(times) for times in first.values()]
    for call, median in zip(calls, medians, strict=True):
        yield [name, call, median, median / medians[0], 1e6 * min(warm[call])]


def main(quick: bool, plots: bool) -> None:
    print_setting()
    table = (row for problem in problems() for row in rows(*problem, 1 if quick else 5))
    print_table(["loss", "call", "first, s", "over optax's", "warm, µs"], table)
