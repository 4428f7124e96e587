"""Predictions of hidden entries, against TensorLy's."""

import numpy as np
import pytest
import tensorly as tl
from scipy.sparse import coo_array
from tensorly.datasets import load_covid19_serology
from tensorly.decomposition import parafac

from jax_ngmres.cp import decompose

pytestmark = pytest.mark.slow


def error(model, truth, seen):
    return np.linalg.norm((model - truth)[~seen]) / np.linalg.norm(truth[~seen])


def tensorlys(data, seen):
    return tl.cp_to_tensor(parafac(data * seen, 3, mask=seen))


@pytest.mark.parametrize("hidden", [0.5, 0.8, 0.9])
def test_serology_with_entries_hidden_at_random(hidden, dtype):
    tensor = np.asarray(load_covid19_serology().tensor, float)
    seen = np.random.default_rng(0).random(tensor.shape) > hidden
    fit = decompose(tensor, 3, mask=seen)
    assert fit.success
    assert error(fit.to_tensor(), tensor, seen) < error(tensorlys(tensor, seen), tensor, seen)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_spectra_with_a_triangle_hidden(nonnegative, x64):
    emission, excitation = np.linspace(0, 1, 40)[:, None], np.linspace(0, 1, 20)[:, None]
    bumps = [
        np.exp(-(((axis - centres) / 0.1) ** 2) / 2)
        for axis, centres in ((emission, [0.3, 0.45, 0.65]), (excitation, [0.15, 0.3, 0.5]))
    ]
    seen, ratios = np.broadcast_to(emission > excitation.T, (8, 40, 20)), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = np.einsum("ir,jr,kr->ijk", rng.random((8, 3)), *bumps)
        data = truth + 0.01 * rng.normal(size=truth.shape)
        fit = decompose(data, 3, mask=seen, nonnegative=nonnegative)
        assert fit.success
        theirs = error(tensorlys(data, seen), truth, seen)
        ratios.append(error(fit.to_tensor(), truth, seen) / theirs)
        ridged = decompose(data, 3, mask=seen, nonnegative=nonnegative, ridge=1e-3)
        assert error(ridged.to_tensor(), truth, seen) < theirs / 2  # as the guide advises
    assert np.median(ratios) < 1.5


def test_an_exact_sparse_tensor_of_blocks_is_a_success(dtype):
    rng = np.random.default_rng(0)
    blocks = np.einsum("bi,bj,bk->bijk", *rng.uniform(0.5, 1.5, (3, 5, 60)))
    block, *within = np.indices(blocks.shape).reshape(4, -1)
    tensor = coo_array((blocks.ravel(), [60 * block + i for i in within]), shape=(300,) * 3)
    fits = [decompose(tensor, 5, init="random", key=key, max_steps=150) for key in range(4)]
    exact = [fit for fit in fits if fit.error < 0.01]
    assert exact and all(fit.success for fit in exact)


def test_a_weak_component_of_an_exact_tensor_is_not_crushed(x64):
    found = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        factors = rng.normal(size=(3, 15, 2))
        factors /= np.linalg.norm(factors, axis=1, keepdims=True)
        tensor = np.einsum("r,ir,jr,kr->ijk", [1, 1e-3], *factors)
        fit = decompose(tensor, 2, mask=rng.random(tensor.shape) > 0.6)
        assert fit.success and fit.weights[1] > 1e-4
        found.append(np.allclose(fit.weights, [1, 1e-3], rtol=1e-4))
    assert sum(found) >= 18  # about one draw in 30 ends in another local minimum
