"""A bare fit is plain Python: what it compiles and holds, and where its model runs."""

import gc
import subprocess
import sys
import threading
import traceback
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations

import jax_ngmres as ng
from jax_ngmres._curve_fit import hosted
from jax_ngmres._gauss_newton import in_numpy
from jax_ngmres._gauss_newton.in_numpy.iteration import Outcome

slow = pytest.mark.slow


def decay(t, height, rate, base, *, xp=np):
    return height * xp.exp(-rate * t) + base


def in_jax(t, height, rate, base):
    return decay(t, height, rate, base, xp=jnp)


def data(count):
    t = np.linspace(0, 4, count)
    return t, decay(t, 3, 1.3, 0.5) + 0.05 * np.sin(np.arange(count) ** 2.0)


def scipys(f, x, y, p0=None, **options):
    return scipy.optimize.curve_fit(f, x, y, p0, xtol=1e-14, ftol=1e-14, **options)[0]


T, Y = data(40)
OPTIONS = {
    "plain": {},
    "on a bound": {"bounds": (0, [9, 1.1, 9])},
    "weighted": {"sigma": 1 + T},
    **{
        loss: {"loss": loss, "f_scale": 0.04, "method": "trf", "p0": [3, 1.2, 0.5]}
        for loss in ("huber", "soft_l1", "cauchy", "arctan")
    },
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_regular_fit_of_a_numpy_model_compiles_nothing(name):
    with compilations() as seen:
        fit = ng.curve_fit(decay, T, Y, **OPTIONS[name])
    assert not seen
    np.testing.assert_allclose(fit.popt, scipys(decay, T, Y, **OPTIONS[name]), 1e-6)


@pytest.mark.parametrize("count", [6, 300, 5000, 70_000])
def test_nor_does_another_model_or_length_or_exact_data(count):
    t, y = data(count)
    with compilations() as seen:
        fit = ng.curve_fit(lambda t, *p: np.polyval(p, t), t, y, np.ones(5))
        exact = ng.curve_fit(decay, t, decay(t, 3, 1.3, 0))
    assert not seen and list(fit.params) == ["p0", "p1", "p2", "p3", "p4"]
    np.testing.assert_allclose(fit.popt, np.polyfit(t, y, 4), rtol=1e-7)
    np.testing.assert_allclose(exact.popt, [3, 1.3, 0], atol=1e-13)


@slow
@pytest.mark.parametrize("name", OPTIONS)
def test_the_whole_solver_agrees(name, monkeypatch):
    plain = ng.curve_fit(decay, T, Y, **OPTIONS[name])
    monkeypatch.setattr(in_numpy, "fitted", lambda *args: Outcome(None, args[2], 0, 0))
    whole = ng.curve_fit(decay, T, Y, **OPTIONS[name])
    np.testing.assert_allclose(plain.popt, whole.popt, 1e-7)
    np.testing.assert_allclose(plain.pcov, whole.pcov, 1e-5)


@slow
def test_a_doubt_goes_to_the_whole_solver_which_compiles_once(monkeypatch):
    def two(t, a, k, b, m):
        return decay(t, a, k, 0) + decay(t, b, m, 0)

    calls, solved, steps = [], hosted.solved, []
    monkeypatch.setattr(hosted, "solved", lambda *args: calls.append(None) or solved(*args))
    for count in (100, 90):  # from ones the steps end on a saddle
        t = np.linspace(0, 10, count)
        with compilations() as seen:
            fit = ng.curve_fit(two, t, two(t, 2, 3, 1, 0.2), callback=lambda x: steps.append(x))
        np.testing.assert_allclose(np.sort(fit.popt), [0.2, 1, 2, 3], 1e-8)
        np.testing.assert_array_equal(steps[-1], fit.popt)
    assert len(calls) == 2 and not seen


@pytest.mark.parametrize("side", [1, -1])
def test_a_parameter_whose_slope_is_zero_on_its_bound(side):
    def rounded(t, slope, c):
        return slope * np.sqrt((t - 2.05) ** 2 + c**2)

    # The data are rounder than a corner, or sharper.
    y = rounded(T, 1, 0) + side * (rounded(T, 1, 0.3) - rounded(T, 1, 0))
    fit = ng.curve_fit(rounded, T, y, [1, 0], bounds=(0, 5))
    assert fit.popt[1] == pytest.approx(0.3 if side == 1 else 0, abs=1e-6)


@pytest.mark.parametrize("f", [decay, in_jax])
def test_four_threads_fit_at_once(f):
    (t, y), barrier = data(4000), threading.Barrier(4, timeout=60)

    def fit(scale):
        barrier.wait()
        return [ng.curve_fit(f, t, scale * y).popt for _ in range(5)][-1]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(fit, [1, 2, 3, 4]))
    np.testing.assert_allclose(found, [scipys(decay, t, k * y) for k in (1, 2, 3, 4)], 1e-7)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_fit_inside_a_model(xp):
    def outer(t, height, rate):
        base = ng.curve_fit(lambda t, c: c + np.zeros(len(t)), T, Y - decay(T, height, rate, 0))[0]
        return decay(t, height, rate, base[0], xp=xp)

    np.testing.assert_allclose(ng.curve_fit(outer, T, Y).popt, scipys(decay, T, Y)[:2], 1e-6)


@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_is_the_models_own(kind):
    def my_model(t, height, rate, base):
        if rate > 1.2:
            raise kind("mine")
        return decay(t, height, rate, base)

    with pytest.raises(kind, match="mine") as caught:
        ng.curve_fit(my_model, T, Y)
    assert traceback.extract_tb(caught.tb)[-1].name == "my_model"


def test_the_model_has_the_callers_warnings_and_the_fit_raises_none():
    def overflows(t, height, rate, base):
        return decay(t, height, rate, base) + 1 / np.exp(1e3 * (rate > 1.2))

    with pytest.warns(RuntimeWarning, match="overflow encountered in exp"):
        ng.curve_fit(overflows, T, Y, [3, 1.25, 0.5])
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        ng.curve_fit(overflows, T, Y)
    with np.errstate(all="raise"):
        assert ng.curve_fit(decay, T, Y, bounds=(0, [9, 1.1, 9])).success


def test_a_model_may_reuse_its_output_and_the_user_their_data():
    t, y, output = T.copy(), Y.copy(), np.empty_like(T)
    fit = ng.curve_fit(lambda t, a, k, c: np.add(decay(t, a, k, 0), c, output), t, y)
    np.testing.assert_allclose(fit.popt, scipys(decay, T, Y), 1e-7)
    t[:] = y[:] = 0
    np.testing.assert_allclose(fit.confidence_band(), ng.curve_fit(decay, T, Y).confidence_band())


def test_a_long_fit_holds_few_arrays():
    t, y = data(500_000)
    tracemalloc.start()
    try:
        fit = ng.curve_fit(decay, t, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(fit.popt, [3, 1.3, 0.5], 1e-3)
    assert peak < 9 * y.nbytes  # four for [J r], one for the curve, and three for work


def test_a_jax_model_is_traced_once_while_it_stays_the_same():
    traces = []

    def model(t, height, rate, base):
        traces.extend([None] * isinstance(rate, jax.core.Tracer))
        return in_jax(t, height, rate, base)

    for k in (1, 2, 3):
        fit = ng.curve_fit(model, k * T, Y, fixed={"base": k / 4})
        expected = scipys(lambda t, a, b: decay(t, a, b, 0), k * T, Y - k / 4)
        np.testing.assert_allclose(fit.popt[:2], expected, 1e-6)
    assert len(traces) == 1


@pytest.mark.parametrize("watch", [{}, {"callback": lambda x: None}], ids=len)
def test_a_change_that_shows_neither_at_the_start_nor_at_the_old_answer(watch):
    def model(t, a, b):
        return a * jnp.exp(-1.3 * t) + sign * b

    options = {"p0": [1, 0], "bounds": (0, 9), **watch}
    sign = -1
    assert ng.curve_fit(model, T, Y, **options).popt[1] == 0
    sign = 1
    assert ng.curve_fit(model, T, Y, **options).popt[1] == pytest.approx(0.5, abs=0.02)


FORKS = """
import multiprocessing, sys
import jax.numpy as jnp, numpy as np, jax_ngmres as ng
t = np.linspace(0, 4, 4000)
MODELS = {"numpy": lambda t, a, k: a * np.exp(-k * t), "jax": lambda t, a, k: a * jnp.exp(-k * t),
          "redundant": lambda t, a, b, k: a * b * np.exp(-k * t)}
def rate(name):
    try:
        return f"{ng.curve_fit(MODELS[name], t, 3 * np.exp(-2 * t)).params['k']:.6f}"
    except RuntimeError as error:
        return "spawn" if "spawn" in str(error) else str(error)
assert rate(sys.argv[1]) == "2.000000"
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(*pool.map(rate, MODELS))
"""


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there is a fork safe")
@pytest.mark.parametrize(
    ("first", "expected"), [("numpy", "2.000000 " * 3), ("jax", "2.000000 spawn spawn")]
)
def test_a_forked_pool_fits_or_says_to_spawn(first, expected):
    run = subprocess.run(
        [sys.executable, "-c", FORKS, first],
        check=True,
        timeout=300,
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == expected.split()


def test_an_array_that_a_jax_model_closes_over_is_freed_with_it():
    def fit_and_forget():
        shape = jnp.exp(-1.3 * jnp.asarray(T))
        assert ng.curve_fit(lambda t, a, b: a * shape + b, T, Y).popt[0] == pytest.approx(
            3, abs=0.1
        )
        return weakref.ref(shape)

    reference = fit_and_forget()
    gc.collect()
    assert reference() is None


@slow
def test_a_jax_model_without_jit():
    with jax.disable_jit():
        np.testing.assert_allclose(ng.curve_fit(in_jax, T, Y).popt, scipys(decay, T, Y), 1e-7)


def test_a_change_to_the_far_tail_of_a_curve():
    def model(t, height, floor):
        return height * jnp.exp(-20 * t) + unit * floor

    y = np.exp(-20 * T) + 3e-20
    for unit in (1e-20, 2e-20):
        assert ng.curve_fit(model, T, y, sigma=y).popt[1] == pytest.approx(3e-20 / unit)
