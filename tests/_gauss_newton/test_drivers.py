"""A bare sparse call is run by Python, and one under `jit` by XLA. They must agree."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compilations, eps, status

import jax_ngmres as ng

pytestmark = pytest.mark.slow
N = 60
T, TRUTH = np.linspace(0, 3, 8), np.sin(np.linspace(0, 9, N))
Y = np.outer(2 + TRUTH[1:], np.exp(-T)) + 0.02 * np.sin(np.arange(8 * N - 8) ** 2).reshape(-1, 8)
ENDS = np.c_[np.arange(2 * N) % N, (np.arange(2 * N) + 1 + np.arange(2 * N) // N * 7) % N]


def decays(p):
    return p[1:, None] * jnp.exp(-p[0] * T) - Y


def chain(u):
    return u**3 - jnp.diff(jnp.pad(u, 1), 2) - TRUTH


def graph(x):
    return x[ENDS[:, 0]] - x[ENDS[:, 1]] - np.sin(np.arange(2 * N) ** 2)


def products(x):
    """Zero is a saddle."""
    return jnp.append(x[::2] * x[1::2] - 1, 0.1 * (x[::2] - x[1::2]))


fit, root = ng.least_squares, ng.root
CASES = {
    "fit": (fit, decays, 1, {}, "CONVERGED"),
    "bounds, robust": (fit, decays, 1, {"bounds": (0.5, 2.5), "robust": "huber"}, "CONVERGED"),
    "singular": (fit, graph, 0, {}, "CONVERGED"),
    "saddle": (fit, products, 0, {}, "CONVERGED"),
    "few steps": (fit, decays, 1, {"max_steps": 2}, "MAX_STEPS"),
    "root": (root, chain, 1, {}, "CONVERGED"),
    "tol": (root, chain, 1, {"tol": 1e-3}, "CONVERGED"),
    "few evaluations": (root, chain, 1, {"max_evals": 3}, "MAX_EVALS"),
    "no root": (root, lambda u: u + 1, 1, {"bounds": (0, 2)}, "STALLED"),
    "wrong pattern": (root, chain, 1, {"jacobian": np.eye(N, dtype=bool)}, "CONVERGED"),
    "stopped": (root, chain, 1, {"callback": lambda now: now.num_steps == 2}, "STOPPED"),
}


@pytest.mark.parametrize("name", CASES)
def test_both_give_the_same_answers_and_statuses(name, dtype):
    solver, function, first, options, expected = CASES[name]

    def solve(start):
        return solver(function, start, history=True, **{"jacobian": "sparse"} | options)

    start = jnp.full(N, first, dtype)
    bare, compiled = solve(start), jax.jit(solve)(start)
    assert status(bare) == status(compiled) == expected
    assert jax.tree.map(jax.typeof, bare.state) == jax.tree.map(jax.typeof, compiled.state)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(bare))
    # Products are rounded otherwise, so the last steps may differ. A minimum is known to √eps.
    close = {"rtol": 10 * eps(dtype) ** 0.5, "atol": 10 * eps(dtype) ** 0.5}
    np.testing.assert_allclose(bare.history.value[:3], compiled.history.value[:3], **close)
    np.testing.assert_allclose(function(bare.params), function(compiled.params), **close)


def test_python_compiles_a_stage_when_it_is_first_needed(monkeypatch):
    monkeypatch.setattr(jax, "pure_callback", None)  # it calls the factor itself

    def count(**options):
        with compilations() as seen:
            ng.root(chain, jnp.ones(N), jacobian="sparse", **options)
        return len(seen)

    jax.clear_caches()
    assert count(max_steps=0) > 0 and count(max_steps=1) > 0 and count() > 0
    assert count() == 0


def test_a_leaf_with_no_hash_does_not_compile_each_stage_again_and_again():
    with compilations() as seen:
        start = jnp.ones(N), {"labels"}
        assert ng.root(lambda p: chain(p[0]), start, jacobian="sparse").success
    assert len(seen) < 20


def test_a_callback_may_solve_raise_and_be_interrupted():
    def solve(callback=None):
        return ng.root(chain, jnp.ones(N), jacobian="sparse", callback=callback)

    seen = []

    def nested(_):
        inner = solve().success, ng.minimize(lambda x: (x - 1) ** 2, 0.0).success
        seen.append((threading.current_thread(), *map(bool, inner)))

    assert solve(nested).success and set(seen) == {(threading.current_thread(), True, True)}
    with pytest.raises(ZeroDivisionError):
        solve(lambda _: 1 / 0)
    former = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    with pytest.raises(KeyboardInterrupt):
        solve(lambda _: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, former)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda _: solve().success, range(4)))
