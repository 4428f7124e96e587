"""A success is near a true fixed point, however the map is bent, shifted or scaled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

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
