import contextlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_ngmres as ng

METHODS = {
    "fused": ng.methods.Fused(),
    "dense": ng.methods.Dense(),
    "sd": ng.methods.Classic("sd"),
    "sdls": ng.methods.Classic("sdls"),
    "lbfgs": ng.methods.LBFGS(),
    "ncg": ng.methods.NCG(),
    "steepest": ng.methods.SteepestDescent(),
}


def slow_except(quick, cases):
    """Parameters from a dict, of which the quick tests run just those named."""
    marks = {name: () if name in quick else pytest.mark.slow for name in cases}
    return [pytest.param(case, id=name, marks=marks[name]) for name, case in cases.items()]


every_method = pytest.mark.parametrize("method", slow_except(["fused"], METHODS))


_rng = np.random.default_rng(0)
A, B = _rng.normal(size=(12, 4)).astype("float32"), _rng.normal(size=12).astype("float32")


def ridge(w, decay, b=B):
    return (jnp.sum((A @ w - b) ** 2) + decay * w @ w) / 2


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def status(result):
    return ng.Status(int(result.status)).name


def eps(dtype):
    return float(jnp.finfo(dtype).eps)


def all_finite(tree):
    return all(np.isfinite(np.asarray(leaf, complex)).all() for leaf in jax.tree.leaves(tree))


class Pair(NamedTuple):
    left: object
    right: object


class Spy:
    """A function that notes its argument and output each time that it really runs."""

    def __init__(self, function):
        self.function, self._calls = function, []
        # Under `jit` every trace has the same callback, and so shares a compiled solver.
        self._note = jax.jit(lambda *call: jax.debug.callback(self._calls.append, call))

    def __call__(self, x, *args):
        # Or XLA may compute it twice, with different roundings.
        output = jax.lax.optimization_barrier(self.function(x, *args))
        self._note(x, output)
        return output

    def take(self):
        jax.effects_barrier()
        calls = self._calls.copy()
        self._calls.clear()
        return calls


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each program that XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
