"""Budgets, resuming and the result."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy, every_method, rosenbrock, status

import jax_ngmres as ng
from jax_ngmres.methods import NCG, Classic, Fused

START = np.array([-1.2, 1.0, 0.7, -0.4], np.float32)
counted = Spy(lambda x: (rosenbrock(x), {"twice": 2 * x}))


@every_method
def test_budgets_are_kept_and_the_result_is_consistent(method):
    counted.take()
    for max_steps, max_evals in [(k, None) for k in (0, 1, 7)] + [(99, k) for k in range(1, 31)]:
        budget = {"max_steps": max_steps, "max_evals": max_evals}
        result = ng.minimize(counted, START, method=method, has_aux=True, **budget)
        assert result.num_evals == result.num_loss_evals == len(counted.take())
        if max_evals is None:
            assert (status(result), result.num_steps) == ("MAX_STEPS", max_steps)
        else:
            assert (status(result), result.num_evals) == ("MAX_EVALS", max_evals)
        value, grad = jax.value_and_grad(rosenbrock)(result.params)
        np.testing.assert_allclose(result.value, value, rtol=1e-5)
        np.testing.assert_allclose(result.grad, grad, rtol=1e-5, atol=1e-4)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.params)
        assert result.value <= rosenbrock(START) * (1 + 1e-6)


# `test_checkpoints` has the other methods.
@pytest.mark.parametrize("method", [Fused(), pytest.param(Classic(), marks=pytest.mark.slow)])
def test_resuming_equals_running_straight(method):
    options = {"method": method, "has_aux": True}
    straight = ng.minimize(counted, START, max_steps=11, **options)
    first = ng.minimize(counted, START, max_steps=5, **options)
    second = ng.minimize(counted, first.params, max_steps=6, state=first.state, **options)
    assert second.num_steps == 6
    assert first.num_evals + second.num_evals == straight.num_evals + 1
    chex.assert_trees_all_close(second.params, straight.params, rtol=1e-5)


@pytest.mark.slow
def test_resuming_with_new_data_solves_the_new_problem():
    def loss(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    first = ng.minimize(loss, START, args=(1.0,))
    second = ng.minimize(loss, first.params, args=(3.0,), state=first.state)
    assert second.success
    np.testing.assert_allclose(second.params, 3, rtol=1e-5)
    for changed in ({"method": Fused(5)}, {"method": NCG()}, {"params": jnp.ones(2)}):
        with pytest.raises(ValueError, match="`state`"):
            ng.minimize(loss, **{"params": START, **changed}, args=(3.0,), state=first.state)


def trials_by_step(loss, start, **settings):
    result = ng.minimize(loss, start, method=Fused(**settings), tol=0, max_steps=8, history=True)
    return np.diff(result.history.num_evals)[: int(result.num_steps)], result


@pytest.mark.slow
def test_c2_and_max_search_evals_say_when_a_step_of_fused_ends():
    def far(x):
        return jnp.sqrt(1 + (x - 3000) ** 2)

    # Its slope stays −1, so the trials go on for 1, 4, 16, ... until they pass the minimum.
    assert trials_by_step(far, 0.0)[0][0] >= 7
    trials, result = trials_by_step(far, 0.0, max_search_evals=3)
    assert trials.max() == 3
    np.testing.assert_allclose(result.history.step_length[1], 1 + 4 + 16)
    assert (
        trials_by_step(rosenbrock, START, c2=0.1)[0].sum()
        > trials_by_step(rosenbrock, START)[0].sum()
    )


def test_a_result_prints_what_happened_and_what_to_try():
    result = ng.minimize(counted, START, has_aux=True, max_steps=3)
    assert "MAX_STEPS" in repr(result)
    assert "state=result.state" in repr(result)
    assert f"{float(result.value):.7g}" in repr(result)
    assert len(repr(result).splitlines()) < 10
