import jax
import numpy as np
import pytest
import scipy.optimize

import jax_ngmres as ng

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", ["B", "C"])
def test_gradients_equal_the_papers_formulas(name):
    n = 7
    problem = ng.problems.get(name, n, seed=3)
    u = np.asarray(problem.start(1))
    q = np.linalg.qr(np.random.default_rng(3).uniform(size=(n, n)))[0] if name == "C" else np.eye(n)
    y = u - 1
    y[1:] -= 10 * y[0] ** 2
    expected = q @ np.diag(np.arange(1.0, n + 1)) @ q.T @ y
    expected[0] -= 20 * (u[0] - 1) * expected[1:].sum()
    np.testing.assert_allclose(jax.grad(problem.loss)(u), expected, rtol=1e-12)


def test_values_equal_the_papers_formulas():
    n = 6
    u, j = np.random.default_rng(0).random(n), np.arange(1, n + 1)
    terms = {
        "A": [*np.sqrt(j) * (u - 1), np.sqrt(2)],
        "D": [*10 * (u[1::2] - u[::2] ** 2), *1 - u[::2]],
        "E": [*u[:-1] + u.sum() - (n + 1), u.prod() - 1],
        "F": n - np.cos(u).sum() - j * (1 - np.cos(u)) - np.sin(u),
        "F+": n - np.cos(u).sum() + j * (1 - np.cos(u)) - np.sin(u),
        "G": [*np.sqrt(1e-5) * (u - 1), u @ u - 0.25],
    }
    for name, t in terms.items():
        np.testing.assert_allclose(ng.problems.get(name, n).loss(u), np.sum(np.square(t)) / 2)


def test_least_values():
    for name in "ABCDE":
        problem = ng.problems.get(name, 4)
        assert problem.loss(np.ones(4)) == problem.f_star
    # Moré, Garbow and Hillstrom give twice these.
    np.testing.assert_allclose(2 * ng.problems.get("G", 4).f_star, 2.24997e-5, rtol=1e-5)
    np.testing.assert_allclose(2 * ng.problems.get("G", 10).f_star, 7.08765e-5, rtol=1e-5)
    problem = ng.problems.get("G", 100)
    line = scipy.optimize.minimize_scalar(lambda c: problem.loss(np.full(100, c)), (0.04, 0.06))
    np.testing.assert_allclose(problem.f_star, line.fun, rtol=1e-10)


def test_collinear_tensor_has_the_planted_norm_and_noise():
    clean, _ = ng.problems.collinear_tensor(noise=0)
    noisy, start = ng.problems.collinear_tensor()
    np.testing.assert_allclose(np.sum(clean**2), 3 + 6 * 0.9**3)
    np.testing.assert_allclose(np.sum((noisy - clean) ** 2) / np.sum(noisy**2), 0.02, rtol=0.03)
    assert [factor.shape for factor in start] == [(50, 3)] * 3


@pytest.mark.parametrize(("name", "n", "blamed"), [("H", 4, "name"), ("D", 3, "n"), ("A", 0, "n")])
def test_bad_arguments(name, n, blamed):
    with pytest.raises(ValueError, match=f"`{blamed}`"):
        ng.problems.get(name, n)
