"""The time of one iteration beside `optax.lbfgs`, and memory, on a quadratic that costs little.

Times are the difference between a long and a short run, which leaves out allocation. The floor
is two plain passes over a window of the same size: one product, and one combination.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jax_ngmres as ng
from benchmarks.common import best_times, print_setting, print_table
from benchmarks.peers.minimisers import optax_lbfgs, ours


def quadratic(x: Array, scales: Array) -> Array:
    return jnp.sum(scales * x * x) / 2


def seconds_each(n: int, *solves: Callable[[int], Any]) -> np.ndarray:
    """Of a step that passes over about as many numbers as a full window of `n` holds."""
    short, long = (5, 105) if n <= 10**5 else (2, 22) if n <= 10**6 else (1, 7)
    runs = [partial(solve, count) for solve in solves for count in (short, long)]
    # The first round compiles.
    times = best_times(runs, seconds=0.05, rounds=3 if n > 10**6 else 12)
    return (times[1::2] - times[::2]) / (long - short)


def two_passes(x: Array, window: Array, iterations: Array) -> Array:
    return lax.fori_loop(0, iterations, lambda _, x: (window @ x) @ window / window.size, x)


def times(quick: bool) -> Iterator[list[Any]]:
    for n in (10**2, 10**4) if quick else (10**2, 10**4, 10**6, 10**7):
        scales = jnp.geomspace(1, 1e6, n)
        x = jnp.ones(n)
        for window in (10,) if n > 10**6 else (10, 20):
            fused, peer, floor = 1e6 * seconds_each(
                n,
                partial(jax.jit(ours(ng.methods.Fused(window))(quadratic)), x, scales),
                partial(jax.jit(optax_lbfgs(quadratic, window)), x, scales),
                partial(jax.jit(two_passes), x, jnp.ones((2 * window, n))),
            )
            yield [f"{n:,}", window, fused, peer, fused / peer, floor, fused / floor]


def read_then_rewrite(
    product: Callable[[Array, Array], Array], x: Array, iterations: Array
) -> Array:
    def passes(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, x = carry
        x = product(matrix, x) / x.size
        return matrix * (x[0] / x[1]), x

    return lax.fori_loop(0, iterations, passes, (jnp.ones_like(x, shape=2 * x.shape), x))[1]


def dense_times(quick: bool) -> Iterator[list[Any]]:
    """The limit is one read of the matrix and one rewrite in place, the faster of two ways."""
    products = jnp.matmul, lambda matrix, x: (matrix * x).sum(axis=1)
    for n, bits in itertools.product((1000,) if quick else (1000, 10**4), (32, 64)):
        with jax.enable_x64(bits == 64):
            scales = jnp.geomspace(1, 1e6, n)
            step, *limits = 1e3 * seconds_each(
                n * n // 40,
                partial(jax.jit(ours(ng.methods.Dense())(quadratic)), jnp.ones(n), scales),
                *(partial(jax.jit(partial(read_then_rewrite, p)), jnp.ones(n)) for p in products),
            )
        yield [f"{n:,}", bits, step, min(limits), step / min(limits)]


def copies(solve: Callable[[Array], Any], n: int) -> float:
    """Inputs, outputs and temporaries, in multiples of the parameters' size."""
    memory = jax.jit(solve).lower(jax.ShapeDtypeStruct((n,), "float32")).compile().memory_analysis()
    sizes = memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes
    return sum(sizes) / (4 * n)


def memory(quick: bool) -> Iterator[list[Any]]:
    def loss(x: Array) -> Array:
        return jnp.sum((x - 1) ** 4)

    methods = ng.methods
    chosen = (
        methods.Fused(),
        methods.Classic(),
        methods.LBFGS(),
        methods.NCG(),
        methods.SteepestDescent(),
    )
    solvers = {type(m).__name__: lambda x, m=m: ng.minimize(loss, x, method=m) for m in chosen}
    solvers["accelerate"] = lambda x: ng.accelerate(jnp.cos, x, loss=loss)
    for name, solve in list(solvers.items())[: 1 if quick else None]:
        yield [name, *(copies(solve, n) for n in (10**5, 10**7))]


def main(quick: bool, plots: bool) -> None:
    print_setting()
    header = ["n", "window", "Fused, µs", "optax, µs", "ratio", "two passes, µs", "ratio"]
    print_table(header, times(quick))
    print_table(["n", "bits", "Dense, ms", "limit, ms", "ratio"], dense_times(quick))
    print_table(["parameter copies", "n = 10⁵", "n = 10⁷"], memory(quick))
