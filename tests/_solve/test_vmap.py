import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import A, Spy, ridge, rosenbrock

import jax_ngmres as ng
from jax_ngmres.methods import Classic


@pytest.mark.parametrize(
    "solve",
    [
        lambda c: ng.minimize(
            lambda x: rosenbrock(x * c), jnp.zeros(2), history=True, max_steps=60
        ),
        lambda c: ng.minimize(ridge, jnp.zeros(4), args=(c,), method=Classic(), tol=1e-9),
        # More unknowns than steps compared: a singular window would magnify rounding.
        lambda c: ng.accelerate(
            lambda x: c / 5 * jnp.tanh(A @ A.T @ x / 9) + 1, jnp.zeros(12), history=True
        ),
        lambda c: ng.cp.decompose(c + jnp.sin(jnp.arange(24.0)).reshape(2, 3, 4) / 9, 1),
    ],
    ids=["fused", "classic", "accelerate", "cp"],
)
@pytest.mark.slow
def test_each_lane_of_vmap_is_its_solo_run(x64, solve, capfd):
    inputs = jnp.array([0.5, jnp.nan, 3.0])
    lanes, solo = jax.jit(jax.vmap(solve))(inputs), jax.jit(solve)
    assert lanes.status.tolist() == [ng.Status.CONVERGED, ng.Status.NON_FINITE, ng.Status.CONVERGED]
    assert "not finite" in lanes.message[1]
    assert "2 CONVERGED, 1 NON_FINITE" in repr(lanes)
    for i in (0, 2):
        lane, alone = jax.tree.map(lambda leaf, i=i: leaf[i], lanes), solo(inputs[i])
        answer = "factors" if hasattr(lane, "factors") else "params"
        chex.assert_trees_all_close(getattr(lane, answer), getattr(alone, answer), atol=1e-8)
        if lane.history is not None:
            np.testing.assert_allclose(lane.history.value[:9], alone.history.value[:9], atol=1e-9)
    assert capfd.readouterr() == ("", "")


def test_a_finished_lane_of_vmap_does_not_hold_up_the_others():
    # The first lane has no steps to take, and on its slope a search would use all 20 trials.
    spy = Spy(lambda x, endless: jnp.where(endless, x.sum(), rosenbrock(x)))

    def solve(endless):
        steps = jnp.where(endless, 0, 10)
        return ng.minimize(spy, jnp.zeros(2), args=(endless,), tol=0, max_steps=steps)

    lanes = jax.vmap(solve)(jnp.array([True, False]))
    assert lanes.num_steps.tolist() == [0, 10]
    assert len(spy.take()) == 2 * lanes.num_evals[1]


@pytest.mark.slow
def test_nested_batches_of_small_fits_have_their_answers_and_derivatives(dtype):
    def least(centre, weight):
        return ng.minimize(lambda x: jnp.sum(weight * jnp.cosh(x - centre**2)), jnp.zeros(2)).params

    both = jax.vmap(jax.vmap(least, (0, None)), (None, 0))
    centres, weights = jnp.linspace(0.5, 1.5, 5), jnp.array([[1.0, 2.0], [3.0, 0.1]])
    answers, slopes = jax.jvp(lambda c: both(c, weights), (centres,), (jnp.ones(5),))
    np.testing.assert_allclose(answers, np.tile(centres[:, None] ** 2, (2, 1, 2)), atol=1e-4)
    np.testing.assert_allclose(slopes, np.tile(2 * centres[:, None], (2, 1, 2)), atol=1e-3)
    assert both(centres[:0], weights).shape == (2, 0, 2)


@pytest.mark.slow
def test_lanes_may_share_a_loss_through_a_collective():
    def solve(target):
        def loss(x):
            return jnp.sum((x - jax.lax.pmean(target, "lanes")) ** 2)

        return ng.minimize(loss, jnp.zeros(2), tol=1e-4).params

    np.testing.assert_allclose(jax.vmap(solve, axis_name="lanes")(jnp.arange(3.0)), 1, atol=1e-4)


@pytest.mark.slow
def test_a_lane_that_ends_early_keeps_its_window_while_the_others_go_on(x64):
    matrix = np.diag(np.linspace(0.5, 0.99, 30))

    def solve(steps):
        return ng.accelerate(lambda x: matrix @ x - 1, jnp.zeros(30), max_steps=steps).state

    first = jax.tree.map(lambda leaf: leaf[0], jax.vmap(solve)(jnp.array([5, 25])))
    chex.assert_trees_all_close(first, solve(5), rtol=1e-6, atol=1e-9)
