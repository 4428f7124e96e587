"""What optax asks of its own optimizers, and what its tools assume of any."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import compilations, rosenbrock
from training import TRANSFORMS, loss, scan, start, stepper

import jax_ngmres as ng


@pytest.fixture(params=TRANSFORMS)
def kind(request):
    return request.param


def test_optaxs_lbfgs_loop_runs_with_one_name_changed():
    def run(opt):
        def step(carry):
            x, state = carry
            value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
            updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
            return optax.apply_updates(x, updates), state

        def unfinished(carry):
            count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
            return (count == 0) | ((count < 100) & (optax.tree.norm(grad) >= 1e-3))

        return jax.lax.while_loop(unfinished, step, (jnp.zeros(8), opt.init(jnp.zeros(8))))

    for opt in (optax.lbfgs(), ng.ngmres()):
        x, state = run(opt)
        assert 10 < optax.tree.get(state, "count") < 100
        np.testing.assert_allclose(x, 1, atol=1e-2)


@pytest.mark.parametrize("precision", ["bfloat16", "float16", "float32", "complex64"])
def test_an_update_keeps_every_shape_and_dtype(kind, precision):
    opt, params = TRANSFORMS[kind](), start(precision)

    def distance(p):  # in the parameters' own precision
        return sum(jnp.sum(abs(leaf - 1) ** 2) for leaf in p.values())

    state = opt.init(params)
    after = jax.eval_shape(stepper(kind, opt, distance), params, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, (params, state))


def test_the_cached_value_serves_a_float32_loss_of_narrow_parameters():
    params = start("bfloat16")
    cached = optax.value_and_grad_from_state(loss)
    assert cached(params, state=ng.ngmres().init(params))[0] == loss(params)


@pytest.mark.slow
def test_injected_hyperparameters_and_unknown_keywords_change_nothing(kind):
    plain = TRANSFORMS[kind]()
    injected = optax.inject_hyperparams(lambda unused: TRANSFORMS[kind]())(unused=1.0)
    noisy = optax.GradientTransformationExtraArgs(
        plain.init, lambda *given, **extra: plain.update(*given, **extra, for_another_link=1)
    )
    paths = [
        scan(stepper(kind, o), start(), o.init(start()), 7)[2] for o in (plain, injected, noisy)
    ]
    chex.assert_trees_all_close(*paths, rtol=1e-4)


@pytest.mark.slow
def test_updates_outside_jit_compile_once(kind):
    opt = TRANSFORMS[kind]()
    params, state, step = start(), opt.init(start()), stepper(kind, opt)
    for _ in range(2):
        params, state = step(params, state)
    with compilations() as seen:
        for _ in range(12):
            params, state = step(params, state)
    assert not seen
    expected = scan(step, start(), opt.init(start()), 14)[0]
    chex.assert_trees_all_close(params, expected, atol=1e-2)


def test_map_params_reaches_what_it_does_in_the_plain_optimizer():
    adam = optax.adam(0.1)
    for opt, count in ((adam, 4), (ng.with_ngmres(adam), 4), (ng.ngmres(), 2)):
        state = opt.init(start())
        marked = optax.tree.map_params(
            opt, lambda _: "param", state, transform_non_params=lambda _: None
        )
        assert jax.tree.leaves(marked) == ["param"] * count
        chex.assert_trees_all_equal(optax.tree.map_params(opt, lambda x: x, state), state)


def test_an_empty_group_of_a_partition(kind):
    sgd = optax.sgd(0.1)
    opt = optax.partition({"none": TRANSFORMS[kind](), "all": sgd}, {"w": "all", "b": "all"})
    paths = [
        scan(stepper(kind, o), start(), o.init(start()), 5)[2] for o in (opt, optax.chain(sgd))
    ]
    chex.assert_trees_all_close(*paths)


@pytest.mark.parametrize("kind", ["ngmres", "with_ngmres"])
def test_a_value_fn_with_any_keywords_gets_only_the_users(kind):
    opt, seen = TRANSFORMS[kind](), set()

    def value_fn(params, **keywords):
        seen.update(keywords)
        return loss(params) if keywords["weight"] > 0 else 0.0  # a Python number stays one

    def update(params):
        extras = {"value": 1.0, "grad": params, "value_fn": value_fn, "weight": 0.5}
        return opt.update(params, opt.init(params), params, **extras)

    jax.eval_shape(update, start())
    assert seen == {"weight"}


@pytest.mark.parametrize(
    "method", [ng.methods.Fused(), ng.methods.Classic()], ids=["fused", "classic"]
)
@pytest.mark.slow
def test_a_frozen_leaf_stays_even_while_its_gradient_is_zero(method):
    def hinged(p):
        a, b = p["a"], p["b"]
        return (
            (a[0] - 3) ** 2
            + 10 * (a[1] - 1) ** 2
            + 5 * jax.nn.relu(a[1] - b) ** 2
            + jnp.sum(a**4) / 10
        )

    opt = optax.chain(optax.freeze({"a": False, "b": True}), ng.ngmres(method))
    params = {"a": jnp.zeros(2), "b": jnp.ones(())}
    params, _, path = scan(stepper("ngmres", opt, hinged), params, opt.init(params), 30)
    np.testing.assert_array_equal(path["b"], 1)
    np.testing.assert_allclose(jax.grad(hinged)(params)["a"], 0, atol=1e-3)
