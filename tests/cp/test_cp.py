import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tensorly as tl
from helpers import all_finite, eps, status
from perturbing import perturbed
from tensorly.decomposition import parafac
from tensorly.metrics import congruence_coefficient

import jax_ngmres as ng
from jax_ngmres.cp import decompose

SHAPE = (8, 7, 6)


def planted(shape=SHAPE, rank=2, seed=0, draw="normal"):
    rng = np.random.default_rng(seed)
    factors = [getattr(rng, draw)(size=(n, rank)) for n in shape]
    return tl.cp_to_tensor((None, factors)), factors


def noisy(seed=0):
    return planted(seed=seed)[0] + 0.1 * np.random.default_rng(9).normal(size=SHAPE)


def hidden(shape=SHAPE, share=0.3):
    return np.random.default_rng(1).random(shape) > share


@pytest.mark.parametrize("shape", [(6, 5, 4), (3, 4, 5, 3), (2, 3, 4, 3, 2)])
def test_the_sweep_and_the_loss_agree_with_tensorly(x64, shape):
    tensor, start = np.random.default_rng(1).normal(size=shape), planted(shape, 3)[1]
    theirs = parafac(tensor, 3, n_iter_max=1, init=tl.cp_tensor.CPTensor((np.ones(3), list(start))))
    ours = jax.jit(ng.cp.als_sweep)(start, tensor)
    np.testing.assert_allclose(tl.cp_to_tensor((None, ours)), tl.cp_to_tensor(theirs), atol=1e-9)
    expected = np.sum((tensor - tl.cp_to_tensor(theirs)) ** 2) / 2
    np.testing.assert_allclose(ng.cp.loss(ours, tensor), expected)


@pytest.mark.parametrize(("shape", "rank"), [((6, 5, 4), 2), ((30, 25, 20), 12)])
def test_a_masked_sweep_solves_each_rows_least_squares(x64, shape, rank):
    tensor, mask = np.random.default_rng(2).normal(size=shape), hidden(shape)
    start = planted(shape, rank)[1]
    expected = [factor.copy() for factor in start]
    for mode in range(3):
        design = tl.tenalg.khatri_rao(expected, skip_matrix=mode)
        for i, (row, seen) in enumerate(
            zip(tl.unfold(tensor, mode), tl.unfold(mask, mode), strict=True)
        ):
            expected[mode][i] = np.linalg.lstsq(design[seen], row[seen])[0]
    ours = jax.jit(ng.cp.als_sweep)(start, tensor, mask)
    np.testing.assert_allclose(
        tl.cp_to_tensor((None, ours)), tl.cp_to_tensor((None, expected)), atol=1e-8
    )


@pytest.mark.parametrize(
    ("shape", "init"), [(SHAPE, "svd"), ((5, 4, 6, 3), "random"), ((600, 3, 4), "svd")]
)
@pytest.mark.slow
def test_planted_factors_are_recovered_to_rounding_level(dtype, shape, init):
    tensor, factors = planted(shape)
    fit = decompose(tensor, 2, init=init)
    assert fit.success
    assert fit.error < (1e-6 if dtype == np.float32 else 1e-10)
    assert fit.weights.dtype == dtype
    assert fit.weights[0] >= fit.weights[1] > 0
    for found, true in zip(fit.factors, factors, strict=True):
        np.testing.assert_allclose(np.linalg.norm(found, axis=0), 1, rtol=1e-5)
        assert congruence_coefficient(np.asarray(found), true)[0] > 1 - 1e-5
    for rebuilt in (
        fit.to_tensor(),
        tl.cp_to_tensor(fit),
        tl.cp_to_tensor((fit.weights, fit.factors)),
    ):
        np.testing.assert_allclose(rebuilt, tensor, atol=1e-4)


@pytest.mark.slow
def test_an_exact_fit_reaches_eps_not_its_root(dtype):
    for seed in range(3):
        assert decompose(planted(seed=seed)[0], 2).error < 50 * eps(dtype)


@pytest.mark.slow
def test_every_method_finds_the_same_fit_and_acceleration_pays(x64):
    tensor, start = ng.problems.collinear_tensor(size=15)
    fits = [
        decompose(tensor, 3, init=start, method=method, history=True, max_steps=4000)
        for method in ("accelerated", "als", "ngmres", ng.methods.Fused())
    ]
    for fit in fits:
        assert fit.success
        np.testing.assert_allclose([fit.error, fit.history.value[-1]], fits[1].error, rtol=1e-8)
        assert np.diff(fit.history.value).max() < 1e-12
    assert fits[0].num_evals < fits[1].num_evals / 5


@pytest.mark.slow
def test_too_high_a_rank_and_the_zero_tensor(dtype):
    exact = planted((5, 4, 3), 1)[0]
    for tensor in (*(perturbed(exact, seed) for seed in range(20)), 0 * exact):
        fit = decompose(tensor, 4)
        assert fit.success
        assert all_finite(fit)
        # The spare components make each solve singular, so rounding is magnified. What holds
        # is the promise for a noisy step: 100 times the default tolerance.
        assert fit.error <= (1e-4 if dtype == np.float32 else 1e-8)
        np.testing.assert_allclose(fit.to_tensor(), tensor, atol=1e-4)


def test_orthogonal_components_of_equal_weight_are_no_trap():
    tensor = np.zeros(SHAPE)
    tensor[0, 1, 0] = tensor[1, 0, 1] = 1
    assert decompose(tensor, 2).error < 1e-5


@pytest.mark.slow
def test_hidden_entries_are_ignored_whatever_they_hold(dtype):
    tensor, mask = noisy(), hidden()
    fits = [decompose(np.where(mask, tensor, fill), 2, mask=mask) for fill in (0, 1e6, np.nan)]
    chex.assert_trees_all_equal(*fits)
    assert fits[0].success
    expected = np.linalg.norm((tensor - fits[0].to_tensor())[mask]) / np.linalg.norm(tensor[mask])
    np.testing.assert_allclose(fits[0].error, expected, rtol=1e-5)
    assert abs(fits[0].to_tensor() - planted()[0]).max() < 0.3
    chex.assert_trees_all_equal(decompose(np.ma.masked_array(tensor, ~mask), 2), fits[0])

    mask[3] = False
    assert all_finite(decompose(tensor, 2, mask=mask))


@pytest.mark.slow
def test_nan_without_a_mask():
    tensor = np.where(hidden(), planted()[0], np.nan)
    np.testing.assert_allclose(decompose(tensor, 2).to_tensor(), planted()[0], atol=1e-4)
    traced = jax.jit(lambda t: decompose(t, 2))(tensor)
    assert status(traced) == "NON_FINITE"
    assert "`mask`" in traced.message
    assert all_finite((traced.weights, traced.factors))


def test_counts_and_extreme_scales_give_the_same_relative_fit():
    counts = np.random.default_rng(0).poisson(2e4 * planted(draw="uniform")[0]).astype("uint16")
    reference = decompose(counts.astype("float32"), 2)
    for tensor, scale in ((counts, 1), (counts * 1e-24, 1e-24), (counts * 1e16, 1e16)):
        fit = decompose(tensor, 2)
        assert fit.success
        np.testing.assert_allclose(fit.error, reference.error, rtol=1e-4)
        np.testing.assert_allclose(np.float64(fit.weights) / scale, reference.weights, rtol=1e-2)


@pytest.mark.slow
def test_a_given_start_is_left_unchanged_and_its_weights_count():
    tensor, (model, factors) = noisy(), planted(seed=5)
    for init in (factors, tl.cp_normalize((None, factors))):
        before = [factor.copy() for factor in (init if init is factors else init.factors)]
        first, second = (decompose(tensor, 2, init=init) for _ in range(2))
        chex.assert_trees_all_equal(first, second)
        chex.assert_trees_all_equal(before, list(init if init is factors else init.factors))
    expected = tl.cp_to_tensor((None, ng.cp.als_sweep(factors, tensor)))
    np.testing.assert_allclose(
        decompose(tensor, 2, init=init, max_steps=0).to_tensor(), expected, atol=1e-3
    )
    assert decompose(model, 2, init=init, max_steps=0).error < 1e-5
    assert decompose(tensor, 2, init=first).num_steps < 40


@pytest.mark.parametrize("mask", [None, hidden()], ids=["whole", "masked"])
@pytest.mark.slow
def test_an_exact_complex_tensor(mask):
    factors = [a + 1j * b for a, b in zip(planted()[1], planted(seed=1)[1], strict=True)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors)
    fit = decompose(tensor, 2, mask=mask)
    assert fit.success
    np.testing.assert_allclose(fit.to_tensor(), tensor, atol=1e-4)


@pytest.mark.parametrize("mask", [None, hidden()], ids=["whole", "masked"])
@pytest.mark.slow
def test_non_negative_factors_meet_the_optimality_conditions(x64, mask):
    tensor = tl.cp_to_tensor((None, [np.maximum(f, 0) for f in planted()[1]]))
    tensor += 0.05 * np.random.default_rng(0).normal(size=SHAPE)
    fit = decompose(tensor, 2, nonnegative=True, mask=mask, ridge=0)
    assert fit.success
    factors = [fit.factors[0] * fit.weights, *fit.factors[1:]]
    for factor, grad in zip(factors, jax.grad(ng.cp.loss)(factors, tensor, mask), strict=True):
        assert factor.min() == 0
        np.testing.assert_allclose(np.minimum(factor, grad), 0, atol=1e-6)


@pytest.mark.slow
def test_several_starts_keep_the_best():
    tensor = np.zeros(SHAPE)
    tensor[0, 0, 0], tensor[1, 1, 1] = 1, 3
    trap = [np.eye(n, 1) for n in SHAPE]
    np.testing.assert_allclose(decompose(tensor, 1, init=trap).weights, 1, rtol=1e-5)
    np.testing.assert_allclose(decompose(tensor, 1, init=trap, num_starts=4).weights, 3, rtol=1e-5)


@pytest.mark.parametrize(
    ("shape", "masked"), [((400, 400, 2), False), ((2, 400, 400), True), ((20_000, 4, 4), False)]
)
@pytest.mark.slow
def test_memory_is_a_small_multiple_of_the_tensor(shape, masked):
    tensor = jax.ShapeDtypeStruct(shape, "float32")
    mask = jax.ShapeDtypeStruct(shape, bool) if masked else None
    rank = 5 if 400 in shape else 1
    compiled = jax.jit(lambda t, m: decompose(t, rank, mask=m)).lower(tensor, mask).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < (6 + masked) * 4 * np.prod(shape)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tensor": np.ones((3, 3))}, "`tensor`.*3 or more"),
        ({"rank": 0}, "`rank`"),
        ({"init": "hosvd"}, "`init`.*'svd'"),
        ({"init": planted(rank=3)[1]}, r"`init`.*\(8, 2\)"),
        ({"mask": np.ones((8, 7))}, "`mask`.*shape"),
        ({"mask": np.full(SHAPE, 0.5)}, "`mask`.*observed"),
        ({"method": "lbfgs"}, "`method`"),
        ({"method": "ngmres", "nonnegative": True}, "`nonnegative`"),
        ({"key": "seed"}, "`key`"),
        ({"num_starts": 0}, "`num_starts`"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        decompose(**{"tensor": jnp.ones(SHAPE), "rank": 2, **changes})
