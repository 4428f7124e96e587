"""Estimates of what a traced function costs."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_ngmres._runtime.cost import UNSEEN_WORK, duration, work


def traced(function, *shape):
    return jax.make_jaxpr(function)(jax.ShapeDtypeStruct(shape, "float32")).jaxpr


def seven_sines(x):
    return jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=7)


def until_large(x):
    return jax.lax.while_loop(lambda x: x[0] < 1, jnp.sin, x)


def on_the_host(x):
    return jax.pure_callback(np.sin, x, x)


def test_work_counts_a_scans_passes_and_what_cannot_be_seen():
    assert (work(traced(jnp.sin, 1000)), work(traced(seven_sines, 1000))) == (2000, 14_000)
    assert min(work(traced(f, 1000)) for f in (until_large, on_the_host)) > UNSEEN_WORK


def test_so_does_duration():
    once, scanned, looped, hosted = (
        duration(traced(f, 1000)) for f in (jnp.sin, seven_sines, until_large, on_the_host)
    )
    assert scanned == pytest.approx(7 * once) and scanned < looped < hosted == math.inf


@pytest.mark.parametrize(
    ("function", "power"),
    [
        (lambda a: a @ a[0], 2),
        (lambda a: a @ a, 3),
        (lambda a: jnp.linalg.solve(a, a[0]), 3),
        (jnp.linalg.eigh, 3),
        (lambda a: jax.scipy.signal.convolve2d(a, a, "same"), 4),
    ],
)
def test_duration_grows_with_the_arithmetic(function, power):
    small, large = (duration(traced(function, n, n)) for n in (500, 1000))
    assert np.log2(large / small) == pytest.approx(power, abs=0.1)
