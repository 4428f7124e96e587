"""What is compiled, how often, and for which platforms."""

import gc
import re
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import compilations, eps, rosenbrock
from jax.experimental.sparse import BCOO
from jax.extend.core import jaxprs_in_params
from training import TRANSFORMS, start, stepper

import jax_ngmres as ng
from jax_ngmres.methods import LBFGS, NCG, Classic, Fused

START = np.array([-1.2, 1.0, 0.7, -0.4], np.float32)


def test_new_data_tolerances_and_budgets_compile_nothing():
    def loss(x, centre, weight):
        return weight * jnp.sum((x - centre) ** 2)

    ng.minimize(loss, START, args=(np.ones(4), 1.0), tol=1e-3)
    gc.collect()
    before = len(jax.live_arrays())
    with compilations() as seen:
        for i in range(200):
            args = np.full(4, i / 100), 1.0 + i
            result = ng.minimize(loss, START, args=args, tol=1e-2 + i / 1e4, max_steps=50 + i)
            np.testing.assert_allclose(result.params, i / 100, atol=1e-2)
    del result
    assert not seen
    assert len(jax.live_arrays()) <= before


@pytest.mark.slow
def test_new_lambdas_see_new_arrays_and_are_not_kept():
    for value in (1.0, 2.0):
        centre = jnp.full(4, value)
        result = ng.minimize(lambda x, c=centre: jnp.sum((x - c) ** 2), START, tol=1e-4)
        np.testing.assert_allclose(result.params, value, rtol=1e-4)

    def loss(x):
        return jnp.sum(x**2)

    ng.minimize(loss, START, tol=1e-4)
    reference = weakref.ref(loss)
    del loss
    gc.collect()
    assert reference() is None


@pytest.mark.slow
@pytest.mark.exact  # chex would add up the traces of every run
def test_inside_jit_the_loss_is_traced_once_under_strict_promotion():
    loss = chex.assert_max_traces(lambda x: rosenbrock(x), n=1)
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
    ):
        result = jax.jit(lambda x, tol: ng.minimize(loss, x, tol=tol))(jnp.zeros(4), 1e-3)
    assert result.success
    np.testing.assert_allclose(result.params, 1, atol=1e-2)


def marked(x):
    """The solver has no tangent of its own, so each one in a program is a copy of this loss."""
    return jnp.sum(jnp.tan(x - 0.5) ** 2)


def copies_of_the_loss(function):
    def count(jaxpr):
        inner = (count(inner) for eqn in jaxpr.eqns for inner in jaxprs_in_params(eqn.params))
        return sum(eqn.primitive.name == "tan" for eqn in jaxpr.eqns) + sum(inner)

    return count(jax.make_jaxpr(function)(START).jaxpr)


ONE_LOOP = {
    "default": {},
    "tol": {"tol": 1e-3},
    "everything": {"bounds": (0, 1), "method": Fused(2), "history": True, "loss_tol": 1e-6},
}


@pytest.mark.parametrize("options", ONE_LOOP.values(), ids=ONE_LOOP)
def test_the_program_holds_the_loss_once(options):
    def solve(x, **more):
        return ng.minimize(marked, x, **options, **more)

    state = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, START).state)
    assert copies_of_the_loss(solve) == copies_of_the_loss(lambda x: solve(x, state=state)) == 1


def test_an_update_of_ngmres_holds_the_loss_once():
    def update(method):
        opt = ng.ngmres(method)
        return lambda x: opt.update(x, opt.init(x), x, value=1.0, grad=x, value_fn=marked)

    assert copies_of_the_loss(update(Fused())) == 1
    assert copies_of_the_loss(lambda x: marked(x) + jax.jit(marked)(2 * x)) == 2


def bowl(x):
    return jnp.sum(jnp.linspace(1, 30, x.size) * jnp.cosh(x - 1))


@pytest.mark.slow
def test_a_start_and_a_state_may_be_constants(dtype):
    start = np.zeros(1125, dtype)
    first = jax.jit(lambda: ng.minimize(bowl, start, tol=0, max_steps=5))()
    rest = jax.jit(lambda: ng.minimize(bowl, first.params, state=first.state))()
    assert rest.success
    np.testing.assert_allclose(rest.params, 1, atol=eps(dtype) ** 0.5)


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


@pytest.mark.parametrize("n", [1000, 70_000])
def test_the_loop_never_copies_the_window(n):
    solve = jax.jit(lambda x: ng.minimize(rosenbrock, x, method=Fused(7), tol=0).params)
    lines = solve.lower(jnp.zeros(n)).compile().as_text().split("ENTRY")[0].splitlines()
    window_ops = [line for line in lines if f" = f32[7,{n}]" in line]
    assert any("dynamic-update-slice" in line for line in window_ops)
    assert not any(" copy(" in line or " transpose(" in line for line in window_ops)


def _update(kind):
    opt = TRANSFORMS[kind]() if kind != "ngmres" else ng.ngmres()

    def loss(p):
        return sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in p.values())

    return lambda x: stepper(kind, opt, loss)({**start(), "b": x}, opt.init({**start(), "b": x}))


def _minimizer(method):
    return lambda x: ng.minimize(rosenbrock, x, method=method, history=True)


def _cp(**options):
    return lambda x: ng.cp.decompose(x.reshape(600, 2, 2), 2, **options)


def _sparse_cp(x):
    coords = np.indices((40, 40, 30)).reshape(3, -1).T
    tensor = BCOO((jnp.tile(x, 20), coords), shape=(40, 40, 30), unique_indices=True)
    return ng.cp.decompose(tensor, 2)


# None of these losses has a product of its own, so each one in the program is the library's.
ENTRY_POINTS = {
    "fused": _minimizer(ng.methods.Fused()),
    "classic": _minimizer(Classic(optax.adam(0.1), recombine="objective")),
    "lbfgs": _minimizer(LBFGS()),
    "ncg": _minimizer(NCG()),
    "accelerate": lambda x: ng.accelerate(jnp.cos, x, loss=rosenbrock),
    "dense": lambda x: ng.minimize(rosenbrock, x[:50], method=ng.methods.Dense()),
    "preconditioned": _minimizer(Fused(preconditioner=lambda v, x: v)),
    "least_squares": lambda x: ng.least_squares(lambda p: jnp.sin(p[:, None] - x), x[:40]),
    "root": lambda x: ng.root(jnp.sin, x[:40]),
    "matrix-free fit": lambda x: ng.least_squares(jnp.sin, x.repeat(2), jacobian="matrix_free"),
    "root with a step": lambda x: ng.root(jnp.sin, x[:40], step=lambda x: x - jnp.sin(x)),
    "matrix-free root": lambda x: ng.root(jnp.sin, x, jacobian="matrix_free"),
    "uncertainty": lambda x: ng.uncertainty(x[:40], neg_log_likelihood=rosenbrock),
    "cp sparse": _sparse_cp,
    "cp": _cp(),
    "cp masked": _cp(mask=np.ones((1, 1, 1)), nonnegative=True, num_starts=2),
    "cp ngmres": _cp(method="ngmres"),
    "grad minimize": jax.grad(lambda c: ng.minimize(lambda x: rosenbrock(x * c), c).params[0]),
    "grad accelerate": jax.grad(lambda c: ng.accelerate(lambda x: c * jnp.cos(x), c).params[0]),
    **{kind: _update(kind) for kind in TRANSFORMS},
}


CPU_ONLY = "_by_halves|in_chunks|lapack|reduce_precision"


def exported(function, x, platform):
    """Its text, which names the functions that each operation came from."""
    return jax.export.export(jax.jit(function), platforms=[platform])(x).mlir_module()


@pytest.mark.slow
def test_an_export_for_the_cpu_shows_those_choices():
    found = re.findall(CPU_ONLY, exported(_sparse_cp, jnp.ones(2400), "cpu"))
    assert {"_by_halves", "in_chunks", "reduce_precision"} <= set(found)


LANES = {
    "minimize": lambda x: ng.minimize(rosenbrock, x).params,
    "least_squares": lambda x: ng.least_squares(jnp.sin, x).params,
}


@pytest.mark.slow
@pytest.mark.parametrize("solve", LANES.values(), ids=LANES)
def test_only_a_cpu_solves_lanes_one_by_one(solve):
    def is_batched(platform):  # then the loop's condition has a lane for each problem
        return "tensor<37xi1>" in exported(jax.vmap(solve), jnp.ones((37, 3)), platform)

    assert is_batched("cuda") and is_batched("tpu")
    assert is_batched("cpu") == (jax.__version_info__ < (0, 12))


@pytest.mark.slow
def test_a_tpu_gets_no_lu_in_float64(x64):
    def lu_types(platform):
        text = exported(ENTRY_POINTS["accelerate"], jnp.ones(3), platform)
        return set(re.findall(r"(?:LuDecomposition|getrf).*?x(f\d\d)>", text))

    assert (lu_types("tpu"), lu_types("cuda")) == (set(), {"f64"})


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.slow
def test_exports_for_cuda_and_tpu_with_none_of_the_cpus_choices(name):
    for platform in ("cuda", "tpu"):
        text = exported(ENTRY_POINTS[name], jnp.ones(2400), platform)
        assert not re.search(CPU_ONLY, text)
        assert not re.search("callback|stablehlo.send|stablehlo.recv", text)
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []


def test_fused_needs_at_most_2_window_plus_12_copies():
    x = jax.ShapeDtypeStruct((10**6,), "float32")
    solve = jax.jit(lambda x: ng.minimize(lambda x: jnp.sum((x - 1) ** 4), x))
    memory = solve.lower(x).compile().memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    assert total / (4 * x.size) < 2 * 20 + 12.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fused", "dense", "accelerate", "least_squares", "cp"])
def test_an_export_that_returns_a_result_can_be_stored(name):
    x = jnp.linspace(0.1, 1, 2400)
    original = jax.export.export(jax.jit(ENTRY_POINTS[name]))(x)
    restored = jax.export.deserialize(original.serialize())
    assert restored.out_tree == original.out_tree and restored.out_avals == original.out_avals


@pytest.mark.slow
def test_an_export_that_returns_errors_or_a_curve_fit_can_be_stored():
    t, y = jnp.arange(4.0), jnp.array([1.0, 2, 2, 4])

    def fitted(y):
        fit = ng.curve_fit(lambda t, a, b: a + b * t, t, y)
        errors = ng.uncertainty(fit.popt, residuals=lambda p: p[0] + p[1] * t - y)
        return fit, errors, errors.propagate(jnp.sum)

    stored = jax.export.export(jax.jit(fitted))(y).serialize()
    fit, errors, total = jax.export.deserialize(stored).call(y)
    covariance = np.polyfit(t, y, 1, cov=True)[1][::-1, ::-1]
    np.testing.assert_allclose([fit.pcov, errors.covariance], [covariance] * 2, rtol=1e-4)
    np.testing.assert_allclose(total.stderr, covariance.sum() ** 0.5, rtol=1e-4)
    assert list(fit.params) == ["a", "b"] and "χ²" in str(fit)
    with pytest.raises(ValueError, match="without its model"):
        fit.confidence_band()


@pytest.mark.slow
def test_a_fit_exports_for_data_of_any_length():
    def fit(t, y):
        return ng.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2))

    data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m"), "float32")
    stored = jax.export.export(jax.jit(fit))(data, data).serialize()
    t = jnp.linspace(0, 1, 7)
    result = jax.export.deserialize(stored).call(t, 2 * jnp.exp(-3 * t))
    assert result.message.startswith("Converged")
    np.testing.assert_allclose(result.params, [2, 3], rtol=1e-5)


@pytest.mark.slow
def test_a_fit_for_an_accelerator(x64):
    def text(**options):
        a = np.ones((9, 3))
        return exported(
            lambda x: ng.least_squares(lambda x: a @ x, x, **options), jnp.ones(3), "tpu"
        )

    def precisions(text):
        return set(re.findall(r"dot_general.*precision = \[(\w+)", text))

    default = text()
    assert precisions(default) == {"HIGHEST"}
    with jax.default_matmul_precision("tensorfloat32"):
        assert "HIGH" in precisions(text())
    assert not re.search("bitcast_convert.*f64", default)
    assert "by_default" in default and not re.search("by_default|probed|_is_level", text(tol=1e-3))
