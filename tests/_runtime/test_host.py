"""Users' Python code inside a solve runs as if they had called it themselves."""

import asyncio
import dataclasses
import os
import signal
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations, rosenbrock

import jax_ngmres as ng
from jax_ngmres._runtime import interpreter
from jax_ngmres._solve import monitor

START = np.zeros(20_000, np.float32)  # large enough for XLA to use its own threads


def with_callback(note):
    return ng.minimize(rosenbrock, START, tol=0, max_steps=4, callback=lambda _: note())


def with_numpy_loss(note):
    def fun(x):
        note()
        return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

    return scipy.optimize.minimize(
        fun, START, jac=True, method=ng.scipy_method, options={"maxiter": 4}
    )


def with_numpy_step(note):
    def step(x):
        note()
        return np.cos(x)

    return ng.accelerate(step, START, numpy=True, max_steps=4)


each_kind = pytest.mark.parametrize("solve", [with_callback, with_numpy_loss, with_numpy_step])


@pytest.mark.slow
@each_kind
@pytest.mark.parametrize("x64", [False, True])
def test_it_runs_on_the_callers_thread_with_its_settings(solve, x64):
    def settings():
        denormal = np.float64(1e-300) * 1e-20
        return threading.get_ident(), jnp.zeros(()).dtype, np.geterr()["divide"], denormal

    seen = []
    with jax.enable_x64(x64), np.errstate(divide="raise"):
        solve(lambda: seen.append(settings()))
        assert set(seen) == {settings()}
    assert seen[0][-1] > 0


@each_kind
@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_keeps_its_type_and_traceback_and_ends_the_solve(solve, kind):
    calls, threads = [], threading.active_count()

    def my_function():
        calls.append(None)
        if len(calls) == 2:
            raise kind("mine")

    with pytest.raises(kind, match="mine") as caught:
        solve(my_function)
    assert traceback.extract_tb(caught.tb)[-1].name == "my_function"
    assert (len(calls), threading.active_count()) == (2, threads)


@each_kind
def test_two_threads_solve_at_once(solve):
    barrier = threading.Barrier(2, timeout=60)  # passed only if both are inside their solves

    def run(_):
        seen = []

        def note():
            seen.append(threading.get_ident())
            if len(seen) == 2:
                barrier.wait()
                jnp.sin(START).sum().block_until_ready()

        solve(note)
        return set(seen) == {threading.get_ident()}

    with ThreadPoolExecutor(2) as pool:
        for _ in range(10):  # whether both wait on XLA's threads at once is a matter of timing
            assert list(pool.map(run, range(2))) == [True, True]


@each_kind
@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="asyncio has no signal handlers here")
def test_a_signal_reaches_its_asyncio_handler(solve):
    async def main():
        loop, delivered = asyncio.get_running_loop(), asyncio.Event()
        loop.add_signal_handler(signal.SIGUSR1, delivered.set)
        solve(lambda: signal.raise_signal(signal.SIGUSR1))
        return await asyncio.wait_for(delivered.wait(), 60)

    assert asyncio.run(main())


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_signal_handling_is_left_as_it_was(wrap):
    before = signal.getsignal(signal.SIGINT), signal.set_wakeup_fd(-1)
    wrap(lambda: with_callback(lambda: False).value)().block_until_ready()
    assert signal.getsignal(signal.SIGINT) is before[0]
    assert signal.set_wakeup_fd(before[1]) == -1


def test_any_callable_is_a_callback_and_a_new_one_compiles_nothing():
    @dataclasses.dataclass(frozen=True)
    class Recorder:
        seen: list

        def __call__(self, progress):
            self.seen.append(int(progress.num_steps))

    with_callback(lambda: False)
    with compilations() as compiled:
        for recorder in (Recorder([]), Recorder([])):
            ng.minimize(rosenbrock, START, tol=0, max_steps=4, callback=recorder)
            assert recorder.seen == [1, 2, 3, 4]
    assert not compiled


@pytest.mark.slow
def test_a_callback_sees_every_kind_of_leaf():
    params = {"half": jnp.zeros(2, "bfloat16"), "z": jnp.zeros((), complex), "none": jnp.zeros(0)}
    params |= {"flag": jnp.bool_(True), "count": jnp.arange(3)}
    seen = []

    def loss(p):
        return jnp.sum((p["half"] - 1) ** 2).astype("float32") + abs(p["z"] - 1j) ** 2

    result = ng.minimize(loss, params, tol=0, max_steps=1, callback=seen.append)
    chex.assert_trees_all_equal(seen[0].params, result.params)
    chex.assert_trees_all_equal_dtypes(seen[0].params, params)


def wide_leaves():
    """None of these survives narrowing to 32 bits."""
    wide = {"real": np.full(START.size, 1 / 3), "complex": np.array([[1 / 7 - 1j / 3, 1j / 9]])}
    return wide | {"signed": np.int64(-(2**40) - 1), "unsigned": np.array([2**63 + 1], np.uint64)}


def test_a_callback_sees_all_64_bits_when_x64_is_on_for_the_caller_alone():
    def loss(p):
        return jnp.sum(p["real"] ** 4) + jnp.sum(abs(p["complex"] - 1) ** 4)

    seen = []
    with jax.enable_x64(True):
        result = ng.minimize(loss, wide_leaves(), tol=0, max_steps=4, callback=seen.append)
    for name, leaf in result.params.items():
        np.testing.assert_array_equal(seen[-1].params[name], np.asarray(leaf), strict=True)


@pytest.mark.slow
def test_a_numpy_step_takes_and_returns_all_64_bits():
    target = wide_leaves()

    def step(p):
        return p | {name: (p[name] + target[name]) / 2 for name in ("real", "complex")}

    start = target | {name: 0 * target[name] for name in ("real", "complex")}
    result = ng.accelerate(step, start, numpy=True)
    assert result.success
    for name in ("real", "complex"):
        np.testing.assert_allclose(result.params[name], target[name], rtol=1e-10, strict=True)
    for name in ("signed", "unsigned"):
        np.testing.assert_array_equal(result.params[name], target[name], strict=True)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose the cores")
def test_a_function_may_use_jax_on_a_single_core():
    program = """
import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, jax.numpy as jnp, numpy as np, scipy.optimize, jax_ngmres as ng
f = jax.jit(jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - jnp.linspace(0, 1, x.size)))))
for _ in range(20):
    fit = scipy.optimize.minimize(f, np.zeros(50_000), jac=True, method=ng.scipy_method, tol=1e-3)
    assert fit.success

# Large enough that XLA hands parts of it to its pool of threads.
A = np.random.default_rng(0).normal(size=(200, 2000)).astype("float32")
def loss(x, A):
    return jnp.sum(jnp.cosh(A @ x / 50 - 1)) + jnp.sum(jnp.sin(A * x) ** 2) / 1e3
f, start = jax.jit(jax.value_and_grad(loss)), np.full(2000, 0.1)
options = {"method": ng.scipy_method, "options": {"maxiter": 20}}
assert scipy.optimize.minimize(f, start, (A,), jac=True, **options).fun < loss(start, A) - 10
fit = ng.accelerate(lambda x: x - f(x, A)[1], start, numpy=True, max_steps=20)
assert loss(fit.params, A) < loss(start, A) - 10
seen = []
def note(progress):
    seen.append(float(f(progress.params, A)[0]))
ng.minimize(loss, start.astype("float32"), args=(A,), max_steps=20, callback=note)
assert len(seen) == 20 and seen[-1] < loss(start, A) - 10
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)  # a fault hangs


@pytest.mark.slow
def test_under_a_bare_vmap_an_exception_keeps_its_type():
    def solve(x):
        return ng.minimize(rosenbrock, x, tol=0, callback=lambda _: {}["mine"]).value

    with pytest.raises(KeyError, match="mine"):
        jax.vmap(solve)(jnp.zeros((2, 2)))


@pytest.mark.slow
def test_checkpoint_repeats_the_solve_and_so_its_callbacks():
    steps = []

    def solve(c):
        options = {"tol": 1e-4, "callback": lambda progress: steps.append(int(progress.num_steps))}
        return ng.minimize(lambda x: jnp.cosh(x - c), 0.0, **options).params ** 2

    jax.value_and_grad(solve)(2.0)
    once, steps[:] = list(steps), []
    jax.value_and_grad(jax.checkpoint(solve))(2.0)
    assert once == list(range(1, len(once) + 1))
    assert steps == 2 * once


def test_a_bare_vmap_with_progress_waits_for_an_input_that_is_still_being_computed():
    slowly = jax.jit(lambda a: jax.lax.fori_loop(0, 100, lambda _, a: jnp.tanh(a @ a), a)[:2, :3])

    def solve(target):
        return ng.minimize(
            lambda x: jnp.sum((x - target) ** 2), jnp.zeros(3), tol=1e-3, progress=True
        )

    for _ in range(2):  # the first is held up by compiling
        np.testing.assert_allclose(jax.vmap(solve)(slowly(jnp.ones((300, 300)))).params, 1, 1e-3)


@each_kind
def test_no_thread_is_started(solve, monkeypatch):
    monkeypatch.delattr(threading.Thread, "start")
    calls = []
    solve(lambda: calls.append(None))
    assert len(calls) >= 4


@pytest.mark.slow
@each_kind
def test_a_solve_inside_another(solve):
    alone, inner = solve(lambda: None), []
    outer = solve(lambda: inner.append(solve(lambda: None)))
    for result in (outer, *inner):
        np.testing.assert_array_equal(
            *(r.x if hasattr(r, "x") else r.params for r in (result, alone))
        )


@pytest.mark.slow
def test_a_bar_leaves_the_steps_between_its_reports_to_xla(monkeypatch):
    pieces, cut = [], interpreter._of_piece

    def counted(*args):
        piece = cut(*args)
        return lambda values: (pieces.append(None), piece(values))[1]

    monkeypatch.setattr(interpreter, "_of_piece", counted)
    monkeypatch.setattr(monitor, "_SECONDS_BETWEEN_REPORTS", 1e3)
    result = ng.minimize(rosenbrock, np.zeros(300, np.float32), tol=0, max_steps=500, progress=True)
    assert result.num_steps == 500 and 0 < len(pieces) < 50
