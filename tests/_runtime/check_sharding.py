"""Needs 4 devices, so `test_devices.py` runs it in a process of its own."""

import os
import re
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.experimental.sparse import BCOO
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


def test_an_explicit_mesh_need_not_be_set():
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Explicit,) * 2)
    shardings = {"w": PartitionSpec("a", "b"), "b": PartitionSpec()}
    shardings = {name: NamedSharding(mesh, spec) for name, spec in shardings.items()}
    params = jax.device_put({"w": np.zeros((64, 64)), "b": np.zeros(3)}, shardings)
    result = ng.minimize(loss, params, args=(jax.device_put(SCALES, shardings["w"]),))
    assert result.success and result.params["w"].sharding.is_equivalent_to(shardings["w"], 2)
    assert_solved(jax.device_get(result.params), 1e-7)


def test_a_callback_under_a_mesh(shard):
    params, scales = problem(shard)
    seen = []
    result = ng.minimize(loss, params, args=(scales,), tol=1e-3, callback=seen.append)
    assert len(seen) == result.num_steps > 0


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


def bowl(x, centre):
    return jnp.sum(jnp.arange(1, 4) * jnp.cosh(x - centre))


def _trained(opt, with_value=True):
    def train(loss, x):
        def step(carry, _):
            value, grad = jax.value_and_grad(loss)(carry[0])
            extras = {"value": value, "grad": grad, "value_fn": loss} if with_value else {}
            updates, state = opt.update(grad, carry[1], carry[0], **extras)
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (x, opt.init(x)), length=200)[0][0]

    return train


def _descended(loss, x):
    return ng.accelerate(lambda x: x - 0.02 * jax.grad(loss)(x), x, loss=loss).params


PER_SHARD = {
    "fused": lambda loss, x: ng.minimize(loss, x, history=True, loss_tol=0.0).params,
    "classic": lambda loss, x: (
        ng.minimize(loss, x, method=ng.methods.Classic("sdls"), tol=1e-8).params
    ),
    "accelerate": _descended,
    "ngmres": _trained(ng.ngmres()),
    "with_ngmres": _trained(ng.with_ngmres(optax.sgd(0.02), every=3)),
    "gradients only": _trained(ng.with_ngmres(optax.sgd(0.02), every=3), with_value=False),
}
CENTRES = np.linspace(0.5, 1.5, 12)


def mapped(function, out_specs):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Auto,))
    return jax.jit(
        jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec("d"), out_specs=out_specs)
    )


@pytest.mark.parametrize("solve", PER_SHARD.values(), ids=PER_SHARD)
def test_shard_map_with_a_problem_on_each_shard(solve):
    each = mapped(lambda c: solve(lambda x: bowl(x, c), jnp.zeros_like(c)), PartitionSpec("d"))
    np.testing.assert_allclose(each(CENTRES), CENTRES, atol=1e-6)


@pytest.mark.parametrize("name", ["fused", "accelerate", "ngmres", "with_ngmres"])
def test_shard_map_with_one_problem_whose_data_are_split(name):
    def solve(c):
        return PER_SHARD[name](lambda x: jax.lax.psum(jnp.sum((x - c) ** 2), "d"), jnp.zeros(3))

    found = mapped(solve, PartitionSpec())(CENTRES)
    np.testing.assert_allclose(found, CENTRES.reshape(4, 3).mean(0), atol=1e-6)


def test_shard_map_from_one_start_with_derivatives_callbacks_and_tensors():
    def solve(c):
        fitted = ng.minimize(bowl, jnp.zeros(3), args=(c,), callback=lambda _: False).params
        return fitted + ng.accelerate(lambda x: (x + c) / 2, jnp.zeros(3)).params

    each = mapped(solve, PartitionSpec("d"))
    total, slopes = jax.value_and_grad(lambda c: each(c).sum())(CENTRES)
    np.testing.assert_allclose([total, *slopes], [2 * CENTRES.sum(), *[2] * 12], rtol=1e-8)

    weights = mapped(lambda t: ng.cp.decompose(t, 1).weights, PartitionSpec("d"))
    tensors = CENTRES[:, None, None] * np.ones((1, 2, 2))
    np.testing.assert_allclose(weights(tensors), 2 * np.linalg.norm(CENTRES.reshape(4, 3), axis=1))


@pytest.mark.parametrize("watch", [{"callback": lambda _: False}, {"progress": True}], ids=min)
def test_shards_that_report_at_once_leave_no_file_open(watch, monkeypatch):
    def solve(c):
        return ng.minimize(bowl, jnp.zeros(3), args=(c,), **watch).params

    def slow_pipe(pipe=os.pipe):
        time.sleep(0.02)  # so that the other shards' threads arrive meanwhile
        return pipe()

    each = mapped(solve, PartitionSpec("d"))
    each(CENTRES).block_until_ready()
    open_files = len(os.listdir("/dev/fd"))
    monkeypatch.setattr(os, "pipe", slow_pipe)
    for _ in range(5):
        np.testing.assert_allclose(each(CENTRES), CENTRES, atol=1e-6)
    assert len(os.listdir("/dev/fd")) <= open_files


def test_shard_map_refuses_parameters_split_under_one_loss():
    def solve(c):
        return ng.minimize(lambda x: jax.lax.psum(bowl(x, c), "d"), c).params

    with pytest.raises(ValueError, match="`params` are split"):
        mapped(solve, PartitionSpec("d"))(CENTRES)


def test_sharded_bounds(shard):
    def solve(params, scales, upper):
        return ng.minimize(loss, params, args=(scales,), bounds=(0.05, {"w": upper, "b": 1}))

    arguments = *problem(shard), shard(np.full((64, 64), 0.5), None, "d")
    result, _ = run_and_inspect(solve, *arguments)
    assert result.success and result.params["w"].sharding == arguments[0]["w"].sharding
    np.testing.assert_allclose(result.params["w"], np.clip(1 / SCALES, 0.05, 0.5), atol=1e-8)


def test_shard_map_with_other_bounds_on_each_shard():
    def solve(lower):
        return ng.minimize(lambda x: x @ x, jnp.zeros(3), bounds=(lower, None)).params

    found = mapped(solve, PartitionSpec("d"))(CENTRES)
    np.testing.assert_allclose(found, np.maximum(CENTRES, 0), atol=1e-8)


def test_a_dense_matrix_is_split_by_rows(shard):
    def solve(params, **options):
        def loss(p):
            return jnp.sum(SCALES[:4, :8] * jnp.cosh(p["w"] - 1)) + jnp.sum((p["b"] - 2) ** 2)

        return ng.minimize(loss, params, method=ng.methods.Dense(**options))

    for spec, options in (((), {"shard_along": "d"}), ((None, "d"), {})):
        result = solve({"w": shard(np.zeros((4, 8)), *spec), "b": shard(np.zeros(3))}, **options)
        assert result.success
        np.testing.assert_allclose(result.params["w"], 1, atol=1e-8)
        if options:
            assert result.state.memory.inverse.matrix.addressable_shards[0].data.shape == (9, 36)


@pytest.mark.parametrize("mask", [None, "stored"])
def test_sharded_entries_of_a_sparse_tensor(shard, mask):
    dense = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).normal(size=(3, 16, 2)))
    coords = np.argwhere(dense)
    tensor = BCOO((shard(dense.ravel(), "d"), shard(coords, "d")), shape=dense.shape)
    fit = ng.cp.decompose(tensor, 2, mask=mask)
    np.testing.assert_allclose(fit.at(coords), dense.ravel(), atol=1e-7)
    tensor.unique_indices = True
    fit, _ = run_and_inspect(lambda tensor: ng.cp.decompose(tensor, 2, mask=mask), tensor)
    assert fit.success


@pytest.mark.parametrize("spec", [("d", None), (None, "d")], ids=["rows", "columns"])
def test_sharded_residuals(shard, spec):
    t = np.linspace(0, 4, 16 * N).reshape(256, 256)
    y = 3 * np.exp(-1.3 * t) + 0.5 + 0.01 * np.random.default_rng(0).normal(size=t.shape)

    def residuals(p, t, y):
        return {"data": p[0] * jnp.exp(-p[1] * t) + p[2] - y, "prior": p[2] - 0.5}

    def solve(t, y):
        fit = ng.least_squares(residuals, jnp.ones(3), args=(t, y), bounds=(0, None))
        return fit, ng.uncertainty(fit.params, residuals=residuals, args=(t, y)).stderr

    (result, stderr), _ = run_and_inspect(solve, shard(t, *spec), shard(y, *spec))
    expected = scipy.optimize.least_squares(
        lambda p: np.append(p[0] * np.exp(-p[1] * t) + p[2] - y, p[2] - 0.5), [3, 1.3, 0.5]
    )
    variances = np.diag(np.linalg.inv(expected.jac.T @ expected.jac)) * np.mean(expected.fun**2)
    assert result.success
    np.testing.assert_allclose(result.params, expected.x, rtol=1e-7)
    np.testing.assert_allclose(stderr, variances**0.5, rtol=1e-3)


def test_a_root_of_sharded_unknowns(shard):
    target = np.arange(1.0, 9)
    result = ng.root(lambda x, y: x**3 - y, shard(np.ones(8), "d"), args=(shard(target, "d"),))
    assert result.success
    np.testing.assert_allclose(result.params, np.cbrt(target), rtol=1e-12)


def with_step(function, start, **options):
    return ng.root(function, start, step=lambda x, y: x - function(x, y) / 8, **options)


@pytest.mark.parametrize("solver", [ng.root, ng.least_squares, with_step])
def test_matrix_free_steps_keep_the_unknowns_sharded(shard, solver):
    truth = np.cos(np.arange(3.0 * N)).reshape(N, 3)

    def coupled(x):
        return 3 * x + x**3 + x.mean(0) + x[:, ::-1]

    def solve(start, y):
        def total(y):
            result = solver(lambda x, y: coupled(x) - y, start, args=(y,), jacobian="matrix_free")
            return result.params.sum(), result

        return jax.grad(total, has_aux=True)(y)

    (slopes, result), _ = run_and_inspect(solve, shard(0 * truth, "d"), shard(coupled(truth), "d"))
    assert result.success
    np.testing.assert_allclose(result.params, truth, atol=1e-12)
    np.testing.assert_allclose(jax.vjp(coupled, truth)[1](np.asarray(slopes))[0], 1, rtol=1e-7)


def test_the_limit_on_a_jacobian_counts_the_devices_that_hold_its_rows(shard):
    def fit(y):
        return ng.least_squares(lambda x: y - x.sum(), jnp.ones(100), jacobian="dense")

    jax.eval_shape(fit, shard(np.zeros(2**22), "d"))
    with jax.set_mesh(None), pytest.raises(ValueError, match="entries for each device"):
        jax.eval_shape(fit, np.zeros(2**22))


def test_a_fit_on_each_shard(shard):
    t, rates = np.linspace(0, 1, 10), np.arange(1.0, 5)

    @jax.shard_map(in_specs=PartitionSpec("d"), out_specs=PartitionSpec("d"))
    def solve(y):
        return ng.least_squares(lambda k: jnp.exp(-k * t) - y, jnp.ones(1)).params

    found = jax.jit(solve)(shard(np.exp(-rates[:, None] * t), "d"))
    np.testing.assert_allclose(found, rates, rtol=1e-10)


def test_a_sparse_tensor_is_fitted_on_its_own_device():
    device = jax.devices()[2]
    tensor = jax.device_put(BCOO.fromdense(jnp.ones((2, 3, 4))), device)
    assert ng.cp.decompose(tensor, 1, max_steps=1).weights.devices() == {device}


def _layer(x):
    weights = np.random.default_rng(0).normal(size=(100, 100))
    weights = 0.98 * (weights + weights.T) / np.linalg.norm(weights + weights.T, 2)
    result = ng.accelerate(lambda z: weights @ z + x, jnp.zeros(100))
    return result, np.linalg.inv(np.eye(100) - weights) @ x


def _regression(x):
    matrix = np.random.default_rng(0).normal(size=(200, 20))
    y = jnp.tile(x, 2)
    result = ng.least_squares(lambda p: matrix @ jnp.sinh(p) - y, jnp.zeros(20))
    return result, jnp.arcsinh(np.linalg.pinv(matrix) @ y)


@pytest.mark.parametrize(
    ("shard", "solve"),
    [(AxisType.Auto, _layer), (AxisType.Explicit, _layer), (AxisType.Auto, _regression)],
    indirect=["shard"],
)
def test_many_sharded_lanes_do_not_hang_in_lapack(shard, solve):
    lanes = shard(np.random.default_rng(1).normal(size=(256, 100)), "d")
    results, expected = jax.jit(jax.vmap(solve))(lanes)
    assert np.all(results.success)
    np.testing.assert_allclose(results.params, expected, atol=1e-6)


def test_shard_map_with_a_derivative_in_weights_that_the_shards_share():
    def total(rate):
        def solve(c):
            return ng.accelerate(lambda x: rate * jnp.sin(x) + c, jnp.zeros(3)).params

        return mapped(solve, PartitionSpec("d"))(CENTRES).sum()

    expected = (total(np.float64(0.5 + 1e-4)) - total(np.float64(0.5 - 1e-4))) / 2e-4
    np.testing.assert_allclose(jax.grad(total)(np.float64(0.5)), expected, rtol=1e-5)
