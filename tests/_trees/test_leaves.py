"""Every kind of leaf and dtype goes in, and comes back as it came."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import METHODS, Pair, every_method

import jax_ngmres as ng


def distance(tree, target=1.0):
    leaves = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    return sum(jnp.sum((leaf.astype("float32") - target) ** 2) for leaf in leaves)


@pytest.mark.slow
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
@pytest.mark.slow
def test_a_start_typed_in_integers_is_floats(start):
    result = ng.minimize(lambda x: jnp.sum((x - 0.25) ** 2), start)
    np.testing.assert_allclose(result.params, [0.25, 0.25], rtol=1e-5)


@pytest.mark.slow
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
@pytest.mark.slow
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
@pytest.mark.slow
def test_narrow_floats_with_large_gradients(x64, method):
    params = [jnp.array([0, 0.25, 2], dtype) for dtype in ("bfloat16", "float16", "float32")]
    result = ng.minimize(narrow_loss, params, method=method)
    chex.assert_trees_all_equal_dtypes(params, result.params, result.grad)
    assert result.value.dtype == jnp.float32
    np.testing.assert_allclose(result.value, narrow_loss(result.params), rtol=1e-5)
    assert result.success or method == METHODS["sd"]  # whose step these dtypes cannot hold
    assert result.success == (distance(result.params) < 1e-3)
