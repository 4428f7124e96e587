"""Bundles, global fits and pose graphs, against SciPy and against fits that go to the end."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import eps
from jax.scipy.spatial.transform import Rotation

import jax_ngmres as ng

pytestmark = pytest.mark.slow


def test_a_global_fit_stays_on_the_device(dtype):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 12)
    data = rng.uniform(1, 2, (2, 400, 1)) * np.exp(-1.3 * t) + 0.02 * rng.normal(size=(2, 400, 12))

    @jax.jit
    @jax.vmap
    def rate(y):
        start = {"heights": jnp.ones((400, 1)), "rate": 1.0}
        result = ng.least_squares(lambda p: p["heights"] * jnp.exp(-p["rate"] * t) - y, start)
        assert result.jacobian == "sparse"
        return result.params["rate"], result.success

    def by_projection(y):
        def left(k):
            shape = np.exp(-k * t)
            return (y - np.outer(y @ shape, shape) / (shape @ shape)).ravel()

        return scipy.optimize.least_squares(
            left, 1, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15
        ).x[0]

    program = jax.export.export(rate, platforms=["cpu", "cuda"])(data)  # it refuses a callback
    found, success = program.call(data)
    assert success.all()
    np.testing.assert_allclose(found, list(map(by_projection, data)), rtol=1e-8 + 100 * eps(dtype))


def test_a_bundle_ends_once_the_drift_of_far_points_cannot_matter(x64):
    rng, pairs = np.random.default_rng(0), np.argwhere(np.ones((5, 800)))
    depths = np.where(np.arange(800) < 20, 3000, rng.uniform(4, 8, 800))[:, None]
    scene = (
        np.c_[0.1 * rng.normal(size=(5, 3)), rng.normal(size=(5, 3))],
        depths * np.c_[rng.uniform(-0.4, 0.4, (800, 2)), np.ones(800)],
    )

    def misses(p, seen):
        camera = p[0][pairs[:, 0]]
        moved = Rotation.from_rotvec(camera[:, :3]).apply(p[1][pairs[:, 1]]) + camera[:, 3:]
        return 500 * moved[:, :2] / moved[:, 2:] - seen

    start = scene[0], scene[1] * np.minimum(30 / depths, 1)
    seen = misses(scene, rng.normal(size=(4000, 2)))
    result = ng.least_squares(misses, start, args=(seen,))
    longer = ng.least_squares(misses, start, args=(seen,), tol=1e-12, max_steps=150)
    assert result.success and result.num_steps < 60
    assert result.value - longer.value < (1 / 4) ** 2 / 2  # the noise has a variance of 1


def helix(count=400):
    rng, k = np.random.default_rng(0), np.arange(count)
    angle = 2 * np.pi * k / 20
    turns = Rotation.from_rotvec(np.outer(np.sin(angle), [0, 1, 1]) + 1e-3)
    truth = np.c_[5 * np.sin(angle), 5 * np.cos(angle), k / 20, turns.as_quat()]
    ends = np.r_[np.c_[k[:-1], k[1:]], np.c_[k[:-20], k[20:]]]
    return rng, truth, ends, np.array(edges(truth, ends))


def edges(poses, ends):
    a, b = poses[ends[:, 0]], poses[ends[:, 1]]
    back = Rotation.from_quat(a[:, 3:]).inv()
    turn = back * Rotation.from_quat(b[:, 3:])
    return jnp.hstack([back.apply(b[:, :3] - a[:, :3]), 4 * turn.as_rotvec()])


def test_quaternions_of_any_length_and_false_loop_closures(x64):
    rng, truth, ends, exact = helix()
    noise = 0.01 * rng.normal(size=exact.shape)
    start, is_false = truth + 0.15 * rng.normal(size=truth.shape), np.arange(len(ends)) % 40 == 39

    def solved(measured, **options):
        def residuals(poses):
            return (edges(poses, ends) - measured) / 0.01

        result = ng.least_squares(residuals, start, **options)
        assert result.success and result.num_steps < (60 if options else 15)
        return np.linalg.norm(edges(result.params, ends) - exact, axis=1).max()

    assert solved(exact + noise) < 0.06
    spoilt = exact + noise + is_false[:, None] * np.array([3, 0.05, 0.05, 0.05, 0.05, 0.05])
    assert solved(spoilt, robust="cauchy", robust_scale=3, robust_axis=-1) < 0.1


def test_threads_may_share_a_pattern():
    def solved(load):
        def chain(u):
            return u + u**3 - jnp.diff(jnp.pad(u, 1), 2) - load

        return [
            solver(chain, jnp.zeros(3000)).params[1500] for solver in (ng.root, ng.least_squares)
        ]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(solved, [2.0, 10.0, 30.0, 68.0]))
    np.testing.assert_allclose(found, np.c_[1:5, 1:5], rtol=1e-5)


def test_a_global_fit_leaves_a_saddle_and_does_not_lose_its_fast_rate(x64):
    t, heights = np.linspace(0, 6, 6), 2 + np.random.default_rng(0).normal(size=(2400, 1)) / 3
    y = heights * np.exp(-3 * t) + np.exp(-0.2 * t)
    result = ng.least_squares(
        lambda p: p[0] @ jnp.exp(-p[1][:, None] * t) - y, (jnp.ones((2400, 2)), jnp.ones(2))
    )
    assert result.success
    np.testing.assert_allclose(np.sort(result.params[1]), [0.2, 3], rtol=1e-8)
