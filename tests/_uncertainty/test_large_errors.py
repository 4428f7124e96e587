"""Blocks, ranks and derived covariances at any size, against closed forms and dense algebra."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps
from scipy import sparse

import jax_ngmres as ng
from jax_ngmres._linalg.sparse_qr import Fronts, SparseQR

slow = pytest.mark.slow
every_kind = pytest.mark.parametrize("kind", ["dense", "sparse", "matrix_free"])


def noise(*shape):
    return np.sin(np.arange(np.prod(shape), dtype=float) ** 2).reshape(shape)


def test_a_sparse_qr_solves_and_gives_blocks():
    rng, table = np.random.default_rng(0), np.arange(300).reshape(100, 3)
    ends = table[np.c_[np.arange(250) % 100, rng.integers(0, 100, 250)]].reshape(250, 6)
    rows = np.repeat(np.arange(500), 6)
    matrix = sparse.csr_array((rng.normal(size=3000), (rows, np.repeat(ends, 2, 0).ravel())))
    damping, b = rng.uniform(0.1, 1, 300), rng.normal(size=(300, 2))
    factor = SparseQR(Fronts(matrix), matrix.data, damping)
    inverse = np.linalg.inv((matrix.T @ matrix).toarray() + np.diag(damping**2))
    np.testing.assert_allclose(factor.solve(b), inverse @ b, atol=1e-11)
    (blocks,) = factor.inverse_blocks([table])
    np.testing.assert_allclose(blocks, inverse[table[..., None], table[:, None]], atol=1e-11)


@slow
@every_kind
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_blocks_and_a_derived_covariance(wrap, kind, dtype):
    t, y = np.linspace(0, 2, 9), noise(12, 9)
    params = {"own": 1 + noise(12, 2) / 2, "phase": 1 + 1j * noise(3), "rate": 0.7}

    def residuals(p):
        curves = p["own"][:, :1] * jnp.exp(-p["rate"] * t) + p["own"][:, 1:] - y
        return curves, (p["phase"] * (1 + 2j)).real - p["rate"], p["phase"].imag

    def flat(x):
        p = {"own": x[:24].reshape(12, 2), "phase": x[24:30:2] + 1j * x[25:30:2], "rate": x[30]}
        return jnp.concatenate([part.ravel() for part in residuals(p)])

    def read(params):
        errors = ng.uncertainty(params, residuals=residuals, absolute_sigma=True, jacobian=kind)
        pair = errors.propagate(lambda p: (2 * p["rate"], p["own"][3, 0] - p["own"][7, 0]))
        return errors.blocks, pair.covariance

    x = np.r_[params["own"].ravel(), params["phase"].view(float), 0.7]
    matrix = np.float64(jax.jacfwd(flat)(x))
    expected, (blocks, pair) = np.linalg.inv(matrix.T @ matrix), wrap(read)(params)
    slopes, close = (
        np.eye(31)[[30, 6]] * [[2], [1]] - np.eye(31)[14] * [[0], [1]],
        1e-8 + 3e3 * eps(dtype),
    )
    for name, table in {"own": np.arange(24), "phase": np.arange(24, 30)}.items():
        table = table.reshape(-1, 2)
        np.testing.assert_allclose(
            blocks[name], expected[table[..., None], table[:, None]], atol=close
        )
    np.testing.assert_allclose(blocks["rate"], expected[30, 30], atol=close)
    np.testing.assert_allclose(pair, slopes @ expected @ slopes.T, atol=close)


def test_a_derived_quantity_is_still_a_pair():
    errors = ng.uncertainty(jnp.ones(2), neg_log_likelihood=lambda x: jnp.sum((x - 1) ** 2) / 2)
    value, stderr = found = errors.propagate(jnp.cumsum)
    np.testing.assert_allclose(
        [value, stderr**2, *found.covariance], [[1, 2], [1, 2], [1, 1], [1, 2]], 1e-5
    )
    with pytest.raises(AttributeError, match="before the result is stored"):
        _ = pickle.loads(pickle.dumps(found)).covariance


@slow
@pytest.mark.parametrize("kind", [None, "matrix_free"])
def test_degrees_of_freedom_come_from_the_rank(kind, dtype):
    x, y = np.array([-1.0, 0, 1]), noise(1200, 3)
    slope = (y @ x).mean() / 2
    params = {"a": y.mean(1) - 1, "b": np.ones(1200), "c": slope}

    def residuals(p):
        return (p["a"] + p["b"])[:, None] + p["c"] * x - y

    found = ng.uncertainty(params, residuals=residuals, jacobian=kind)
    scatter = np.sqrt(np.sum(np.float64(residuals(params)) ** 2) / 2399)
    derived = found.propagate(lambda p: [p["c"], p["a"][5] + p["b"][5], p["a"][5]]).stderr
    # Matrix-free, so many null directions are only estimated.
    np.testing.assert_allclose(found.dof, 2399, rtol=0.01 if kind else 0)
    expected = scatter / np.sqrt([2400, 3, 0.1]) * [1, 1, np.inf]
    np.testing.assert_allclose(derived, expected, rtol=0.01 if kind else 100 * eps(dtype))
    if kind is None:
        assert np.isinf([found.stderr["a"], found.stderr["b"]]).all()
        np.testing.assert_allclose(found.stderr["c"], expected[0], rtol=100 * eps(dtype))


@slow
@pytest.mark.parametrize(("degree", "kind"), [(2, None), (3, None), (2, "matrix_free")])
def test_calendar_years_have_the_error_of_centred_ones(degree, kind, x64):
    years, powers = (
        np.random.default_rng(0).uniform(2015, 2020, (2500, 4, 1)),
        np.arange(degree) + 1,
    )
    centred = (years - 2017.5) ** powers
    within = (centred - centred.mean(1, keepdims=True)).reshape(-1, degree)
    found = ng.uncertainty(
        (jnp.zeros(2500), jnp.zeros(degree)),
        residuals=lambda p: p[0][:, None] + years**powers @ p[1],
        absolute_sigma=True,
        jacobian=kind,
    )
    expected = np.linalg.inv(within.T @ within)[-1, -1] ** 0.5
    np.testing.assert_allclose(found.propagate(lambda p: p[1][-1]).stderr, expected, rtol=1e-4)
    assert found.dof == 7500 - degree
    if kind is None:
        np.testing.assert_allclose(found.stderr[1][-1], expected, rtol=1e-4)


@slow
@pytest.mark.parametrize("count", [5000, 40_000])
def test_a_long_chain_determines_its_last_pose(count, x64):
    def residuals(poses):
        (x, y, turn), angle = jnp.diff(poses, axis=0).T, poses[:-1, 2]
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return poses[0], cos * x + sin * y - 1, cos * y - sin * x, turn

    poses = np.arange(count)[:, None] * np.array([1.0, 0, 0])
    found, arms = ng.uncertainty(poses, residuals=residuals, absolute_sigma=True), np.arange(count)
    expected = [[count, 0, 0], [0, count + arms @ arms, arms.sum()], [0, arms.sum(), count]]
    np.testing.assert_allclose(found.blocks[-1], expected, rtol=1e-6, atol=1e-3)
    assert found.dof == 0


@slow
@pytest.mark.parametrize("sandwich", [False, True])
def test_a_dense_row_fixes_a_gauge(sandwich, x64):
    def residuals(x):
        return jnp.diff(x) - noise(299), x[7:] - x[:-7] - noise(293), x.mean()

    found, expected = (
        ng.uncertainty(jnp.zeros(300), residuals=residuals, jacobian=kind, sandwich=sandwich)
        for kind in ("sparse", "dense")
    )
    assert found.dof == expected.dof == 293
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-6)
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=1e-9)


@slow
def test_many_independent_parameters():
    slopes = np.float32(2 + noise(100_000, 2))
    found = ng.uncertainty(
        jnp.zeros(100_000), residuals=lambda x: slopes * x[:, None], absolute_sigma=True
    )
    np.testing.assert_allclose(found.stderr, np.sum(slopes**2, 1) ** -0.5, rtol=1e-5)
    np.testing.assert_allclose(found.blocks, found.stderr**2, rtol=1e-5)
    with pytest.raises(ValueError, match="`blocks`"):
        _ = found.covariance


@slow
def test_a_wrong_pattern_gives_no_wrong_error():
    def errors(x):
        options = {"absolute_sigma": True, "jacobian": np.eye(20, dtype=bool)}
        return ng.uncertainty(x, residuals=jnp.cumsum, **options).stderr

    np.testing.assert_allclose(errors(jnp.zeros(20)) ** 2, [1] + 19 * [2], rtol=1e-3)
    assert np.isnan(jax.jit(errors)(jnp.zeros(20))).all()


@slow
def test_a_likelihood_with_a_sparse_hessian(dtype):
    x = np.random.default_rng(0).normal(size=(8000, 4))
    design = np.stack([np.ones_like(x), x], -1)

    def nll(p):
        rates = p["own"][:, :1] + p["own"][:, 1:] * x + (p["a"] + p["b"]) * x**2
        return jnp.sum(jnp.exp(rates) - rates) - p["peak"] ** 2 + (p["held"] + 1) ** 2

    params = {"own": np.zeros((8000, 2)), "a": 0.0, "b": 0.0, "peak": 0.0, "held": 0.0}
    found = ng.uncertainty(params, neg_log_likelihood=nll, bounds=({"held": 0}, {}))
    own = np.linalg.inv(design.swapaxes(1, 2) @ design)
    shares = np.einsum("kij,ktj,kt->ki", own, design, x**2)
    variance = 1 / np.sum((x**2 - np.einsum("kti,ki->kt", design, shares)) ** 2)
    expected = own + variance * shares[..., None] * shares[:, None]
    close = {"rtol": 1e-8 + 1e5 * eps(dtype), "atol": 100 * eps(dtype)}
    np.testing.assert_allclose(found.blocks["own"], expected, **close)
    total = found.propagate(lambda p: p["a"] + p["b"]).stderr
    np.testing.assert_allclose(total**2, variance, **close)
    others = [found.stderr[name] for name in ("a", "b", "peak", "held")]
    np.testing.assert_array_equal(others, [np.inf, np.inf, np.inf, np.nan])


@slow
def test_lanes_have_their_own_errors_and_no_false_derivative():
    def errors(slope):
        options = {"absolute_sigma": True, "jacobian": "sparse"}
        return ng.uncertainty(jnp.zeros(5), residuals=lambda x: slope * x, **options).stderr[0]

    np.testing.assert_allclose(jax.vmap(errors)(jnp.array([2.0, 4])), [0.5, 0.25], rtol=1e-5)
    assert np.isnan(jax.jacfwd(errors)(2.0))
