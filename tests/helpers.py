import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_ngmres as ng

METHODS = {
    "fused": ng.methods.Fused(),
    "sd": ng.methods.Classic("sd"),
    "sdls": ng.methods.Classic("sdls"),
    "lbfgs": ng.methods.LBFGS(),
    "ncg": ng.methods.NCG(),
    "steepest": ng.methods.SteepestDescent(),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def status(result):
    return ng.Status(int(result.status)).name


def eps(dtype):
    return float(jnp.finfo(dtype).eps)


def all_finite(tree):
    return all(np.isfinite(np.asarray(leaf, complex)).all() for leaf in jax.tree.leaves(tree))


class Spy:
    """A function that notes its argument and output each time that it really runs."""

    def __init__(self, function):
        self.function, self._calls = function, []

    def __call__(self, x, *args):
        output = self.function(x, *args)
        jax.debug.callback(lambda *call: self._calls.append(call), x, output)
        return output

    def take(self):
        jax.effects_barrier()
        calls, self._calls = self._calls, []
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
