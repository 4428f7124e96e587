"""A success is near a true fixed point, however the map is bent, shifted or scaled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps, status

import jax_ngmres as ng

pytestmark = pytest.mark.slow


def exponential(u, level):
    return u - (jnp.exp(u) - level)


@pytest.mark.parametrize(("level", "start"), [(2.0, 15.0), (2.0, 25.0), (2.0, 60.0), (10.0, 0.0)])
def test_a_step_that_leaps_onto_a_plateau_or_defeats_its_damping(level, start, dtype):
    result = ng.accelerate(exponential, start, args=(level,))
    assert result.success
    np.testing.assert_allclose(result.params, np.log(level), rtol=max(1e-8, 100 * eps(dtype)))


def test_a_leap_to_the_true_fixed_point_is_not_damped(dtype):
    result = ng.accelerate(lambda u: 1e6 + 1e-9 * u, 1.0)
    assert result.success and result.num_evals < 10 and "overshoots" not in result.message


# Each is zero at 0 alone, with a slope of 1 there.
SHAPES = {
    "linear": lambda v: v,
    "one steep side": jnp.expm1,
    "steep": jnp.sinh,
    "cubic": lambda v: v + v**3,
    "flat": jnp.tanh,
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_a_success_is_within_the_documented_limit(shape, dtype):
    def solve(start, rate, root, unit):
        return ng.accelerate(lambda x: x - unit * rate * shape((x - root) / unit), start)

    rng, count = np.random.default_rng(0), 400
    rate, unit = 10 ** rng.uniform(-3, 3, count), 10 ** rng.uniform(-6, 6, count)
    root = unit * rng.choice([0, 1, -30, 100], count)
    start = root + unit * rng.uniform(-30, 30, count)
    result = jax.jit(jax.vmap(solve))(start, rate, root, unit)
    # The tolerance is on a step's move, which is `rate` times the error, or that of a damped one.
    tolerance = 1e-4 if dtype == "float32" else 1e-8
    limit = 2 * tolerance * np.maximum(abs(root), abs(start)) / np.minimum(rate, 0.25)
    assert np.all((abs(result.params - root) <= limit)[np.asarray(result.success)])
    assert result.success[rate < 1].mean() > 0.8  # where the plain iteration is stable at the root


def test_an_energy_that_begins_below_its_fixed_points_raises_no_alarm(x64):
    def step(x):  # as in Hartree-Fock from a guess that breaks the constraints
        return 1 + 0.9 * (x - 1), -((x - 1) ** 2)

    result = ng.accelerate(step, 3.0, has_loss=True)
    assert result.success and "sign" not in result.message


def linear(x, matrix, load):
    return x - matrix @ x + load


def draw(rng, size, kind, gap):
    """A start, and a linear map whose slowest directions contract by 1 − `gap`."""
    rates, load, units = 10 ** rng.uniform(-2, 0, size), rng.normal(size=size), np.ones(size)
    slowest = rng.integers(1, 2 + size // 5)
    rates[:slowest], load[:slowest] = gap, rng.choice([-1, 1], slowest) * 10 ** rng.uniform(-2, 0)
    if kind == "scaled":
        matrix, units = np.diag(rates), 10 ** rng.uniform(-1, 5, size)
    elif kind == "rotated":
        basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
        matrix, load = basis * rates @ basis.T, basis @ load
    elif kind == "Markov":  # not symmetric: the values of a chain, with a discount of 1 − gap
        chances = 0.9 * rng.dirichlet(np.full(size, 0.3), size) + 0.1 / size
        matrix, load = np.eye(size) - (1 - gap) * chances, rng.uniform(0.1, 1, size)
    else:  # springs with free ends, under a net load
        differences = np.diff(np.eye(size), axis=0)
        matrix = 0.4 * differences.T @ differences + gap * np.eye(size)
        load += rng.choice([-0.05, 0.05]) - load.mean()
    return rng.normal(size=size) * rng.integers(2) * units, matrix, load * units


@pytest.mark.exact  # a perturbed matrix is not singular
@pytest.mark.parametrize("size", [2, 20])
def test_a_map_with_no_fixed_point_in_some_directions_never_succeeds(size, dtype):
    solve = jax.jit(jax.vmap(lambda start, *args: ng.accelerate(linear, start, args=args)))
    for kind in ("scaled", "rotated", "Markov", "springs"):
        for gap in (0, 1e-3):
            rng = np.random.default_rng(size)
            lanes = zip(*(draw(rng, size, kind, gap) for _ in range(100)), strict=True)
            starts, matrices, loads = map(np.array, lanes)
            result = solve(starts, matrices, loads)
            if gap == 0:
                assert not result.success.any(), kind
                assert np.mean(result.status == ng.Status.DIVERGED) > 0.95, kind
                continue
            assert result.success.all(), kind  # or a solver that always failed would pass
            expected = np.linalg.solve(matrices, loads[..., None])[..., 0]
            errors = abs(result.params - expected).max(axis=1) / abs(expected).max(axis=1)
            assert errors.max() < (1e-4 if dtype == "float32" else 1e-8) / gap


def one_entry_drifts(x, height):
    return jnp.stack([x[0] + 0.01, x[1] / 2 + height])


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("chunk", [1000, 1, 3])
def test_a_drift_is_no_success_however_it_is_resumed(chunk, tol, dtype):
    for height in (1.0, 1e4):
        params, state, statuses = jnp.zeros(2), None, []
        while statuses.count("DIVERGED") < 3 and len(statuses) < 300:
            options = {"args": (height,), "tol": tol, "max_steps": chunk, "state": state}
            result = ng.accelerate(one_entry_drifts, params, **options)
            params, state = result.params, result.state
            statuses.append(status(result))
        assert "CONVERGED" not in statuses and "DIVERGED" in statuses


def test_a_long_way_from_a_saddle_is_no_drift(dtype):
    rng = np.random.default_rng(0)
    bases = np.linalg.qr(rng.normal(size=(100, 20, 20)))[0]
    gains = np.c_[1 + 10 ** rng.uniform(-2.5, -0.5, 100), 1 - 10 ** rng.uniform(-2, 0, (100, 19))]
    weights = bases * gains[:, None] @ bases.mT
    starts = rng.normal(size=(100, 20)) * 10 ** rng.uniform(-20, -3, (100, 1))
    result = jax.vmap(lambda z, w: ng.accelerate(lambda z: jnp.tanh(w @ z), z))(starts, weights)
    assert result.success.all() and abs(result.params).max(axis=1).min() > 0.01
