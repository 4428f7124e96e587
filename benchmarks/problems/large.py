"""Large fits and systems, each a plain function. `xp` lets SciPy have them in NumPy."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from scipy.spatial.transform import Rotation


class Problem(NamedTuple):
    name: str
    function: Callable[..., Any]
    start: Any
    args: tuple[Any, ...] = ()

    def flattened(self, xp: Any = np) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
        """The function and the start, on flat vectors."""
        leaves, tree = jax.tree.flatten(self.start)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

        def function(x: np.ndarray) -> np.ndarray:
            parts = map(xp.reshape, xp.split(x, ends), map(np.shape, leaves))
            return xp.ravel(self.function(jax.tree.unflatten(tree, parts), *self.args, xp=xp))

        return function, np.concatenate([np.ravel(leaf) for leaf in leaves])


def decays(p: Any, t: Any, y: Any, xp: Any = jnp) -> Any:
    return p["own"][:, :2] @ xp.exp(-p["rates"][:, None] * t) + p["own"][:, 2:] - y


def global_fit(curves: int = 2000) -> Problem:
    """Two rates are shared by all the curves, and each has two amplitudes and an offset."""
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 50)
    truth = {"own": rng.uniform(0.5, 2, (curves, 3)), "rates": np.array([0.6, 3])}
    y = decays(truth, t, 0.02 * rng.normal(size=(curves, 50)), np)
    start = {"own": np.ones((curves, 3)), "rates": np.array([1.0, 2])}
    return Problem(f"global fit of {curves} curves", decays, start, (t, y))


def relative_poses(poses: Any, ends: Any, measured: Any, roots: Any, xp: Any = jnp) -> Any:
    a, b = poses[ends[:, 0]], poses[ends[:, 1]]
    (x, y, turn), cos, sin = (b - a).T, xp.cos(a[:, 2]), xp.sin(a[:, 2])
    x, y, turn = (xp.stack([cos * x + sin * y, cos * y - sin * x, turn], 1) - measured).T
    errors = xp.stack([x, y, xp.arctan2(xp.sin(turn), xp.cos(turn))], 1)
    return xp.sum(roots * errors[:, :, None], axis=1)


def _composed(a: Any, b: Any, xp: Any) -> Any:
    """The product of quaternions, each with its real part last."""
    (u, s), (v, t) = ((q[:, :3], q[:, 3:]) for q in (a, b))
    return xp.hstack([s * v + t * u + xp.cross(u, v), s * t - xp.sum(u * v, 1, keepdims=True)])


def relative_poses_3d(poses: Any, ends: Any, measured: Any, roots: Any, xp: Any = jnp) -> Any:
    """A pose is a position and a rotation vector. A measurement has a quaternion instead."""

    def from_frame(a: Any, b: Any) -> Any:
        back, shift = a[:, 3:] * xp.array([-1, -1, -1, 1]), b[:, :3] - a[:, :3]
        twist = 2 * xp.cross(back[:, :3], shift)
        shift = shift + back[:, 3:] * twist + xp.cross(back[:, :3], twist)
        return xp.hstack([shift, _composed(back, b[:, 3:], xp)])

    angle = xp.sqrt(xp.sum(poses[:, 3:] ** 2, 1, keepdims=True) + 1e-12)
    poses = xp.hstack([poses[:, :3], poses[:, 3:] * xp.sin(angle / 2) / angle, xp.cos(angle / 2)])
    error = from_frame(measured, from_frame(poses[ends[:, 0]], poses[ends[:, 1]]))
    errors = xp.hstack([error[:, :3], 2 * error[:, 3:6] / error[:, 6:]])
    return xp.sum(roots * errors[:, :, None], axis=1)


def pose_graph(path: Path) -> Problem:
    """A g2o file in 2-D or 3-D, such as those of SE-Sync (Rosen and others, 2019)."""
    lines = [line.split() for line in path.read_text().splitlines() if line.strip()]
    poses, edges = (
        np.array([line[1:] for line in lines if line[0].startswith(tag)], float)
        for tag in ("VERTEX_SE", "EDGE_SE")
    )
    width = poses.shape[1] - 1
    function, size = (relative_poses, 3) if width == 3 else (relative_poses_3d, 6)
    (rows, columns), information = np.triu_indices(size), np.empty((len(edges), size, size))
    information[:, rows, columns] = information[:, columns, rows] = edges[:, 2 + width :]
    args = edges[:, :2].astype(int), edges[:, 2 : 2 + width], np.linalg.cholesky(information)
    start = poses[:, 1:]
    if width > 3:
        start = np.c_[start[:, :3], Rotation.from_quat(start[:, 3:]).as_rotvec()]
    return Problem(path.name, function, start, args)


def false_closures(count: int = 500, false: int = 10) -> tuple[Problem, np.ndarray]:
    """A helix of 3-D poses from odometry, with a few wrong loop closures; and the true poses."""
    rng, k = np.random.default_rng(0), np.arange(count)
    angles = 2 * np.pi * k / 50
    places = np.c_[10 * np.cos(angles), 10 * np.sin(angles), k / 25]
    turns = Rotation.from_rotvec(np.sin(angles[:, None] + [0, 2, 4]))
    wrong = rng.choice(count, (false, 2), replace=False)
    a, b = np.vstack([np.c_[k[:-1], k[1:]], np.c_[k[:-50], k[50:]], wrong]).T
    shifts = turns[a].inv().apply(places[b] - places[a]) + 0.02 * rng.normal(size=(len(a), 3))
    shifts[-false:] = rng.normal(size=(false, 3))
    spins = turns[a].inv() * turns[b] * Rotation.from_rotvec(0.005 * rng.normal(size=(len(a), 3)))
    start, place, turn = [], places[0], turns[0]
    for step in k:
        start.append(np.r_[place, turn.as_rotvec()])
        place, turn = place + turn.apply(shifts[step]), turn * spins[step]
    roots = np.broadcast_to(np.diag(np.repeat([50.0, 200], 3)), (len(a), 6, 6))
    args = np.c_[a, b], np.c_[shifts, spins.as_quat()], roots
    return Problem("false closures", relative_poses_3d, np.array(start), args), places


def reprojections(p: Any, pairs: Any, seen: Any, xp: Any = jnp) -> Any:
    camera, point = p["cameras"][pairs[:, 0]], p["points"][pairs[:, 1]]
    angle = xp.sqrt(xp.sum(camera[:, :3] ** 2, 1, keepdims=True))
    axis, cos = camera[:, :3] / angle, xp.cos(angle)
    along = xp.sum(axis * point, 1, keepdims=True) * axis
    moved = cos * point + xp.sin(angle) * xp.cross(axis, point) + (1 - cos) * along + camera[:, 3:6]
    image = -moved[:, :2] / moved[:, 2:]
    square = xp.sum(image**2, 1, keepdims=True)
    return camera[:, 6:7] * (1 + square * (camera[:, 7:8] + square * camera[:, 8:])) * image - seen


def bundle(path: Path) -> Problem:
    """A file of Agarwal, Snavely, Seitz and Szeliski, "Bundle Adjustment in the Large" (2010)."""
    numbers = np.array(path.read_text().split(), float)
    cameras, _, views = numbers[:3].astype(int)
    _, table, lenses, points = np.split(numbers, np.cumsum([3, 4 * views, 9 * cameras]))
    table, start = (
        table.reshape(-1, 4),
        {"cameras": lenses.reshape(-1, 9), "points": points.reshape(-1, 3)},
    )
    return Problem("bundle", reprojections, start, (table[:, :2].astype(int), table[:, 2:]))


def _neighbours(f: Any) -> tuple[Any, ...]:
    """Of the inner points: the point, then west, east, south and north. The first axis is x."""
    return f[1:-1, 1:-1], f[:-2, 1:-1], f[2:, 1:-1], f[1:-1, :-2], f[1:-1, 2:]


def _laplacian(f: Any) -> Any:
    """−h²Δf."""
    centre, *others = _neighbours(f)
    return 4 * centre - sum(others)


def heated_cavity(fields: Any, grashof: Any, xp: Any = jnp) -> Any:
    """Velocity, vorticity and temperature, upwinded, with lid speed 100 and Prandtl number 1."""
    (u, v, spin, heat), h = fields, 1 / (fields.shape[1] - 1)

    def carried(f: Any) -> Any:
        (c, w, e, s, n), a, b = _neighbours(f), u[1:-1, 1:-1], v[1:-1, 1:-1]
        return h * (a * xp.where(a > 0, c - w, e - c) + b * xp.where(b > 0, c - s, n - c))

    def framed(inner: Any, west: Any, east: Any, south: Any, north: Any) -> Any:
        middle = xp.concatenate([south[1:-1, None], inner, north[1:-1, None]], 1)
        return xp.concatenate([west[None], middle, east[None]])

    (_, w, e, s, n), (_, cold, hot, _, _) = _neighbours(spin), _neighbours(heat)
    shears = -(v[1] - v[0]), -(v[-1] - v[-2]), u[:, 1] - u[:, 0], u[:, -1] - u[:, -2]
    walls = spin[0], spin[-1], spin[:, 0], spin[:, -1]
    turning = _laplacian(spin) + carried(spin) - grashof * h * (hot - cold) / 2
    insulated = heat[:, 0] - heat[:, 1], heat[:, -1] - heat[:, -2]
    return xp.stack(
        [
            framed(_laplacian(u) - h * (n - s) / 2, u[0], u[-1], u[:, 0], u[:, -1] - 100),
            framed(_laplacian(v) + h * (e - w) / 2, v[0], v[-1], v[:, 0], v[:, -1]),
            framed(turning, *(wall + shear / h for wall, shear in zip(walls, shears, strict=True))),
            framed(_laplacian(heat) + carried(heat), heat[0], heat[-1] - 1, *insulated),
        ]
    )


def cavity(size: int, grashof: float) -> Problem:
    """That of Coffey, Kelley and Keyes (SISC 25, 2003)."""
    start = np.zeros((4, size, size))
    start[3] = np.linspace(0, 1, size)[:, None]
    return Problem(f"cavity, {size}², Grashof {grashof:,.0f}", heated_cavity, start, (grashof,))


def wave(u: Any, xp: Any = jnp) -> Any:
    """−Δu − 30²u + u³ = 1000 exp(−100 r²), with about 60 negative eigenvalues."""
    grid = xp.linspace(0, 1, len(u) + 2)[1:-1]
    source = 1000 * xp.exp(-100 * ((grid[:, None] - 0.4) ** 2 + (grid - 0.3) ** 2))
    return _laplacian(xp.pad(u, 1)) + (u**3 - 900 * u - source) / (len(u) + 1) ** 2


def helmholtz(size: int = 100) -> Problem:
    return Problem(f"Helmholtz, {size}²", wave, np.zeros((size, size)))


def convected(u: Any, xp: Any = jnp) -> Any:
    """−Δu + 200 u(uₓ + u_y) = 1000, by central differences."""
    padded, h = xp.pad(u, 1), 1 / (len(u) + 1)
    _, w, e, s, n = _neighbours(padded)
    return _laplacian(padded) + 100 * h * u * (e - w + n - s) - 1000 * h**2


def convection(size: int = 150) -> Problem:
    return Problem(f"convection, {size}²", convected, np.zeros((size, size)))


def ignition(u: Any, xp: Any = jnp) -> Any:
    """Bratu's problem, −Δu = 6 exp(u)."""
    return _laplacian(xp.pad(u, 1)) - 6 * xp.exp(u) / (len(u) + 1) ** 2


def bratu(size: int) -> Problem:
    return Problem(f"Bratu, {size}²", ignition, np.zeros((size, size)))


def _eigenvalues(size: int) -> np.ndarray:
    line = 4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2
    return line[:, None] + line


def poisson_solve(v: Any, *_: Any) -> Any:
    """The inverse of `_laplacian`, by sine transforms as products of matrices."""
    k = jnp.arange(1, len(v) + 1)
    angles = jnp.pi * (jnp.outer(k, k) % (2 * len(v) + 2)) / (len(v) + 1)
    sines = jnp.sin(angles) * (2 / (len(v) + 1)) ** 0.5
    return sines @ (sines @ v @ sines / _eigenvalues(len(v))) @ sines


def poisson_solve_by_fft(size: int) -> Callable[[np.ndarray], np.ndarray]:
    transform = functools.partial(scipy.fft.dstn, type=1, norm="ortho", workers=-1)
    values = _eigenvalues(size)
    return lambda v: transform(transform(v.reshape(size, size)) / values).ravel()
