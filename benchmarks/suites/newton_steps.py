"""`root` as an implicit time step, and `least_squares` with fewer residuals than unknowns.

The first is `jit(grad(...))` through 20 backward Euler steps of u' = 0.01 u'' + u(1 - u), for 4
initial states under `vmap`. We and optimistix's Newton have the same tolerance, 1e-5 in float32 and
1e-10 in float64; the last columns are for our default rule. The gradients must agree.

The second fits a network of 601 weights to 100 points. The peer is a plain Levenberg-Marquardt
loop under `jit`, with `jacrev` and a Cholesky factor of JJ' + damping. Both take 10 steps.
"""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array

import jax_ngmres as ng
from benchmarks.common import best_times, first_call, print_setting, print_table

TOLS = {"float32": 1e-5, "float64": 1e-10}
STEPS = 10


def backward_euler(u: Array, args: tuple[Array, Array]) -> Array:
    old, rate = args
    bend = jnp.diff(jnp.pad(u, 1), 2) * len(u) ** 2
    return u - old - 0.01 * (0.01 * bend + rate * u * (1 - u))


def ours(u: Array, rate: Array, tol: float | None) -> Array:
    return ng.root(backward_euler, u, args=((u, rate),), tol=tol).params


def newton(u: Array, rate: Array, tol: float) -> Array:
    return optx.root_find(backward_euler, optx.Newton(tol, tol), u, (u, rate), throw=False).value


def gradient(solve: Callable[..., Array], tol: float | None) -> Callable[[Array, Array], Array]:
    def final(rate: Array, u: Array) -> Array:
        return jax.lax.scan(lambda u, _: (solve(u, rate, tol), None), u, length=20)[0]

    return jax.grad(lambda rate, starts: jnp.sum(jax.vmap(final, (None, 0))(rate, starts) ** 2))


def time_steps(size: int, dtype: str) -> list[Any]:
    grid = jnp.linspace(0, 1, size + 2)[1:-1]
    inputs = jnp.asarray(3.0), jnp.sin(jnp.pi * jnp.arange(1, 5)[:, None] * grid) ** 2
    functions = gradient(ours, TOLS[dtype]), gradient(newton, TOLS[dtype]), gradient(ours, None)
    rounds = [[first_call(function, *inputs) for function in functions] for _ in range(3)]
    first = [statistics.median(times) for times in zip(*rounds, strict=True)]
    runs = [functools.partial(jax.jit(function), *inputs) for function in functions]
    np.testing.assert_allclose([run() for run in runs], runs[1](), rtol=100 * TOLS[dtype])
    warm = 1e3 * best_times(runs, 0.3, 3)
    ratios = [times[k] / times[1] for k in (0, 2) for times in (warm, first)]
    return [size, dtype, *warm[:2], *first[:2], *ratios]


def network(w: Array, x: Array, y: Array) -> Array:
    return jnp.tanh(x @ w[:400].reshape(4, 100) + w[400:500]) @ w[500:600] + w[600] - y


def plain_steps(w: Array, x: Array, y: Array) -> Array:
    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        w, r, damping = carry
        jacobian = jax.jacrev(network)(w, x, y)
        factor = jax.scipy.linalg.cho_factor(jacobian @ jacobian.T + damping * jnp.eye(len(y)))
        trial = w - jax.scipy.linalg.cho_solve(factor, r) @ jacobian
        new = network(trial, x, y)
        is_lower = new @ new < r @ r
        w, r = jnp.where(is_lower, trial, w), jnp.where(is_lower, new, r)
        return w, r, jnp.where(is_lower, damping / 3, 4 * damping)

    return jnp.sum(jax.lax.fori_loop(0, STEPS, step, (w, network(w, x, y), 1.0))[1] ** 2) / 2


def wide_fit(dtype: str) -> list[Any]:
    rng = np.random.default_rng(0)
    w, x = jnp.asarray(0.3 * rng.normal(size=601)), jnp.asarray(rng.normal(size=(100, 4)))
    y = jnp.sin(2 * x[:, 0]) * x[:, 1] + jnp.cos(3 * x[:, 2])
    fit = jax.jit(lambda w, *data: ng.least_squares(network, w, args=data, max_steps=STEPS))
    runs = [functools.partial(function, w, x, y) for function in (fit, jax.jit(plain_steps))]
    result, cost = (run() for run in runs)
    steps = 1e3 * best_times(runs, 0.3, 3) / [result.num_steps + 1, STEPS]  # for each Jacobian
    return [dtype, *steps, steps[0] / steps[1], float(result.value), float(cost)]


def main(quick: bool, plots: bool) -> None:
    print_setting("optimistix")

    def in_both_precisions(row: Callable[..., list[Any]], *cases: Any) -> Any:
        for dtype in TOLS:
            with jax.enable_x64(dtype == "float64"):
                yield from (row(*case, dtype) for case in cases)

    times = "warm, ms", "optimistix's", "first call, s", "optimistix's"
    ratios = "ratio, warm", "first", "default rule, warm", "first"
    sizes = [(64,)] if quick else [(32,), (64,), (128,)]
    print_table(["unknowns", "dtype", *times, *ratios], in_both_precisions(time_steps, *sizes))
    header = "dtype", "a step, ms", "the plain loop's", "ratio", "cost reached", "the plain loop's"
    print_table(header, in_both_precisions(wide_fit, ()))
