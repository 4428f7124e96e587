"""Plain steps between recombinations: how many are taken, and what they leave as it was."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy, eps, status
from scipy.linalg import block_diag

import jax_ngmres as ng

slow = pytest.mark.slow
SIZE = 600
LOAD = np.random.default_rng(0).random(SIZE)


def relax(u, length=0.45):
    """Towards a sagging string on a soft bed. It explodes alone once `length` is over a half."""
    p = jnp.pad(u, 1)
    return u + length * (p[2:] + p[:-2] - 2.001 * u + LOAD / 1000)


def energy(u, length=0.45):
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 + u @ (u / 2 - LOAD) / 1000


def string():
    matrix = 2.001 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
    return np.linalg.solve(matrix, LOAD / 1000)


def ring(x):
    """Its spectrum is a circle, on which no polynomial beats the plain steps."""
    return 0.99 * jnp.roll(x, 1) + (LOAD - LOAD.mean())


def plain_calls(step, x, tol):
    def advance(carry):
        return (new := step(carry[0])), abs(new - carry[0]).max(), carry[2] + 1

    return jax.lax.while_loop(lambda carry: carry[1] > tol, advance, (x, jnp.inf, 0))[2]


def test_a_slow_cheap_step_is_recombined_seldom_and_still_gains():
    result = ng.accelerate(relax, jnp.zeros(SIZE), tol=3e-7)
    assert result.success and 30 * result.num_steps < result.num_evals
    assert result.num_evals < plain_calls(relax, jnp.zeros(SIZE), 3e-7) / 3
    np.testing.assert_allclose(result.params, string(), atol=1e-3)  # it contracts by 1 - 1/2200


@slow
def test_where_recombining_cannot_pay_the_solve_is_the_plain_loop(x64):
    result = ng.accelerate(ring, jnp.zeros(SIZE), tol=1e-9)
    assert result.success and result.num_steps <= 4
    assert result.num_evals < 1.1 * plain_calls(ring, jnp.zeros(SIZE), 1e-9)
    assert abs(ring(result.params) - result.params).max() <= 1e-9


@slow
def test_a_stride_grows_while_recombining_does_not_pay(x64):
    def slower(x):
        return 0.9995 * jnp.roll(x, 1) + (LOAD - LOAD.mean())

    result = ng.accelerate(slower, jnp.zeros(SIZE), tol=1e-9, history=True)
    strides = np.diff(result.history.num_evals[: result.num_steps + 1])
    assert result.success and strides.max() > 10 * strides[0]


@slow
@pytest.mark.parametrize("length", [1.0, 4.0, 1000.0])
def test_a_step_that_explodes_alone_keeps_its_count(length, x64):
    default, single = (
        ng.accelerate(relax, jnp.zeros(SIZE), args=(length,), tol=1e-9, stride=stride)
        for stride in (None, 1)
    )
    assert default.success and default.num_evals <= 1.1 * single.num_evals


@slow
@pytest.mark.parametrize("size", [2, 6])
def test_a_spiral_that_widens_slowly_is_caught(size, x64):
    """No single call shows it, since a skewed spiral comes nearer on a part of each turn."""
    rng = np.random.default_rng(size)

    def spiral():
        turn = 10 ** rng.uniform(-2, 0)
        along = rng.uniform(np.sqrt(1 - turn**2), 1)
        return np.array([[along, -turn], [turn, along]])

    def skewed():
        left, right = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
        basis = left * 10 ** rng.uniform(0, 1, size) @ right
        return basis @ block_diag(*(spiral() for _ in range(size // 2))) @ np.linalg.inv(basis)

    @jax.jit
    def solve(matrix, answer):
        return ng.accelerate(lambda x: answer + matrix @ (x - answer), jnp.zeros(size), tol=1e-8)

    for answer in rng.normal(size=(100, size)):
        result = solve(skewed(), answer)
        assert result.success
        np.testing.assert_allclose(result.params, answer, atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("step", "answer"),
    [(lambda x: 1 - x, 0.5), (lambda x: 3.3 * x * (1 - x), 1 - 1 / 3.3)],
    ids=["flip", "logistic"],
)
def test_a_cycle_is_not_taken_for_a_fixed_point(step, answer, dtype):
    for stride in (None, 2):
        result = ng.accelerate(step, 0.4, stride=stride)
        assert result.success and result.num_evals < 20
        np.testing.assert_allclose(result.params, answer, rtol=max(1e-9, 20 * eps(dtype)))


@slow
def test_costly_steps_numpy_steps_and_small_budgets_take_one_call_a_step():
    rates = np.float32([0.9, 0.99, 0.999])

    def cheap(x):
        return rates * x + (1 - rates)

    def costly(x):
        return cheap(x) + 0 * jnp.tanh(x * np.ones((10**5, 1), "float32")).sum()

    for step, options in (
        (costly, {}),
        (cheap, {"numpy": True}),
        (cheap, {"max_steps": 99}),
        (cheap, {"max_evals": 1000}),
    ):
        result = ng.accelerate(step, jnp.zeros(3), **options)
        assert result.success and result.num_evals < 60
    assert ng.accelerate(cheap, jnp.zeros(3)).num_evals > 100


@slow
@pytest.mark.parametrize("numpy", [False, True])
def test_a_fixed_stride_and_its_counts(numpy, x64):
    step, loss = Spy(relax), Spy(energy)
    options = {"loss": loss, "stride": 8, "history": True, "numpy": numpy}
    for budget in (1, 2, 21, None):
        result = ng.accelerate(step, np.zeros(SIZE), max_steps=6, max_evals=budget, **options)
        assert result.num_evals == len(step.take()) == (budget or 49)
        assert result.num_loss_evals == len(loss.take())
    assert (status(result), result.history.num_evals.tolist()) == ("MAX_STEPS", [*range(1, 50, 8)])


@slow
@pytest.mark.parametrize("step", [relax, lambda x: x / 2 + LOAD], ids=["long", "one stride"])
def test_watching_changes_nothing(step, x64):
    seen, start = [], jnp.zeros(SIZE)
    bare, recorded = ng.accelerate(step, start), ng.accelerate(step, start, history=True)
    watched = ng.accelerate(step, start, callback=lambda now: seen.append(int(now.num_evals)))
    for result in (recorded, watched):
        assert (result.num_steps, result.num_evals) == (bare.num_steps, bare.num_evals)
        np.testing.assert_allclose(result.params, bare.params, rtol=1e-12)
    assert bare.success and seen == recorded.history.num_evals[1 : bare.num_steps + 1].tolist()


@slow
def test_a_solve_with_strides_resumes_as_if_there_had_been_no_stop(x64):
    def stopped(steps, params, state=None):
        return ng.accelerate(relax, params, state=state, callback=lambda p: p.num_steps == steps)

    straight, first = stopped(6, jnp.zeros(SIZE)), stopped(3, jnp.zeros(SIZE))
    rest = stopped(3, first.params, first.state)
    assert first.num_evals + rest.num_evals - 1 == straight.num_evals > 100
    chex.assert_trees_all_close(rest.params, straight.params, rtol=1e-9)


@slow
def test_the_loss_never_rises_and_is_seldom_evaluated(dtype):
    result = ng.accelerate(relax, jnp.zeros(SIZE), loss=energy, history=True)
    assert result.success and 10 * result.num_loss_evals < result.num_evals
    assert np.diff(result.history.value).max() <= 8 * eps(dtype) * abs(result.value)
    np.testing.assert_allclose(result.value, energy(result.params), rtol=100 * eps(dtype))


@slow
def test_lanes_that_rest_at_once_explode_or_are_slow_and_their_derivatives(x64):
    def solve(rate):
        result = ng.accelerate(lambda x: rate * x + LOAD, jnp.zeros(SIZE))
        return result.params.sum(), result.success

    rates = np.array([0.0, 0.5, 0.9999, -0.9999, -3.0])
    (totals, success), slopes = jax.vmap(jax.value_and_grad(solve, has_aux=True))(rates)
    assert success.all()
    np.testing.assert_allclose(totals, LOAD.sum() / (1 - rates), rtol=1e-5)
    np.testing.assert_allclose(slopes, LOAD.sum() / (1 - rates) ** 2, rtol=1e-5)
