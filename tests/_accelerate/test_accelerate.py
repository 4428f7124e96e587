import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy, all_finite, compilations, status
from iterations import (
    DEATH_NOTICES,
    gaussian_loss,
    gaussian_start,
    gaussian_step,
    jacobi_step,
    nmf_loss,
    nmf_problem,
    nmf_step,
    overlapping_gaussians,
    plain,
    poisson_mixture,
)
from perturbing import perturbed
from scipy.stats import poisson

import jax_ngmres as ng

HASSELBLAD_START = np.array([0.44629445, 5.34339807, 0.87135130])
HASSELBLAD_ANSWER = np.array([0.6401146, 2.6634044, 1.2560951])
em_step, em_loss = poisson_mixture(DEATH_NOTICES)


def test_hasselblads_em_in_at_most_25_calls(x64):
    step, loss = Spy(em_step), Spy(em_loss)
    result = ng.accelerate(step, HASSELBLAD_START, loss=loss, tol=1e-8, history=True)
    steps = step.take()
    assert result.success
    assert result.num_evals == len(steps) <= 25
    assert result.num_loss_evals == len(loss.take())
    np.testing.assert_allclose(result.params, HASSELBLAD_ANSWER, atol=1e-5)
    assert abs(em_step(result.params) - result.params).max() <= 1e-8
    assert min(abs(result.params - output).max() for _, output in steps) < 1e-14
    assert np.diff(result.history.value).max() <= 1e-11
    assert plain(em_step, HASSELBLAD_START, tol=1e-8)[1] > 2500


@pytest.mark.parametrize("loss", [em_loss, None], ids=["loss", "no loss"])
@pytest.mark.parametrize("stride", [None, 1])
@pytest.mark.slow
def test_default_options_and_resuming(dtype, stride, loss):
    starts = [perturbed(HASSELBLAD_START, i) for i in range(15)]
    results = [ng.accelerate(em_step, start, loss=loss, stride=stride) for start in starts]
    # In float32 the last digit takes luck: one run in 50 needs 200 calls, and the median 40.
    assert np.median([r.num_evals if stride else r.num_steps for r in results]) < 100
    for result in results:
        assert result.success
        assert result.params.dtype == dtype
        # EM contracts by 1 - 1/230, which magnifies the tolerance. The answer has 7 decimals.
        atol = 1e-6 if dtype == np.float64 else 1e-2
        np.testing.assert_allclose(result.params, HASSELBLAD_ANSWER, atol=atol)

    straight, first = (
        ng.accelerate(em_step, HASSELBLAD_START, loss=loss, max_steps=k) for k in (9, 4)
    )
    second = ng.accelerate(em_step, first.params, loss=loss, max_steps=5, state=first.state)
    chex.assert_trees_all_close(second.params, straight.params, rtol=1e-5)


@pytest.mark.parametrize("loss", [gaussian_loss, None], ids=["loss", "no loss"])
@pytest.mark.slow
def test_gaussian_mixture_em_in_a_third_of_the_calls(x64, loss):
    for seed in range(2):
        args = (overlapping_gaussians(seed),)
        expected, calls = plain(gaussian_step, gaussian_start(), args, tol=1e-8)
        result = ng.accelerate(gaussian_step, gaussian_start(), loss=loss, args=args, tol=1e-8)
        assert result.success
        assert calls > 300
        assert result.num_evals <= calls / 3
        chex.assert_trees_all_close(result.params, expected, atol=1e-4)


@pytest.mark.parametrize("loss", [nmf_loss, None], ids=["loss", "no loss"])
@pytest.mark.slow
def test_nmf_in_a_third_of_the_calls_and_still_non_negative(x64, loss):
    for seed in range(4):
        start, matrix = nmf_problem(seed)
        expected, calls = plain(nmf_step, start, (matrix,), max_calls=1500)
        result = ng.accelerate(nmf_step, start, loss=loss, args=(matrix,), max_evals=calls // 3)
        assert nmf_loss(result.params, matrix) <= nmf_loss(expected, matrix)
        assert min(factor.min() for factor in result.params) >= 0


def test_a_linear_iteration_without_a_loss(dtype):
    i = np.arange(1, 41)
    result = ng.accelerate(jacobi_step, jnp.zeros(40), tol=1e-4, stride=1)
    assert result.success
    assert result.num_loss_evals == 0
    assert result.num_evals <= plain(jacobi_step, jnp.zeros(40), tol=1e-4)[1] / 3
    np.testing.assert_allclose(result.params, i * (41 - i) / 2, rtol=1e-3)


@pytest.mark.slow
def test_a_conserved_sum_stays_conserved(x64):
    chain = np.diag(np.full(29, 0.3), 1) + np.diag(np.full(29, 0.2), -1)
    chain += np.diag(1 - chain.sum(0))
    result = ng.accelerate(lambda p: chain @ p, jnp.full(30, 1 / 30))
    expected = (2 / 3) ** np.arange(30)
    assert result.success
    np.testing.assert_allclose(result.params, expected / expected.sum(), atol=1e-8)


def affine(x, slope, shift):
    return slope * x + shift


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.exact
def test_degenerate_maps(dtype, tol):
    def solve(slope, shift, start=(0.0, 0.3)):
        result = ng.accelerate(affine, np.array(start), args=(slope, shift), tol=tol)
        assert all_finite(result.params)
        return result

    for slope, shift, answer in ((1.0, 0.0, [0, 0.3]), (0.0, 2.0, [2, 2])):
        result = solve(slope, shift)
        assert (status(result), result.num_evals) == ("CONVERGED", 2)
        assert "fixed point" in result.message
        np.testing.assert_allclose(result.params, answer)
    for shift in (1.0, 0.1, -1e-3, 1e5):
        assert not solve(1.0, shift).success
    assert not solve(1.0, 1.0, start=(1e5, 2e5)).success
    assert status(solve(np.nan, 0.0)) == "NON_FINITE"
    with compilations() as seen:
        np.testing.assert_allclose(solve(0.5, 1.0).params, 2, rtol=1e-5)
    assert not seen


@pytest.mark.slow
def test_a_drift_downhill_is_no_success(dtype):
    assert not ng.accelerate(lambda x: x + 1, jnp.zeros(2), loss=lambda x: -x.sum()).success


@pytest.mark.parametrize("with_loss", [True, False])
@pytest.mark.slow
def test_gradient_steps_do_not_climb_to_the_maximum(dtype, with_loss):
    def loss(x):
        return x**4 / 4 - x**2 / 2

    options = {"loss": loss if with_loss else None, "history": True}
    result = ng.accelerate(lambda x: x - 0.1 * jax.grad(loss)(x), 0.1, **options)
    assert result.success
    np.testing.assert_allclose(abs(result.params), 1, rtol=1e-4)
    if with_loss:
        assert np.diff(result.history.value).max() <= 4 * np.finfo(dtype).eps


@pytest.mark.slow
def test_em_gives_valid_parameters_at_every_budget(dtype):
    rng = np.random.default_rng(0)
    thin = rng.multivariate_normal([1, 1], [[1, 0.99], [0.99, 1]], 20)
    args = (np.vstack([rng.normal(size=(980, 2)), thin]),)
    values = []
    for budget in range(1, 80):
        result = ng.accelerate(
            gaussian_step, gaussian_start(), loss=gaussian_loss, args=args, max_evals=budget
        )
        assert result.num_evals <= budget
        assert np.all(result.params["weights"] > 0)
        np.testing.assert_allclose(np.sum(result.params["weights"]), 1, rtol=1e-5)
        assert np.all(np.linalg.eigvalsh(np.asarray(result.params["covs"])) > 0)
        values.append(float(result.value))
    np.testing.assert_allclose(values[-1], gaussian_loss(result.params, *args), rtol=1e-5)
    assert np.diff(values).max() <= 30 * np.finfo(dtype).eps


@pytest.mark.slow
def test_em_that_is_fast_already_is_not_slowed(x64):
    counts = np.arange(60)
    step, loss = poisson_mixture(400 * poisson.pmf(counts, 2) + 600 * poisson.pmf(counts, 30))
    start = jnp.array([0.5, 5.0, 20.0])
    result = ng.accelerate(step, start, loss=loss, tol=1e-8)
    assert result.success
    assert result.num_evals <= plain(step, start, tol=1e-8)[1] + 3


@pytest.mark.slow
def test_a_projection_that_pins_all_but_one_coordinate(dtype):
    target = np.array([-1, -2, 0.5, 3, 4])
    result = ng.accelerate(lambda x: jnp.clip(x - 0.01 * (x - target), 0, 1), jnp.full(5, 0.2))
    assert result.success
    assert all_finite(result.state)
    np.testing.assert_allclose(result.params, np.clip(target, 0, 1), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("stride", [None, 1])
def test_integer_leaves_are_carried_along(stride):
    def step(p):
        return {"x": jnp.cos(p["x"]), "count": p["count"] + 1}

    result = ng.accelerate(step, {"x": 0.0, "count": jnp.int32(0)}, stride=stride)
    np.testing.assert_allclose(result.params["x"], 0.7390851, rtol=1e-5)
    assert result.params["count"] == (result.num_steps + 1 if stride else result.num_evals - 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda p: {"w": p["w"][:, None]}}, r"params\['w'\].*\(3,\) to \(3, 1\)"),
        ({"step": lambda p: {"v": p["w"]}}, r"same pytree.*params\['w'\].*params\['v'\]"),
        ({"step": lambda p: {"w": np.cos(p["w"])}}, "`step`.*jax.numpy"),
        ({"step": lambda p: {"w": 1j * p["w"]}}, "complex"),
        ({"loss": lambda p: p["w"]}, "`loss`.*scalar"),
        ({"window": 0}, "`window`"),
        ({"stride": 0}, "`stride`.*at least 1"),
        ({"stride": 2.5}, "`stride`.*integer"),
        ({"window": 10**6}, "`window`.*at most 1000"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ng.accelerate(**{"step": lambda p: p, "params": {"w": jnp.ones(3)}, **changes})
