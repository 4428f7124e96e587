"""The interface: inputs, budgets, resuming, compilation and errors."""

import gc
import subprocess
import sys
import weakref
from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import METHODS, Spy, compilations, every_method, rosenbrock, status

import jax_ngmres as ng
from jax_ngmres.methods import NCG, Classic, Fused

START = np.array([-1.2, 1.0, 0.7, -0.4], np.float32)
counted = Spy(lambda x: (rosenbrock(x), {"twice": 2 * x}))


def distance(tree, target=1.0):
    leaves = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return sum(jnp.sum((leaf.astype("float32") - target) ** 2) for leaf in leaves)


@every_method
def test_budgets_are_kept_and_the_result_is_consistent(method):
    counted.take()
    for max_steps, max_evals in [(k, None) for k in (0, 1, 7)] + [(99, k) for k in range(1, 31)]:
        budget = {"max_steps": max_steps, "max_evals": max_evals}
        result = ng.minimize(counted, START, method=method, has_aux=True, **budget)
        assert result.num_evals == result.num_loss_evals == len(counted.take())
        if max_evals is None:
            assert (status(result), result.num_steps) == ("MAX_STEPS", max_steps)
        else:
            assert (status(result), result.num_evals) == ("MAX_EVALS", max_evals)
        value, grad = jax.value_and_grad(rosenbrock)(result.params)
        np.testing.assert_allclose(result.value, value, rtol=1e-5)
        np.testing.assert_allclose(result.grad, grad, rtol=1e-5, atol=1e-4)
        np.testing.assert_array_equal(result.aux["twice"], 2 * result.params)
        assert result.value <= rosenbrock(START) * (1 + 1e-6)


@pytest.mark.parametrize("method", [Fused(), Classic()])  # `test_checkpoints` has the others
def test_resuming_equals_running_straight(method):
    options = {"method": method, "has_aux": True}
    straight = ng.minimize(counted, START, max_steps=11, **options)
    first = ng.minimize(counted, START, max_steps=5, **options)
    second = ng.minimize(counted, first.params, max_steps=6, state=first.state, **options)
    assert second.num_steps == 6
    assert first.num_evals + second.num_evals == straight.num_evals + 1
    chex.assert_trees_all_close(second.params, straight.params, rtol=1e-5)


def test_resuming_with_new_data_solves_the_new_problem():
    def loss(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    first = ng.minimize(loss, START, args=(1.0,))
    second = ng.minimize(loss, first.params, args=(3.0,), state=first.state)
    assert second.success
    np.testing.assert_allclose(second.params, 3, rtol=1e-5)
    for changed in ({"method": Fused(5)}, {"method": NCG()}, {"params": jnp.ones(2)}):
        with pytest.raises(ValueError, match="`state`"):
            ng.minimize(loss, **{"params": START, **changed}, args=(3.0,), state=first.state)


class Pair(NamedTuple):
    left: object
    right: object


def test_awkward_leaves_come_back_as_they_came():
    params = {
        "python": [0.0, 0.5],
        "numpy": Pair(np.zeros((2, 2)), np.float32(3)),
        "nothing": (None, jnp.zeros((0, 3))),
        "fixed": Pair(jnp.arange(3), 7),
        "odd": (True, jnp.tanh, "text", jax.random.key(0)),
    }
    result = ng.minimize(distance, params)
    assert result.success
    assert jax.tree.structure(result.params) == jax.tree.structure(params)
    assert distance(result.params) < 1e-10
    assert result.params["nothing"][1].shape == (0, 3)
    assert result.params["fixed"].left.tolist() == [0, 1, 2]
    assert result.params["fixed"].right == 7
    assert result.params["odd"] == params["odd"]
    assert result.grad["fixed"] == Pair(None, None)


@pytest.mark.parametrize("start", [[0, 0], (0, 0.5), np.array([1, 2])], ids=str)
def test_a_start_typed_in_integers_is_floats(start):
    result = ng.minimize(lambda x: jnp.sum((x - 0.25) ** 2), start)
    np.testing.assert_allclose(result.params, [0.25, 0.25], rtol=1e-5)


@pytest.mark.parametrize("library", ["equinox", "nnx"])
def test_models_work_as_they_come(library):
    x = jax.random.normal(jax.random.key(0), (20, 3))
    y = x @ jnp.array([[1.0], [2.0], [3.0]]) + 4
    if library == "nnx":
        model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    else:
        model = eqx.nn.MLP(3, 1, 4, depth=0, key=jax.random.key(0))
    result = ng.minimize(lambda model: jnp.mean((jax.vmap(model)(x) - y) ** 2), model)
    assert result.success
    np.testing.assert_allclose(jax.vmap(result.params)(x), y, atol=1e-4)


@every_method
def test_mixed_and_complex_leaves_keep_their_dtypes(x64, method):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((6, 3), (6,)))

    def loss(p):
        return jnp.sum(abs(a @ p["z"] - b) ** 2) + jnp.sum((p["single"] - p["double"]) ** 2)

    params = {"z": jnp.zeros(3, complex), "single": jnp.ones(2, "float32"), "double": jnp.zeros(2)}
    result = ng.minimize(loss, params, method=method, tol=1e-5)
    assert result.success
    chex.assert_trees_all_equal_dtypes(params, result.params, result.grad)
    np.testing.assert_allclose(result.params["z"], np.linalg.lstsq(a, b)[0], atol=1e-5)
    chex.assert_trees_all_close(result.grad, jax.grad(loss)(result.params), atol=1e-12)
    assert abs(result.grad["z"]).max() <= 1e-5


def narrow_loss(p):
    return sum(150 * jnp.sum((leaf.astype("float32") - 1) ** 2) for leaf in p)


@every_method
def test_narrow_floats_with_large_gradients(x64, method):
    params = [jnp.array([0, 0.25, 2], dtype) for dtype in ("bfloat16", "float16", "float32")]
    result = ng.minimize(narrow_loss, params, method=method)
    chex.assert_trees_all_equal_dtypes(params, result.params, result.grad)
    assert result.value.dtype == jnp.float32
    np.testing.assert_allclose(result.value, narrow_loss(result.params), rtol=1e-5)
    assert result.success or method == METHODS["sd"]  # whose step these dtypes cannot hold
    assert not result.success or distance(result.params) < 1e-3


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


@pytest.mark.parametrize("n", [1000, 70_000])
def test_the_loop_never_copies_the_window(n):
    solve = jax.jit(lambda x: ng.minimize(rosenbrock, x, method=Fused(7), tol=0).params)
    lines = solve.lower(jnp.zeros(n)).compile().as_text().split("ENTRY")[0].splitlines()
    window_ops = [line for line in lines if f" = f32[7,{n}]" in line]
    assert any("dynamic-update-slice" in line for line in window_ops)
    assert not any(" copy(" in line or " transpose(" in line for line in window_ops)


def test_a_result_prints_what_happened_and_what_to_try():
    result = ng.minimize(counted, START, has_aux=True, max_steps=3)
    assert "MAX_STEPS" in repr(result)
    assert "state=result.state" in repr(result)
    assert f"{float(result.value):.7g}" in repr(result)
    assert len(repr(result).splitlines()) < 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": lambda x: x**2}, "`loss`.*shape.*jnp.sum"),
        ({"loss": lambda x: (x @ x, x)}, "`loss`.*has_aux=True"),
        ({"has_aux": True}, "has_aux=True.*pair"),
        ({"loss": lambda x: np.linalg.norm(x)}, "`loss`.*jax.numpy.*scipy_method"),
        ({"loss": lambda x: x[0] if x[0] > 0 else x[1]}, "`loss`.*jnp.where"),
        ({"loss": lambda x: 1j * x.sum()}, "`loss`.*real"),
        ({"loss": None}, "`loss`.*function"),
        ({"tol": -1}, "`tol`.*0 or more"),
        ({"tol": np.nan}, "`tol`"),
        ({"args": np.ones(3)}, r"`args`.*\(data,\)"),
        ({"args": Pair(1, 2)}, r"`args`.*\(data,\)"),
        ({"max_steps": 1.5}, "`max_steps`.*integer"),
        ({"max_evals": 0}, "`max_evals`.*at least 1"),
        ({"max_steps": 10**9, "history": True}, "`max_steps`.*at most 10000000"),
        ({"method": "BFGS"}, "`method`.*Fused"),
        ({"method": Fused}, "`method`.*Fused"),
        ({"callback": 1}, "`callback`"),
        ({"state": {}}, "`state`"),
        ({"params": {}}, "`params`"),
        ({"params": {"w": START, "b": 0}}, r"params\['b'\].*0\.0"),
        ({"method": Classic(lambda x: x[:, None])}, "`preconditioner`.*shape"),
    ],
)
def test_bad_arguments_name_the_argument_and_the_fix(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ng.minimize(**{"loss": rosenbrock, "params": START, **changes})


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (Fused, {"window": 0}, "`window`.*at least 1"),
        (Fused, {"window": 10**9}, "`window`.*at most 1000"),
        (Fused, {"c2": 1}, "`c2`"),
        (Classic, {"preconditioner": "als"}, "`preconditioner`.*'sdls'"),
        (Classic, {"delta": 0}, "`delta`"),
        (Classic, {"recombine": "qr"}, "`recombine`.*'objective'"),
    ],
)
def test_bad_method_options(method, options, message):
    with pytest.raises(ValueError, match=message):
        method(**options)


def test_a_window_too_large_for_any_memory_is_refused_before_allocating():
    params = jax.ShapeDtypeStruct((10**9,), "float32")
    with pytest.raises(ValueError, match=r"`window`.*GiB"):
        jax.eval_shape(lambda x: ng.minimize(rosenbrock, x, method=Fused(1000)), params)


def test_importing_changes_no_configuration_and_starts_no_backend():
    program = (
        "import sys, jax, optax; before = dict(jax.config.values); import jax_ngmres;"
        "assert jax.config.values == before; assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
