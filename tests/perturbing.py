"""`pytest --perturb N` runs each test N times, with its starts and data moved by a few ulps.

Another CPU rounds differently, and a solver can magnify that. A bound that fails here would
fail on somebody's machine.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jax_ngmres as ng

seed = None  # of the running test


def perturbed(tree, seed):
    """Each entry of each concrete float32 or float64 array, moved by up to 3 ulps."""
    rng = np.random.default_rng(seed)

    def move(leaf):
        concrete = isinstance(leaf, np.ndarray | jax.Array) and not isinstance(
            leaf, jax.core.Tracer
        )
        if not concrete or leaf.ndim == 0 or leaf.dtype not in ("float32", "float64"):
            return leaf
        eps = jnp.finfo(jnp.result_type(leaf)).eps
        with jax.ensure_compile_time_eval():
            return leaf * (1 + eps * rng.integers(-3, 4, leaf.shape)).astype(leaf.dtype)

    return tree if seed is None else jax.tree.map(move, tree)


def _perturbing(solver, position):
    @functools.wraps(solver)
    def solve(*inputs, **options):
        inputs = list(inputs)
        if len(inputs) > position and options.get("state") is None:
            inputs[position] = perturbed(inputs[position], seed)
        if type(options.get("args")) is tuple:
            options["args"] = perturbed(options["args"], seed)
        return solver(*inputs, **options)

    return solve


def install():
    ng.minimize, ng.accelerate = _perturbing(ng.minimize, 1), _perturbing(ng.accelerate, 1)
    ng.least_squares, ng.root = _perturbing(ng.least_squares, 1), _perturbing(ng.root, 1)
    ng.cp.decompose = _perturbing(ng.cp.decompose, 0)
