"""Needs 4 devices, so `test_devices.py` runs it in a process of its own."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jax_ngmres as ng

jax.config.update("jax_enable_x64", True)
N = 4096
SCALES = np.linspace(1, 30, N).reshape(64, 64)
CENTRE = jnp.ones(())  # made outside any mesh


explicit_only = pytest.mark.parametrize(
    "shard", [AxisType.Explicit], indirect=True, ids=["explicit"]
)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def shard(request):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(request.param,))
    with jax.set_mesh(mesh):
        yield lambda x, *spec: jax.device_put(x, NamedSharding(mesh, PartitionSpec(*spec)))


def loss(p, scales):
    return jnp.sum(scales * jnp.cosh(p["w"] - 1 / scales)) + jnp.sum((p["b"] - 2) ** 2)


def problem(shard):
    return {"w": shard(np.zeros((64, 64)), None, "d"), "b": shard(np.zeros(3))}, shard(
        SCALES, None, "d"
    )


def run_and_inspect(function, *args):
    """The output, and the number of collectives in the program."""
    compiled = jax.jit(function).lower(*args).compile()
    pattern = r"= (.*?) (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    found = re.findall(pattern, compiled.as_text())
    for shapes, _ in found:
        for shape in re.findall(r"\[([\d,]+)\]", shapes):
            assert np.prod(list(map(int, shape.split(",")))) < N / 8, shapes
    return compiled(*args), len(found)


def assert_sharded_like_w(rows):
    assert rows[1].addressable_shards[0].data.shape[1:] == (64, 16)


def assert_solved(params, atol):
    chex.assert_trees_all_close(params, {"w": 1 / SCALES, "b": np.full(3, 2.0)}, atol=atol)


@pytest.mark.parametrize(
    "method", [ng.methods.Fused(), ng.methods.Classic()], ids=["fused", "classic"]
)
def test_sharded_parameters(shard, method):
    result, _ = run_and_inspect(
        lambda p, s: ng.minimize(loss, p, args=(s,), method=method), *problem(shard)
    )
    assert result.success
    assert_solved(result.params, 1e-7)
    assert_sharded_like_w(result.state.memory[0][0])


@explicit_only
def test_a_bare_call_follows_the_one_device_run(shard):
    params, scales = problem(shard)
    options = {"tol": 0, "max_steps": 8}
    sharded = ng.minimize(loss, params, args=(scales,), **options)
    assert_sharded_like_w(sharded.state.memory.secants.y)
    with jax.set_mesh(None):
        alone = ng.minimize(loss, jax.device_get(params), args=(SCALES,), **options)
    chex.assert_trees_all_close(*jax.device_get((sharded.params, alone.params)), atol=1e-9)


def test_collectives_of_an_iteration(shard):
    def solve(p, s):
        return ng.minimize(loss, p, args=(s,), tol=1e-6).params

    text = jax.jit(solve).lower(*problem(shard)).compile().as_text()
    lines = [line for line in text.splitlines() if re.search(r" all-[a-z-]+\(", line)]
    every_step = [line for line in lines if re.search("while/body(?!.*/(cond|prime)/)", line)]
    assert all(" all-reduce(" in line for line in lines)
    assert 4 <= len(every_step) <= 8, len(every_step)


def test_sharded_data_and_a_derivative(shard):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(N, 5)), rng.normal(size=N)

    def fit(decay, x, y):
        def ridge(w, x, y):
            return jnp.sum((x @ w - y) ** 2) + decay * jnp.sum(w**2)

        return ng.minimize(ridge, jnp.zeros(5), args=(x, y)).params

    def with_slope(x, y):
        return jax.jvp(lambda decay: fit(decay, x, y), (3.0,), (1.0,))

    (w, slope), _ = run_and_inspect(with_slope, shard(x, "d"), shard(y, "d"))
    normal = x.T @ x + 3 * np.eye(5)
    np.testing.assert_allclose(w, np.linalg.solve(normal, x.T @ y), atol=1e-10)
    np.testing.assert_allclose(slope, -np.linalg.solve(normal, np.asarray(w)), atol=1e-12)


@explicit_only
def test_a_derivative_with_sharded_parameters(shard):
    def total(scales, params):
        return jnp.sum(ng.minimize(loss, params, args=(scales,)).params["w"])

    grad, _ = run_and_inspect(jax.grad(total), *problem(shard)[::-1])
    np.testing.assert_allclose(grad, -1 / SCALES**2, atol=1e-7)


def test_accelerate(shard):
    def step(p, scales):
        return jax.tree.map(lambda x, g: x - 0.03 * g, p, jax.grad(loss)(p, scales))

    result, _ = run_and_inspect(
        lambda p, s: ng.accelerate(step, p, loss=loss, args=(s,)), *problem(shard)
    )
    assert result.success
    assert_solved(result.params, 1e-7)
    assert_sharded_like_w(result.state.memory.window.moves)

    def total(scales, x):
        return jnp.sum(ng.accelerate(lambda x: x / 2 + scales, x).params)

    params, scales = problem(shard)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(scales, params["w"]), 2)


@pytest.mark.parametrize(
    "opt", [ng.ngmres(), ng.with_ngmres(optax.sgd(0.03), every=3)], ids=["ngmres", "with"]
)
def test_optax(shard, opt):
    def train(params, state, scales):
        def step(carry, _):
            params, state = carry
            value, grad = jax.value_and_grad(loss)(params, scales)
            extras = {"value": value, "grad": grad, "value_fn": loss, "scales": scales}
            updates, state = opt.update(grad, state, params, **extras)
            return (optax.apply_updates(params, updates), state), None

        return jax.lax.scan(step, (params, state), length=150)[0]

    params, scales = problem(shard)
    (params, state), _ = run_and_inspect(train, params, opt.init(params), scales)
    assert_solved(params, 1e-4)
    assert_sharded_like_w(
        state.trail.window.moves if hasattr(state, "trail") else state.memory.secants.s
    )


@pytest.mark.parametrize(("spec", "masked"), [(("d",), False), ((None, None, "d"), True)])
def test_a_sharded_tensor(shard, spec, masked):
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 8, 2)))
    tensor = np.tile(tensor, (2, 2, 2))
    mask = shard(rng.random(tensor.shape) > 0.2, *spec) if masked else None
    solve = jax.jit(lambda tensor, mask: ng.cp.decompose(tensor, 2, mask=mask))
    compiled = solve.lower(shard(tensor, *spec), mask).compile()
    fit = compiled(shard(tensor, *spec), mask)
    assert fit.success
    np.testing.assert_allclose(fit.to_tensor(), tensor, atol=1e-9)
    loops = [line for line in compiled.as_text().splitlines() if "while/body" in line]
    assert not [line for line in loops if "f64[16,16,16]" in line]


@explicit_only
def test_lanes_of_vmap_may_be_sharded(shard):
    def bowl(x):
        return jnp.sum(jnp.cosh(x - CENTRE))

    def update(x):
        opt, (value, grad) = ng.ngmres(), jax.value_and_grad(bowl)(x)
        return opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=bowl)[0]

    starts = shard(np.zeros((4, 3)), "d")
    solved = jax.vmap(lambda x: ng.minimize(bowl, x, tol=1e-8).params)(starts)
    np.testing.assert_allclose(solved, 1, atol=1e-7)
    assert jax.eval_shape(jax.vmap(update), starts).shape == (4, 3)
