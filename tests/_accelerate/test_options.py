import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import Spy, compilations
from iterations import DEATH_NOTICES, poisson_mixture

import jax_ngmres as ng

START = np.array([0.44629445, 5.34339807, 0.87135130])
ANSWER = np.array([0.6401146, 2.6634044, 1.2560951])
em_step, em_loss = poisson_mixture(DEATH_NOTICES)


@pytest.mark.parametrize(("size", "window"), [(3, 8), (1000, 100), (10**5, 20), (10**7, 10)])
def test_the_default_window_suits_the_size(size, window):
    start = jax.ShapeDtypeStruct((size,), "float32")
    state = jax.eval_shape(lambda x: ng.accelerate(jnp.cos, x).state, start)
    assert state.memory.window.moves[0].shape == (window, size)


@pytest.mark.slow
def test_a_state_brings_its_own_window():
    first = ng.accelerate(em_step, START, window=4, max_steps=3)
    assert ng.accelerate(em_step, first.params, state=first.state).success
    with pytest.raises(ValueError, match="another method, window"):
        ng.accelerate(em_step, first.params, state=first.state, window=5)


@pytest.mark.slow
def test_a_step_that_returns_its_loss(x64):
    step = Spy(lambda p: (em_step(p), em_loss(p)))
    for budget in (2, 3, 9, 14, None):
        result = ng.accelerate(step, START, has_loss=True, max_evals=budget, history=True)
        calls = step.take()
        assert result.num_evals == len(calls) <= (budget or 40) and result.num_loss_evals == 0
        assert any((result.params == output).all() for _, (output, _) in calls)
        np.testing.assert_allclose(result.value, em_loss(result.params), rtol=1e-14)
        assert np.diff(result.history.value).max() <= 1e-11
    assert result.success
    np.testing.assert_allclose(result.params, ANSWER, atol=1e-6)
    assert "levelled" in ng.accelerate(step, START, has_loss=True, tol=0, loss_tol=1e-9).message


def numpy_joint(p):
    weights = np.array([p["weight"], 1 - p["weight"]])
    if weights.min() < 0 or p["means"].min() < 0:
        raise ValueError("out of range")
    return weights[:, None] * scipy.stats.poisson.pmf(np.arange(10), p["means"][:, None])


def numpy_step(p, days):
    shares = days * numpy_joint(p) / numpy_joint(p).sum(0)
    p["means"][:] = shares @ np.arange(10) / shares.sum(1)  # in place, as NumPy code often is
    return {"weight": shares[0].sum() / days.sum(), "means": p["means"]}


def numpy_loss(p, days):
    return -days @ np.log(numpy_joint(p).sum(0))


def in_numpy(step=numpy_step, start=None, **options):
    start = {"weight": 0.45, "means": np.float32([5.3, 0.9])} if start is None else start
    return ng.accelerate(step, start, args=(np.float64(DEATH_NOTICES),), numpy=True, **options)


def test_numpy_code_runs_in_float64_on_the_callers_thread():
    seen = set()

    def step(p, days):
        seen.add((threading.get_ident(), type(p["means"]), p["means"].dtype, jnp.zeros(1).dtype))
        return numpy_step(p, days)

    result = in_numpy(step)
    assert seen == {(threading.get_ident(), np.ndarray, np.dtype(float), np.dtype("float32"))}
    assert result.success and result.num_evals < 50 and "CONVERGED" in repr(result)
    assert type(result.params["means"]) is np.ndarray
    np.testing.assert_allclose([result.params["weight"], *result.params["means"]], ANSWER, 1e-6)
    with compilations() as compiled:
        first = in_numpy(lambda p, days: numpy_step(p, days), max_steps=5)
    assert not compiled and not first.success


@pytest.mark.slow
@pytest.mark.exact  # the expected value is for these very data
def test_numpy_code_with_its_loss_a_callback_and_a_state():
    def both(p, days):
        value = numpy_loss(p, days)
        return numpy_step(p, days), value

    values = []
    first = in_numpy(loss=numpy_loss, callback=lambda p: values.append(p.value), max_steps=5)
    rest = in_numpy(start=first.params, loss=numpy_loss, state=first.state)
    joint = in_numpy(both, has_loss=True)
    assert len(values) == 5 and rest.success and joint.success
    chex.assert_trees_all_close(rest.params, joint.params, rtol=1e-6)
    np.testing.assert_allclose([rest.value, joint.value], 1989.94586, rtol=1e-8)
    np.testing.assert_allclose(ng.accelerate(np.cos, [0, 1], numpy=True).params, 0.7390851332)
    phase = ng.accelerate(lambda z: (z + 1j) / 2, np.zeros(2, complex), numpy=True)
    np.testing.assert_allclose(phase.params, 1j)


@pytest.mark.parametrize("error", [np.linalg.LinAlgError, KeyError])
@pytest.mark.slow
def test_an_error_in_numpy_code_rejects_a_trial_only_if_it_is_numerical(error):
    def failing_at(wanted):
        calls = []

        def step(p, days):
            calls.append(p)
            if wanted(len(calls)):
                raise error("mine")
            return numpy_step(p, days)

        return step

    for wanted in (lambda call: call == 1, lambda call: call > 5):
        with pytest.raises(error, match="mine"):
            in_numpy(failing_at(wanted))
    if error is KeyError:
        with pytest.raises(error, match="mine"):
            in_numpy(failing_at(lambda call: call == 5))
    else:
        assert in_numpy(failing_at(lambda call: call == 5)).success


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": lambda p: np.cos(p)}, "numpy=True"),
        ({"step": lambda p: (p, p.sum())}, "has_loss=True"),
        ({"has_loss": True}, r"\(new_params, loss_at_params\)"),
        ({"has_loss": True, "loss": jnp.sum}, "Leave `loss` out"),
        ({"step": lambda p: p[:1], "numpy": True}, "changed the shape"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ng.accelerate(**{"step": lambda p: p, "params": jnp.ones(3), **options})


def test_numpy_code_is_refused_under_jit():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: ng.accelerate(np.cos, x, numpy=True).params)(1.0)
