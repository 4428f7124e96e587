"""Equations that come with a step of their own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from scipy.sparse.linalg import splu


class Equations(NamedTuple):
    name: str
    function: Callable[[Array], Array]
    step: Callable[[Array], Array]
    start: np.ndarray


def on_host(function: Callable[..., np.ndarray]) -> Callable[..., Array]:
    """For a function whose result is shaped as its first argument."""

    def in_numpy(*args: Array) -> np.ndarray:
        return function(*map(np.asarray, args)).reshape(args[0].shape).astype(args[0].dtype)

    return jax.jit(lambda *args: jax.pure_callback(in_numpy, args[0], *args))


def cavity(n: int, reynolds: float) -> Equations:
    """The lid-driven cavity on a staggered grid of n² cells, for its stream function ψ.

    Picard's step freezes the velocity that carries the flow.
    """

    def velocities(psi: Array) -> tuple[Array, Array]:
        whole = jnp.pad(psi, 1)
        return n * jnp.diff(whole, axis=1), -n * jnp.diff(whole, axis=0)

    def mean(a: Array, axis: int) -> Array:
        return (a[1:] + a[:-1]) / 2 if axis == 0 else (a[:, 1:] + a[:, :-1]) / 2

    def momentum(carried: Array, own: Array, cross: Array, lid: float) -> Array:
        """Of the component along axis 0, which is carried by `own` and `cross`."""
        mirrored = jnp.hstack([-carried[:, :1], carried, 2 * lid - carried[:, -1:]])[1:-1]
        along = mean(own, 0) * mean(carried, 0) - n * jnp.diff(carried, axis=0) / reynolds
        across = mean(cross, 0) * mean(mirrored, 1) - n * jnp.diff(mirrored, axis=1) / reynolds
        return n * (jnp.diff(along, axis=0) + jnp.diff(across, axis=1))

    def curl(psi: Array, carrier: Array, lid: float) -> Array:
        (u, v), (a, b) = velocities(psi), velocities(carrier)
        of_u, of_v = momentum(u, a, b, lid), momentum(v.T, b.T, a.T, 0).T
        return n * (jnp.diff(of_v, axis=0) - jnp.diff(of_u, axis=1))

    def function(psi: Array) -> Array:
        return curl(psi, psi, 1)

    solve = stencil_solver(n - 1, 2)
    step = jax.jit(lambda psi: psi - solve(lambda v: curl(v, psi, 0), function(psi)))
    return Equations(f"cavity, {n}², Re {reynolds:g}", function, step, np.zeros((n - 1,) * 2))


def stencil_solver(n: int, reach: int) -> Callable[..., Array]:
    """Solves with a linear map on an n × n grid, by SuperLU. A row reads points within `reach`."""
    (i, j), period = np.indices((n, n)), 2 * reach * (reach + 1) + 1

    def colour(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (i + (2 * reach + 1) * j) % period  # diamonds of that size tile the plane

    span = range(-reach, reach + 1)
    shifts = np.array([(a, b) for a in span for b in span if abs(a) + abs(b) <= reach])
    k, m = i + shifts[:, :1, None], j + shifts[:, 1:, None]
    is_inside = (k >= 0) & (k < n) & (m >= 0) & (m < n)
    rows, columns = (0 * k + i * n + j)[is_inside], (k * n + m)[is_inside]
    places = colour(k, m)[is_inside] * n * n + rows
    pattern = sp.csc_array((places + 1, (rows, columns)))
    seeds = colour(i, j) == np.arange(period)[:, None, None]

    @on_host
    def factored(b: np.ndarray, images: np.ndarray) -> np.ndarray:
        entries = images.ravel()[pattern.data - 1].astype(float)
        matrix = sp.csc_array((entries, pattern.indices, pattern.indptr))
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001}
        return splu(matrix, **options).solve(b.ravel().astype(float))

    return lambda linear, b: factored(b, jax.vmap(linear)(seeds.astype(b.dtype)))


def p_laplacian(n: int, p: float) -> Equations:
    """−div(η∇u) = 1 with η = (10⁻¹⁰ + |∇u|²)^(p/2 − 1), on n² points. Its step lags η."""

    def slopes(u: Array) -> tuple[Array, Array]:
        whole = jnp.pad(u, 1)
        return tuple((n + 1) * jnp.diff(whole, axis=axis) for axis in (0, 1))

    def diffused(v: Array, u: Array) -> Array:
        (a, b), (c, d) = slopes(u), slopes(v)
        squares = (a[:, 1:] ** 2 + a[:, :-1] ** 2 + b[1:] ** 2 + b[:-1] ** 2) / 2  # in each cell
        eta = (1e-10 + squares) ** (p / 2 - 1)
        fluxes = (eta[:, 1:] + eta[:, :-1]) * c[:, 1:-1], (eta[1:] + eta[:-1]) * d[1:-1]
        return -(n + 1) / 2 * (jnp.diff(fluxes[0], axis=0) + jnp.diff(fluxes[1], axis=1))

    solve = stencil_solver(n, 1)
    step = jax.jit(lambda u: solve(lambda v: diffused(v, u), jnp.ones_like(u)))
    name = f"p-Laplacian, {n}², p = {p:g}"
    return Equations(name, lambda u: diffused(u, u) - 1, step, np.zeros((n, n)))


def bratu(n: int) -> Equations:
    """−Δu = 6 exp u on n² points, for n = 2ᵏ − 1. Its step is a V(2, 2) cycle of FAS."""

    def source(u: Array) -> Array:
        return 6 * jnp.exp(u) / (len(u) + 1) ** 2

    def function(u: Array) -> Array:
        p = jnp.pad(u, 1)
        return 4 * u - (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]) - source(u)

    def smoothed(u: Array, target: Any, sweeps: int) -> Array:
        """By damped Jacobi-Newton sweeps."""

        def sweep(_: int, u: Array) -> Array:
            return u - 0.8 * (function(u) - target) / (4 - source(u))

        return jax.lax.fori_loop(0, sweeps, sweep, u)

    def restricted(a: Array) -> Array:
        a = (a[:-2:2] + 2 * a[1::2] + a[2::2]) / 4
        return (a[:, :-2:2] + 2 * a[:, 1::2] + a[:, 2::2]) / 4

    def prolonged(a: Array) -> Array:
        for _ in range(2):
            p = jnp.pad(a, [(1, 1), (0, 0)])
            a = jnp.stack([(p[:-1] + p[1:]) / 2, p[1:]], 1).reshape(-1, a.shape[1])[:-1].T
        return a

    def cycle(u: Array, target: Any = 0) -> Array:
        if len(u) <= 7:
            return smoothed(u, target, 100)
        u = smoothed(u, target, 2)
        coarse = restricted(u)
        solved = cycle(coarse, function(coarse) + 4 * restricted(target - function(u)))
        return smoothed(u + prolonged(solved - coarse), target, 2)

    return Equations(f"Bratu, {n}²", function, jax.jit(cycle), np.zeros((n, n)))


def self_consistent_field(n: int, repulsion: float) -> Equations:
    """The density of a chain of n sites with a Hartree potential, at a finite temperature.

    Its step is simple mixing.
    """
    sites = np.arange(n)
    hopping = -np.eye(n, k=1) - np.eye(n, k=-1)
    potential = 0.8 * np.cos(2 * np.pi * sites * 0.381966) + 2 * (2 * sites / n - 1) ** 2
    kernel = repulsion / np.sqrt(1 + (sites[:, None] - sites) ** 2)

    def function(density: Array) -> Array:
        field = potential + kernel @ (density - 0.4)
        levels, orbitals = jnp.linalg.eigh(hopping + jnp.diag(field))
        return density - orbitals**2 @ jax.nn.sigmoid(-10 * levels)

    step = jax.jit(lambda density: density - 0.3 * function(density))
    return Equations(f"SCF, {n} sites, U = {repulsion:g}", function, step, np.full(n, 0.4))
