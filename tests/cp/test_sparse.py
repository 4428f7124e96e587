import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import eps, status
from jax.experimental.sparse import BCOO

import jax_ngmres as ng
from jax_ngmres.cp import decompose

SHAPE = (20, 15, 10)


def as_pydata(coords, values, shape):
    import sparse

    return sparse.COO(coords.T, values, shape)


def as_pyttb(coords, values, shape):
    import pyttb

    return pyttb.sptensor(coords, values[:, None], shape)


def as_scipy(coords, values, shape):
    return scipy.sparse.coo_array((values, tuple(coords.T)), shape)


def as_bcoo(coords, values, shape):
    return BCOO((values, coords), shape=shape)


KINDS = {"scipy": as_scipy, "bcoo": as_bcoo, "pydata": as_pydata, "pyttb": as_pyttb}


def entries(count=4000, shape=SHAPE):
    """Counts from three clusters, with many duplicates; also as a dense tensor."""
    rng = np.random.default_rng(0)
    cluster = rng.integers(0, 3, count)
    coords = np.stack([(cluster * n // 3 + rng.poisson(2, count)) % n for n in shape], axis=1)
    values, dense = rng.integers(1, 4, count), np.zeros(shape)
    np.add.at(dense, tuple(coords.T), values)
    return coords, values, dense


def start(shape=SHAPE, rank=3):
    return [np.random.default_rng(n).random((n, rank)) for n in shape]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_each_kind_gives_the_dense_fit(kind):
    coords, values, dense = entries()
    ours, expected = (decompose(t, 3, init=start()) for t in (kind(coords, values, SHAPE), dense))
    assert ours.success and np.isclose(ours.error, expected.error, rtol=1e-4)
    np.testing.assert_allclose(ours.to_tensor(), expected.to_tensor(), atol=1e-3 * dense.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonnegative": True},
        {"num_starts": 2, "init": "random"},
        {"method": ng.methods.Fused()},
    ],
    ids=["default", "nonnegative", "starts", "gradient"],
)
@pytest.mark.parametrize("stored", [False, True], ids=["zeros", "stored"])
def test_the_options_are_those_of_a_dense_fit(options, stored, x64):
    coords, values, dense = entries()
    if stored:
        dense = np.einsum("ir,jr,kr->ijk", *start()) + 1e-3 * np.sin(dense)
        coords = np.argwhere(np.random.default_rng(0).random(SHAPE) < 0.4)
        values = dense[tuple(coords.T)]
    tensor = as_scipy(coords, values, SHAPE)
    ours = decompose(tensor, 3, mask="stored" if stored else None, **options)
    expected = decompose(dense, 3, mask=tensor.toarray() != 0 if stored else None, **options)
    assert ours.success and np.isclose(ours.error, expected.error, rtol=1e-7)
    np.testing.assert_allclose(ours.to_tensor(), expected.to_tensor(), atol=1e-5 * dense.max())


@pytest.mark.slow
def test_sweeps_and_their_error_agree_with_pyttb(x64):
    import pyttb

    shape = (60, 50, 40, 5)
    dense = entries(10**5, shape)[2]  # enough entries for several chunks
    tensor = as_pyttb(np.argwhere(dense), dense[dense != 0], shape)
    first = pyttb.ktensor(start(shape, 8))
    model, _, report = pyttb.cp_als(tensor, 8, init=first, maxiters=5, stoptol=0, printitn=0)
    fit = decompose(tensor, 8, init=start(shape, 8), method="als", max_evals=5)
    np.testing.assert_allclose(fit.error, 1 - report["fit"], rtol=1e-7)
    np.testing.assert_allclose(fit.to_tensor(), model.full().data, atol=1e-6)


@pytest.mark.slow
def test_an_exact_sparse_tensor_is_fitted_exactly(dtype):
    factors = [f * (f > 0.6) for f in start()]
    dense = np.einsum("ir,jr,kr->ijk", *factors) * (1 + 1j)
    for rank in (3, 4):
        fit = decompose(BCOO.fromdense(dense, nse=1000), rank)  # padded, as BCOO does
        assert status(fit) == "CONVERGED" and fit.error < 4 * eps(dtype) ** 0.5
        np.testing.assert_allclose(
            fit.to_tensor(), dense, atol=1e-3 if rank == 4 else 100 * eps(dtype) ** 0.6
        )


@pytest.mark.slow
def test_stored_zeros_count_and_stored_nan_does_not(x64):
    coords = np.array([[0, 0, 0], [1, 1, 1], [1, 1, 1], [0, 1, 0], [1, 0, 1]])
    tensor = as_bcoo(coords, np.array([0, 2, 3, np.nan, 1]), (2, 2, 2))

    def loss(tensor):
        return ng.cp.loss([jnp.ones((2, 1))] * 3, tensor, "stored")

    assert loss(tensor) == jax.jit(loss)(tensor) == (1**2 + 4**2) / 2


@pytest.mark.slow
def test_under_jit_duplicates_add_up_and_a_stray_entry_is_no_success():
    coords, values, dense = entries()
    solve = jax.jit(lambda tensor: decompose(tensor, 3, init=start()))
    expected = decompose(dense, 3, init=start()).error
    np.testing.assert_allclose(solve(as_bcoo(coords, values, SHAPE)).error, expected, rtol=1e-4)
    coords[5, 0] = -99  # one past the end would be padding
    assert status(solve(as_bcoo(coords, values, SHAPE))) == "NON_FINITE"


@pytest.mark.slow
@pytest.mark.parametrize("mask", [None, "stored"])
def test_nothing_of_the_full_size_is_formed(mask):
    count, shape = 10**6, (10**4,) * 5

    def solve(coords, values):
        return decompose(BCOO((values, coords), shape=shape, unique_indices=True), 5, mask=mask)

    arrays = jax.ShapeDtypeStruct((count, 5), "int32"), jax.ShapeDtypeStruct((count,), "float32")
    memory = jax.jit(solve).lower(*arrays).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 6 * count * 5 * 4
    coords = np.random.default_rng(0).integers(0, 10**4, (500, 5))
    fit = decompose(as_bcoo(coords, np.ones(500), shape), 2, mask=mask, max_steps=3)
    assert np.isfinite([fit.error, *fit.at(coords)]).all()


@pytest.mark.parametrize(
    ("coords", "value", "mask", "message"),
    [
        ([-1, 0, 0], 1.0, "stored", "out of range"),
        ([0, 0, 0], np.nan, None, 'mask="stored"'),
        ([0, 0, 0], 1.0, np.ones(SHAPE), 'None or "stored"'),
    ],
)
def test_bad_entries_are_refused(coords, value, mask, message):
    with pytest.raises(ValueError, match=message):
        decompose(as_bcoo(np.array([coords]), np.array([value]), SHAPE), 1, mask=mask)
    with pytest.raises(ValueError, match="dense `tensor`"):
        decompose(np.ones(SHAPE), 1, mask="stored")


@pytest.mark.slow
def test_completion_from_one_entry_in_a_thousand(dtype):
    rng, shape = np.random.default_rng(0), (400, 400, 400)
    factors, coords = rng.random((3, 400, 3)), rng.integers(0, 400, (65_000, 3))
    coords = rng.permutation(np.unique(coords, axis=0))
    values = np.prod([f[c] for f, c in zip(factors, coords.T, strict=True)], axis=0).sum(1)
    fit = decompose(as_scipy(coords[1000:], values[1000:], shape), 3, mask="stored")
    assert fit.success
    np.testing.assert_allclose(fit.at(coords[:1000]), values[:1000], atol=1e-3)


def test_bcoos_padding_counts_for_nothing_whatever_its_data_and_index_dtype():
    coords = np.array([[1, 2, 3], [1, 15, 3], [127, 0, 0]], np.int8)
    tensor = BCOO((jnp.array([2.0, np.nan, 1]), coords), shape=(300, 15, 4))
    zeros = [jnp.zeros((n, 1)) for n in tensor.shape]
    assert ng.cp.loss(zeros, tensor) == jax.jit(ng.cp.loss)(zeros, tensor) == 2.5


def test_another_library_has_no_padding():
    tensor = as_scipy(np.zeros((1, 3), int), np.ones(1), SHAPE)
    tensor.coords[1][0] = 15
    with pytest.raises(ValueError, match=r"\(0, 15, 0\), out of range"):
        decompose(tensor, 1)
