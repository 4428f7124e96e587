import jax
import numpy as np
import pytest
import tensorly as tl
from helpers import status
from tensorly.cp_tensor import cp_permute_factors
from tensorly.datasets import load_covid19_serology
from tensorly.decomposition import parafac

import jax_ngmres as ng
from jax_ngmres.cp import decompose

pytestmark = pytest.mark.slow


def built(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


@pytest.mark.parametrize("method", ["accelerated", "als"])
def test_a_mostly_hidden_tensor_never_blows_up_and_is_mostly_recovered(method, dtype):
    errors = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        tensor, seen = built(rng.random((3, 12, 3))), rng.random((12, 12, 12)) < 0.2
        fit = decompose(tensor, 3, mask=seen, method=method)
        errors.append(
            np.linalg.norm((fit.to_tensor() - tensor)[~seen]) / np.linalg.norm(tensor[~seen])
        )
        assert fit.num_steps <= 1000
    assert max(errors) < 1 and np.mean(np.array(errors) < 0.01) > 0.6


def test_with_far_too_few_entries_a_fit_stays_bounded_whatever_its_budget():
    rng = np.random.default_rng(0)
    tensor, seen = rng.normal(size=(12, 12, 12)), rng.random((12, 12, 12)) < 0.1
    for steps in (30, 60, 100, 200, 1000):
        fit = decompose(tensor, 3, mask=seen, max_steps=steps)
        assert np.linalg.norm(fit.to_tensor()) < 1.5 * np.linalg.norm(tensor)
    assert fit.success and np.linalg.norm(fit.to_tensor()) < 0.5 * np.linalg.norm(tensor)


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"method": ng.methods.Fused()}])
def test_a_ridge_fit_is_stationary_for_the_penalised_loss(options, x64):
    rng = np.random.default_rng(0)
    tensor = 50 * built(rng.random((3, 8, 2))) + rng.normal(size=(8, 8, 8))
    seen = rng.random(tensor.shape) < 0.6
    fit, scale = (
        decompose(tensor, 2, mask=seen, ridge=1e-2, **options),
        np.linalg.norm(tensor[seen]),
    )
    factors = [factor * np.cbrt(fit.weights / scale) for factor in fit.factors]
    for factor, grad in zip(
        factors, jax.grad(ng.cp.loss)(factors, tensor / scale, seen), strict=True
    ):
        grad += 1e-2 * factor
        np.testing.assert_allclose(np.where(factor == 0, np.minimum(grad, 0), grad), 0, atol=1e-8)
    residual = np.linalg.norm((fit.to_tensor() - tensor)[seen])
    assert fit.success and np.isclose(fit.error, residual / scale)


def test_no_non_negative_component_stays_dead(dtype):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        tensor = built(rng.random((3, 10, 5)) * (rng.random((3, 10, 5)) < 0.35))
        fit = decompose(tensor, 5, nonnegative=True)
        assert fit.error < 1e-3 or fit.weights.min() > 1e-3 * fit.weights.max(), seed
        assert min(factor.min() for factor in fit.factors) >= 0


def test_a_component_that_faces_away_from_the_missing_data_is_turned_to_them():
    def units(*rows):
        return [np.eye(3)[:, pair] for pair in rows]

    # One sweep goes from half of the tensor to all of it, and the half must not be returned.
    tensor, start = built(units([1, 0], [0, 1], [0, 2])), units([1, 2], [0, 2], [0, 2])
    assert decompose(tensor, 2, init=start, nonnegative=True).error < 1e-4


def test_few_components_die_from_random_starts(x64):
    dead = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        tensor = built(rng.random((3, 10, 5)) * (rng.random((3, 10, 5)) < 0.2))
        fit = decompose(tensor, 5, nonnegative=True, init="random")
        dead += fit.error > 1e-3 and fit.weights.min() < 1e-3 * fit.weights.max()
    assert dead <= 10  # about 3 are expected


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_start_with_paired_signs_or_a_zero_component(nonnegative):
    factors = np.random.default_rng(0).random((3, 8, 3))
    signed, lacking = factors * np.array([-1, -1, 1])[:, None, None], factors * [1, 1, 0]
    assert (
        decompose(built(factors), 3, init=list(signed), nonnegative=nonnegative, max_steps=0).error
        < 1e-5
    )
    assert decompose(built(factors), 3, init=list(lacking), nonnegative=nonnegative).error < 1e-4


def test_spare_components_of_an_exact_fit_are_no_failure(dtype):
    tensor = np.arange(126.0).reshape(7, 3, 6)
    for seed in range(40):  # where the spare components wander is up to rounding
        fit = decompose(tensor * (1 + seed / 64), 5)
        assert status(fit) == "CONVERGED" and fit.error < 1e-4


def test_a_degenerate_fit_ends_early_and_says_so(x64):
    tensor = load_covid19_serology().tensor
    fits = [decompose(tensor, 4, init="random", key=seed) for seed in range(12)]
    size = np.linalg.norm(tensor)
    degenerate = [fit for fit in fits if fit.weights[0] > 4 * size]
    assert degenerate and all(status(fit) == "DIVERGED" for fit in degenerate)
    assert np.median([fit.num_evals for fit in degenerate]) < 400
    assert "degenerate" in degenerate[0].message and "lower `rank`" in degenerate[0].message
    assert decompose(tensor, 4, init=degenerate[0], ridge=1e-3).weights[0] < 3 * size


def test_rounding_does_not_pass_a_degenerate_fit_off_as_a_success():
    tensors = np.random.default_rng(0).normal(size=(30, 5, 4, 3))  # many have no best fit
    fits = [decompose(tensor / np.linalg.norm(tensor), 3) for tensor in tensors]
    cancelling = [status(fit) for fit in fits if fit.weights[0] > 4.01]
    assert "DIVERGED" in cancelling and "CONVERGED" not in cancelling
    assert all(status(fit) == "CONVERGED" for fit in fits if fit.weights[0] < 1)


def test_a_fit_goes_to_tensorly_and_is_read_at_coordinates():
    tensor = built(np.random.default_rng(0).normal(size=(3, 6, 2)))
    fit = decompose(tensor, 2)
    theirs = fit.to_tensorly()
    refined = parafac(tensor, 2, init=theirs, n_iter_max=2)
    np.testing.assert_allclose(
        tl.cp_to_tensor(cp_permute_factors(theirs, refined)[0]), tensor, atol=1e-4
    )
    where = np.nonzero(tensor > 0)
    for coords in (where, np.transpose(where)):
        np.testing.assert_allclose(fit.at(coords), tensor[where], atol=1e-4)
    with pytest.raises(ValueError, match="out of range"):
        fit.at((0, 0, 6))
    assert np.isnan(jax.jit(fit.at)(np.array([[0, 0, 6], [0, 0, 5]]))).tolist() == [True, False]
