"""Random problems of the kinds that tempt a false success, judged in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

import jax_ngmres as ng

pytestmark = pytest.mark.slow
DRAWS = 300


def test_linear_fits_with_offsets_and_nearly_dependent_columns(dtype):
    rng, digits = np.random.default_rng(0), -np.log10(eps(dtype))
    hardness = rng.uniform(0, 1.2, DRAWS)  # at 1, rounding hides the second column's own part
    t, own = np.linspace(-1, 1, 30), 10 ** (-digits * hardness[:, None])
    first = np.where(rng.random((DRAWS, 1)) < 0.5, 1, rng.normal(size=(DRAWS, 30)))
    columns = np.stack([first, first + own * t, rng.normal(size=(DRAWS, 30))], axis=-1)
    a = (columns * 10 ** rng.uniform(-3, 6, (DRAWS, 1, 3))).astype(dtype)
    y = (first + 3 * t + 0.1 * rng.normal(size=(DRAWS, 30))).astype(dtype)
    starts = rng.choice([0, 1], (DRAWS, 1)) * np.ones(3, dtype)
    result = jax.vmap(lambda a, y, x: ng.least_squares(lambda x: a @ x - y, x))(a, y, starts)

    # The oracle takes the first column out of the second before rounding can.
    a, y, x = (np.asarray(v, np.longdouble) for v in (a, y, result.params))
    shares = np.sum(a[..., 0] * a[..., 1], 1) / np.sum(a[..., 0] ** 2, 1)
    apart = np.stack([a[..., 0], a[..., 1] - shares[:, None] * a[..., 0], a[..., 2]], axis=-1)
    basis = np.linalg.qr(apart.astype(float))[0]
    residuals = ((a @ x[..., None])[..., 0] - y).astype(float)
    to_gain = np.sum((residuals[:, None] @ basis) ** 2, (1, 2)) / np.sum(residuals**2, 1)
    is_right = to_gain < 0.1
    is_in_the_data = own[:, 0] > 8 * eps(dtype)  # otherwise they differ as rounded copies do
    assert not np.any(result.success & ~is_right & is_in_the_data)
    assert result.success[hardness < 0.6].all()


def test_poles_cusps_and_jumps(dtype):
    rng = np.random.default_rng(0)
    kinds, a = np.arange(DRAWS) % 6, rng.uniform(0.5, 50, DRAWS).astype(dtype)
    starts = a * (1 + rng.choice([-1, 1], DRAWS) * eps(dtype) ** rng.uniform(0, 1, DRAWS))

    def function(x, a, kind, xp=jnp):
        d = x - a
        return [
            lambda: 1 / d - 2,
            lambda: xp.tan(np.pi / 2 * x / a) - 3,
            lambda: 1 / d**2 + 1,
            lambda: abs(d) ** 0.25 + 0.1,
            lambda: d + xp.where(d < 0, -0.1, 0.1),
            lambda: d**2 + 1e-3,
        ][kind]()

    def solve(start, a, kind):
        branches = [lambda x, k=k: function(x, a, k) for k in range(6)]
        return ng.root(lambda x: jax.lax.switch(kind, branches, x), start)

    result = jax.vmap(solve)(starts.astype(dtype), a, kinds)
    x = np.asarray(result.params, float)
    with np.errstate(all="ignore"):
        values = np.array(
            [function(*case, np) for case in zip(x, a.astype(float), kinds, strict=True)]
        )
    np.testing.assert_array_less(abs(values[result.success]), 1e4 * eps(dtype))
    assert result.success[kinds < 2].mean() > 0.3 and not result.success[kinds >= 2].any()


def test_systems_with_offsets_and_with_no_root(dtype):
    rng = np.random.default_rng(0)
    mixing = (np.eye(3) + 0.3 * rng.normal(size=(DRAWS, 3, 3))).astype(dtype)
    offsets = (eps(dtype) ** -rng.uniform(0, 1.1, (DRAWS, 1)) * rng.random((DRAWS, 3))).astype(
        dtype
    )
    levels = rng.choice([-1, 1], DRAWS).astype(dtype)  # there is a root if it is 1

    def function(x, mixing, offset, level, xp=jnp):
        u = mixing @ (x - offset)
        return xp.array([u[0] ** 2 - level, xp.tanh(u[1]) + u[1] - 1, u[2] - u[0]])

    starts = (offsets + rng.normal(size=(DRAWS, 3))).astype(dtype)
    result = jax.vmap(lambda x, *args: ng.root(function, x, args=args))(
        starts, mixing, offsets, levels
    )
    cases = zip(
        *(np.asarray(v, float) for v in (result.params, mixing, offsets, levels)), strict=True
    )
    errors = np.array([abs(function(*case, np)).max() for case in cases])
    is_root = (levels > 0) & (errors < 20 * eps(dtype) * (1 + offsets.max(1)))
    assert not np.any(result.success & ~is_root)
    assert result.success[(levels > 0) & (offsets.max(1) < eps(dtype) ** -0.4)].mean() > 0.9
