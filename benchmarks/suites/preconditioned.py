"""Evaluations for −Δu + u³ = f on the unit square, as the mesh is refined, in float64.

The preconditioner is the inverse of the Laplacian, by sine transforms. "To 1e-8" stops when the
gradient has fallen by that factor; "default" stops by its own rule, and counts its checks.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jax_ngmres as ng
from benchmarks.common import best_time, print_setting, print_table


def energy(u: Array, load: Array) -> Array:
    edges = sum(jnp.sum(jnp.diff(jnp.pad(u, 1), axis=axis) ** 2) for axis in (0, 1))
    return edges / 2 + jnp.sum(u**4 / 4 - load * u) / (len(u) + 1) ** 2


def sine_transform(v: Array) -> Array:
    """Along both axes. It is its own inverse."""
    n = len(v)
    for _ in range(2):
        v = jnp.fft.rfft(jnp.pad(v, [(0, 0), (1, n + 1)])).imag[:, 1 : n + 1].T
    return v * 2 / (n + 1)


def inverse_laplacian(v: Array, *_: Any) -> Array:
    waves = 2 - 2 * jnp.cos(jnp.pi * jnp.arange(1, len(v) + 1) / (len(v) + 1))
    return sine_transform(sine_transform(v) / (waves[:, None] + waves))


def row(n: int) -> list[Any]:
    x = jnp.linspace(0, 1, n + 2)[1:-1]
    load, start = 200 * jnp.exp(-10 * ((x[:, None] - 0.4) ** 2 + (x - 0.6) ** 2)), jnp.zeros((n, n))
    tol, cells = 1e-8 * float(abs(jax.grad(energy)(start, load)).max()), []
    method = ng.methods.Fused(preconditioner=inverse_laplacian)
    for options in ({"method": method}, {"method": method, "tol": tol}, {"tol": tol}):

        def solve(options: Any = options) -> ng.Result:
            return ng.minimize(energy, start, args=(load,), max_steps=5000, **options)

        result = solve()
        cells += [int(result.num_evals) if result.success else "failed", best_time(solve)]
    return [f"{n}²", *cells]


def main(quick: bool, plots: bool) -> None:
    print_setting()
    runs = "with P, default", "with P, to 1e-8", "without P, to 1e-8"
    with jax.enable_x64(True):
        sizes = [32] if quick else [32, 64, 128, 256, 512]
        print_table(["mesh", *(cell for run in runs for cell in (run, "s"))], map(row, sizes))
