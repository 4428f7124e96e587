import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, rosenbrock, status

import jax_ngmres as ng

_rng = np.random.default_rng(0)
MATRIX, START = _rng.random((30, 20), "float32"), [*_rng.random((2, 30, 6), "float32")]
START[1] = START[1][:20].T


def misfit(factors):
    return jnp.sum((factors[0] @ factors[1] - MATRIX) ** 2)


def multiplicative_step(factors):
    w, h = factors
    h = h * (w.T @ MATRIX) / (w.T @ w @ h)
    return [w * (MATRIX @ h.T) / (w @ h @ h.T), h]


SOLVERS = {
    "minimize": lambda **options: ng.minimize(misfit, START, **options),
    "accelerate": lambda **options: ng.accelerate(
        multiplicative_step, START, loss=misfit, **options
    ),
    "cp": lambda **options: ng.cp.decompose(MATRIX.reshape(30, 4, 5), 6, **options),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_it_stops_when_five_steps_have_gained_less(name):
    def solve(loss_tol):
        return SOLVERS[name](loss_tol=loss_tol, tol=0, history=True, max_steps=200)

    result = solve(1e-3)
    losses = np.float64(result.history.value[: result.num_steps + 1]) ** (1 + (name == "cp"))
    assert result.success
    assert "`loss_tol`" in result.message
    assert losses[-6] - losses[-1] < 1.001e-3 * losses[-1]
    # It is not late: ten steps earlier, the loss was still clearly higher.
    assert losses[-11] - losses[-1] > 1e-3 * losses[-1]
    with compilations() as seen:
        never = solve(0.0)
    assert not seen
    assert not never.success
    assert never.num_steps > result.num_steps
    assert "loss_tol" not in never.message


@pytest.mark.slow
def test_each_lane_says_why_it_stopped_and_a_level_loss_has_no_derivative():
    def solve(c, loss_tol):
        result = ng.minimize(
            lambda x: 1e3 + rosenbrock(x - c), jnp.zeros(2), tol=1e-2, loss_tol=loss_tol
        )
        return result.params[0], result

    lanes = jax.vmap(jax.grad(solve, has_aux=True), (None, 0))
    slopes, results = jax.jit(lanes)(0.0, jnp.array([0.1, 0]))
    assert results.success.all()
    assert ["`loss_tol`" in message for message in results.message] == [True, False]
    np.testing.assert_allclose(slopes, [np.nan, 1], rtol=1e-2)


def test_a_loss_that_rises_has_not_levelled_off():
    result = ng.accelerate(lambda x: 1.1 * x, 1.0, loss=jnp.abs, loss_tol=1e-3, max_steps=30)
    assert status(result) == "MAX_STEPS"


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"`loss_tol`.*0 or more"):
        ng.minimize(misfit, START, loss_tol=-1)
    with pytest.raises(ValueError, match=r"`loss_tol`.*Pass `loss`"):
        ng.accelerate(jnp.cos, 1.0, loss_tol=1e-3)
