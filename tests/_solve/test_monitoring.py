import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Spy, compilations, rosenbrock, status

import jax_ngmres as ng

START = np.array([-1.2, 1.0], np.float32)


@pytest.mark.parametrize("method", [ng.methods.Fused(), ng.methods.Classic("sdls")])
@pytest.mark.exact
@pytest.mark.slow
def test_history_and_callback_agree_with_an_independent_count(method):
    # XLA would compute a loss of one term again for each use, and round it differently.
    spy, seen, start = Spy(rosenbrock), [], np.tile(START, 2)
    options = {"tol": 1e-2, "max_steps": 200, "history": True, "callback": seen.append}
    result = ng.minimize(spy, start, method=method, **options)
    history, calls, steps = result.history, spy.take(), int(result.num_steps)
    assert [int(p.num_steps) for p in seen] == list(range(1, steps + 1))
    for k, x in enumerate([start] + [p.params for p in seen]):
        since = calls[history.num_evals[k - 1] if k else 0 : history.num_evals[k]]
        assert any(np.array_equal(x, tried) and value == history.value[k] for tried, value in since)
        np.testing.assert_allclose(
            history.grad_norm[k], abs(jax.grad(rosenbrock)(x)).max(), atol=1e-3
        )
    assert history.num_evals[steps] == len(calls)
    np.testing.assert_array_equal(history.value[steps:], result.value)
    np.testing.assert_array_equal(history.step_length[steps + 1 :], 0)


@pytest.mark.slow
def test_step_length_is_the_distance_moved_by_steepest_descent():
    seen = []
    options = {"max_steps": 5, "history": True, "callback": lambda p: seen.append(p.params)}
    result = ng.minimize(rosenbrock, START, method=ng.methods.SteepestDescent(), **options)
    distances = np.linalg.norm(np.diff([START, *seen], axis=0), axis=1)
    np.testing.assert_allclose(result.history.step_length[1:], distances, rtol=1e-3)


@pytest.mark.slow
def test_a_callback_can_stop_the_run_bare_or_inside_jit():
    def solve(x):
        def stop(progress):
            assert progress.params["x"].dtype == np.float64
            return progress.num_steps == 4

        return ng.minimize(lambda p: rosenbrock(p["x"]), {"x": x}, callback=stop)

    for run in (solve, jax.jit(solve)):
        with jax.enable_x64(True):
            result = run(START.astype(float))
        assert (status(result), result.num_steps) == ("STOPPED", 4)


@pytest.mark.slow
def test_a_watched_iteration_has_a_derivative():
    def fixed_point(c):
        return ng.accelerate(lambda x: x / 2 + c, START, callback=lambda _: False).params.sum()

    np.testing.assert_allclose(jax.grad(fixed_point)(START), [2, 2], rtol=1e-5)


def test_a_callbacks_exception_reaches_the_caller():
    def fail(progress):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        ng.accelerate(jnp.cos, START, callback=fail)


@pytest.mark.slow
def test_progress_is_throttled_and_compiles_once(capsys):
    options = {"method": ng.methods.SteepestDescent(), "max_steps": 3000, "progress": True}
    result = ng.minimize(rosenbrock, START, **options)
    bar = capsys.readouterr().err
    assert f"{result.num_steps}/{result.num_steps}" in bar
    assert f"evals={result.num_evals}" in bar
    assert bar.count("\r") < result.num_steps / 10
    with compilations() as seen:
        ng.minimize(rosenbrock, START, **options)
    assert not seen
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("field", ["params", "num_steps"])
@pytest.mark.slow
def test_the_bar_is_closed_when_jit_keeps_one_field_of_the_result(field, capsys):
    solve = jax.jit(lambda x: getattr(ng.minimize(rosenbrock, x, progress=True), field))
    for _ in range(2):
        solve(START).block_until_ready()
        last_drawn = capsys.readouterr().err.split("\r")[-1]
        assert last_drawn.startswith("100%")
        assert last_drawn.endswith("\n")


def test_no_host_callback_unless_asked_for():
    def program(**options):
        return str(jax.make_jaxpr(lambda x: ng.minimize(rosenbrock, x, **options))(START))

    assert "callback" not in program(history=True)
    assert "callback" in program(progress=True)


@pytest.mark.parametrize("wrap", ["(lambda f: f)", "jax.jit"])
@pytest.mark.slow
def test_ctrl_c_stops_a_long_solve(wrap):
    program = f"""
import signal, jax, jax.numpy as jnp, jax_ngmres as ng
signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
scales = jnp.geomspace(1, 1e12, 100_000)
options = dict(method=ng.methods.SteepestDescent(), tol=0, max_steps=10**9, progress=True)
solve = lambda x: ng.minimize(lambda x: jnp.sum(scales * x**2), x, **options).value
print({wrap}(solve)(jnp.ones(100_000)))
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while b"evals=" not in shown and process.poll() is None:
                shown += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            # The timeout only keeps a failure from hanging: unstopped, this runs for days.
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
