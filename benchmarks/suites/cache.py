"""What JAX's compilation cache saves of a script's first call, in float32 where there is a choice.

Each figure is the least of three new processes, imports apart. What is left with the cache is the
tracing and lowering, which JAX must do to find a program there.
"""

import tempfile
from collections.abc import Iterator
from typing import Any

from benchmarks.common import print_setting, print_table, printed_by

SCRIPT = """
import sys, time
import jax, jax.numpy as jnp, numpy as np, jax_ngmres as ng
from scipy import optimize
if sys.argv[2]:
    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
t = np.linspace(0, 4, 50)
y = 3 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.sin(np.arange(50) ** 2)
decay = lambda t, height, rate, base: height * jnp.exp(-rate * t) + base
misfits = lambda p: decay(t, *p) - y
loss = lambda p: jnp.sum(misfits(p) ** 2)
chain = lambda u: 3 * u + u**3 - jnp.roll(u, 1) - jnp.roll(u, 50) - 1
start = np.ones(3)
began = time.perf_counter()
jax.block_until_ready(eval(sys.argv[1]))
print(time.perf_counter() - began)
"""
CALLS = {
    "`minimize`": "ng.minimize(loss, start)",
    "with a `callback`": "ng.minimize(loss, start, callback=lambda _: False)",
    "the same under `jit`": "jax.jit(lambda p: ng.minimize(loss, p, callback=bool))(start)",
    "`least_squares`": "ng.least_squares(misfits, start)",
    "a sparse `root`": "ng.root(chain, np.zeros(2500), jacobian='sparse')",
    "`accelerate`": "ng.accelerate(jnp.cos, start)",
    "with `numpy=True`": "ng.accelerate(np.cos, start, numpy=True)",
    "`scipy_method`": "optimize.minimize(optimize.rosen, t[:3], method=ng.scipy_method)",
    "`curve_fit` of a JAX model": "ng.curve_fit(decay, t, y)",
}


def rows(quick: bool) -> Iterator[list[Any]]:
    for name, call in list(CALLS.items())[: 1 if quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            printed_by(SCRIPT, call, folder)
            runs = [[printed_by(SCRIPT, call, each)[0] for each in ("", folder)] for _ in range(3)]
        yield [name, *map(min, zip(*runs, strict=True))]


def main(quick: bool, plots: bool) -> None:
    print_setting("scipy")
    print_table(["first call", "no cache, s", "from the cache, s"], rows(quick))
