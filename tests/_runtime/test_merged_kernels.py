"""Merging kernels changes no result. Where it goes wrong, XLA aborts the process."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

import jax_ngmres as ng
from jax_ngmres._runtime.merging.switch import is_enabled
from jax_ngmres.methods import LBFGS, Classic, Fused

pytestmark = pytest.mark.skipif(not is_enabled(), reason="no kernels are merged here")

TAG = "xla_cpu_small_call"


def bowl(x):
    return jnp.sum(jnp.linspace(1, 30, x.size) * jnp.cosh(x - 1))


def compiled(function, *args):
    """An unused input of a kernel aborts only by chance, so look for one."""
    program = jax.jit(function).lower(*args).compile()
    for computation in program.as_text().split("\n\n"):
        if computation.startswith("%kernel"):
            for name in re.findall(r"(%\S+) = \S+ parameter", computation):
                assert re.search(re.escape(name) + "[,)]", computation)
    return program


def solver(method=None, steps=6):
    return lambda x: ng.minimize(bowl, x, method=method or Fused(), tol=0, max_steps=steps).params


@pytest.mark.parametrize(
    ("solve", "shape"),
    [
        (solver(), (1000,)),
        (solver(Fused(1)), (1,)),
        (solver(Fused(70)), (1100,)),
        (solver(LBFGS(1)), (5000,)),
        (solver(Classic("sdls", 3), steps=3), (9,)),
        (jax.vmap(solver()), (3, 4)),
        (jax.vmap(solver()), (500, 9)),
        (lambda x: ng.accelerate(jnp.cos, x, max_steps=4).params, (50,)),
    ],
)
@pytest.mark.slow
def test_results_equal_those_of_separate_kernels(x64, monkeypatch, solve, shape):
    x, results = np.random.default_rng(0).random(shape), []
    for switch in "10":
        monkeypatch.setenv("JAX_NGMRES_MERGE_KERNELS", switch)
        jax.clear_caches()
        program = compiled(solve, x)
        assert switch == "0" or TAG in program.as_text()
        results.append(program(x))
    assert "ngmres_kernel" not in program.as_text()
    chex.assert_trees_all_close(*results, atol=1e-9)


@pytest.mark.parametrize("n", [1125, 2600])
@pytest.mark.slow
def test_a_start_and_a_state_may_be_constants_of_any_size(dtype, n):
    start = np.zeros(n, dtype)
    first = compiled(lambda: ng.minimize(bowl, start, tol=0, max_steps=5))()
    rest = compiled(lambda: ng.minimize(bowl, first.params, state=first.state))()
    assert rest.success
    np.testing.assert_allclose(rest.params, 1, atol=eps(dtype) ** 0.5)


def test_a_small_solve_is_a_few_kernels_and_none_holds_the_loss():
    def loss(x):
        return jnp.sum(x * 0.8125 * x)

    text = jax.jit(lambda x: ng.minimize(loss, x, tol=0)).lower(jnp.ones(10)).as_text()
    functions = text.split("func.func")
    kernels = [function for function in functions if function.startswith(" private @kernel")]
    assert 0 < len(kernels) == text.count(TAG) <= 8
    assert "8.125" in text
    assert not any("8.125" in kernel for kernel in kernels)


def test_other_platforms_and_exports_are_left_alone():
    solve, x = jax.jit(solver()), jnp.ones(10)
    assert TAG in solve.lower(x).as_text()
    assert TAG not in solve.trace(x).lower(lowering_platforms=("cuda",)).as_text()
    assert TAG not in jax.export.export(solve)(x).mlir_module()


@pytest.mark.slow
def test_works_under_checkpoint_and_a_manual_mesh():
    def least(c):
        return ng.minimize(lambda x: bowl(x - c), jnp.zeros_like(c)).params

    spec = jax.sharding.PartitionSpec("lanes")
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("lanes",))
    mapped = jax.shard_map(least, mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(mapped)(jnp.ones(3)), 2, atol=1e-5)
    slope = jax.jit(jax.grad(jax.checkpoint(lambda c: least(c).sum())))(jnp.ones(3))
    np.testing.assert_allclose(slope, 1, atol=1e-4)
