import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Spy, rosenbrock, status
from scipy.sparse.linalg import cg, gmres

import jax_ngmres as ng
from jax_ngmres.methods import Classic

pytestmark = pytest.mark.usefixtures("x64")

_root = np.random.default_rng(0).normal(size=(30, 30))
MATRIX, RHS = _root @ _root.T / 30 + np.eye(30) / 5, np.ones(30)


def quadratic(x):
    return x @ MATRIX @ x / 2 - RHS @ x


def accelerated_iterates(method, count):
    """û is the second point evaluated in each step, after ū."""
    spy = Spy(quadratic)
    result = ng.minimize(spy, jnp.zeros(30), method=method, tol=0, max_steps=count, history=True)
    calls = spy.take()
    return [np.asarray(calls[before + 1][0]) for before in result.history.num_evals[:-1]]


def test_accelerated_iterates_are_those_of_linear_gmres():
    for k, u_hat in enumerate(accelerated_iterates(Classic(delta=0.1), 10), 1):
        expected = gmres(MATRIX, RHS, rtol=0, restart=k, maxiter=1)[0]
        np.testing.assert_allclose(u_hat, expected, atol=1e-6)


@pytest.mark.slow
def test_objective_recombination_gives_conjugate_gradients():
    for k, u_hat in enumerate(
        accelerated_iterates(Classic(delta=0.1, recombine="objective"), 10), 1
    ):
        np.testing.assert_allclose(u_hat, cg(MATRIX, RHS, rtol=0, maxiter=k)[0], atol=1e-6)


def test_each_step_is_algorithm_1_through_wraps_and_restarts():
    spy, seen, window = Spy(rosenbrock), [], 3
    start, grad = np.array([-1.2, 1, -0.5, 0.3, 2, -1]), jax.jit(jax.grad(rosenbrock))
    options = {"max_steps": 40, "history": True, "callback": lambda p: seen.append(p.params)}
    history = ng.minimize(spy, start, method=Classic(window=window), **options).history
    calls, us = [np.asarray(x) for x, _ in spy.take()], [start]
    for k, accepted in enumerate(seen):
        g, first = grad(us[-1]), int(history.num_evals[k])
        u_bar = calls[first]
        np.testing.assert_allclose(u_bar, us[-1] - 1e-4 * g / np.linalg.norm(g), atol=1e-14)
        changes = np.array([grad(u_bar) - grad(u) for u in us])
        normal = changes @ changes.T
        normal += 1e-12 * normal.diagonal().max() * np.eye(len(us))
        p = np.linalg.solve(normal, -changes @ grad(u_bar)) @ (u_bar - np.array(us))
        assert history.restarted[k + 1] == (p @ grad(u_bar) >= 0)
        if history.restarted[k + 1]:
            np.testing.assert_array_equal(accepted, u_bar)
            us = [accepted]
        else:
            np.testing.assert_allclose(calls[first + 1] - u_bar, p, atol=1e-5 * abs(p).max())
            us = [*us, accepted][-window:]
    assert 0 < history.restarted.sum() < 30


@pytest.mark.slow
def test_sdls_never_raises_the_loss_and_drives_the_gradient_to_zero():
    for seed in range(5):
        start = jnp.asarray(np.random.default_rng(seed).uniform(-2, 2, 6))
        options = {"tol": 1e-6, "max_steps": 5000, "history": True}
        result = ng.minimize(rosenbrock, start, method=Classic("sdls"), **options)
        assert np.all(np.diff(result.history.value) <= 0)
        assert result.success
        assert abs(jax.grad(rosenbrock)(result.params)).max() <= 1e-6


@pytest.mark.slow
def test_a_function_as_preconditioner_gets_args_and_helps():
    def loss(p, scales):
        return jnp.sum(scales * jnp.cosh(p["x"] - 1))

    def jacobi(p, scales):
        return {"x": p["x"] - 0.3 * jax.grad(loss)(p, scales)["x"] / scales}

    problem = {"params": {"x": jnp.linspace(-1, 2, 40)}, "args": (jnp.geomspace(1, 1e4, 40),)}
    ours = ng.minimize(loss, **problem, method=Classic(jacobi), tol=1e-6)
    np.testing.assert_allclose(ours.params["x"], 1, atol=1e-6)
    assert ours.num_evals < ng.minimize(loss, **problem, method=Classic(), tol=1e-6).num_evals / 5


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.01), optax.sgd(optax.linear_schedule(0, 0.1, 5)), optax.lbfgs()],
    ids=["adam", "warm-up", "lbfgs"],
)
@pytest.mark.slow
def test_an_optax_optimizer_as_preconditioner(optimizer):
    spy = Spy(quadratic)
    result = ng.minimize(spy, jnp.zeros(30), method=Classic(optimizer), tol=1e-7)
    assert result.success
    assert result.num_evals == len(spy.take())
    np.testing.assert_allclose(result.params, np.linalg.solve(MATRIX, RHS), atol=1e-5)


@pytest.mark.slow
def test_the_optimizers_state_is_carried_along():
    method = Classic(optax.adam(0.01))
    result = ng.minimize(quadratic, jnp.zeros(30), method=method, max_steps=7)
    assert optax.tree.get(result.state, "count") == 7


@pytest.mark.parametrize("preconditioner", [lambda x: x * jnp.nan, lambda x: x])
@pytest.mark.exact
@pytest.mark.slow
def test_a_useless_preconditioner_is_no_success(preconditioner):
    result = ng.minimize(quadratic, jnp.ones(30), method=Classic(preconditioner))
    assert status(result) == "STALLED"
    np.testing.assert_array_equal(result.params, 1)
