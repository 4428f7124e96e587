"""What both transformations must do, with the real libraries."""

import chex
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from flax.training.train_state import TrainState
from helpers import all_finite, compilations
from training import INNER, TRANSFORMS, X, Y, extras, loss, scan, start, stepper

import jax_ngmres as ng

STEPS = 90
GOOD = 1e-3  # the plain optimizer is still above 0.02


@pytest.fixture(params=TRANSFORMS)
def kind(request):
    return request.param


def trained(kind, opt, params=None, steps=STEPS, loss=loss):
    params = start() if params is None else params
    return scan(stepper(kind, opt, loss), params, opt.init(params), steps)[:2]


@pytest.mark.slow
def test_it_beats_the_plain_optimizer_under_scan(kind, dtype):
    assert loss(trained(kind, TRANSFORMS[kind](), start(dtype))[0]) < GOOD
    assert loss(trained("gradients_only", INNER)[0]) > 20 * GOOD


@pytest.mark.exact
@pytest.mark.slow
def test_donation_checkpoints_bad_batches_and_the_minimiser(kind, tmp_path):
    """Several contracts in one test, since they share a compiled step."""
    opt = TRANSFORMS[kind]()
    if kind != "ngmres":
        opt = ng.with_ngmres(optax.chain(optax.zero_nans(), INNER), every=3)
    step = jax.jit(stepper(kind, opt), donate_argnums=(0, 1))

    def fresh(params):
        return params, opt.init(params)

    def run(carry, count, x=X):
        for _ in range(count):
            carry = step(*carry, x=x)
        return carry

    carry = fresh(start())
    with compilations() as seen:
        straight = run(carry, 15)
    assert len(seen) == 1

    carry = run(fresh(start()), 7)
    assert all(leaf.size > 0 for leaf in jax.tree.leaves(carry))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "7", carry)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "7", fresh(start()))
    from_bytes = serialization.from_bytes(fresh(start()), serialization.to_bytes(carry))
    chex.assert_trees_all_equal(run(restored, 8), run(from_bytes, 8), straight)

    for before in (0, 4, 5, 6):
        params, state = run(run(run(fresh(start()), before), 1, X * np.nan), STEPS)
        assert all_finite(state)
        assert loss(params) < GOOD

    exact = {"w": jnp.zeros((3, 1)), "b": jnp.zeros(1)}
    step = jax.jit(stepper(kind, opt, lambda p, x: jnp.sum((x @ p["w"] + p["b"]) ** 2)))
    params, state = run(fresh(exact), 100)
    chex.assert_trees_all_equal(params, start())
    assert all_finite(state)


def chained_and_guarded(make):
    return optax.apply_if_finite(optax.chain(optax.clip_by_global_norm(1.0), make()), 3)


def injected(make):
    if make is ng.ngmres:
        return optax.inject_hyperparams(ng.ngmres)()

    def factory(learning_rate):
        return ng.with_ngmres(optax.chain(optax.clip(1.0), optax.sgd(learning_rate)), every=3)

    return optax.inject_hyperparams(factory)(optax.linear_schedule(0.15, 0.1, 50))


@pytest.mark.parametrize("wrap", [chained_and_guarded, injected])
@pytest.mark.slow
def test_wrappers(kind, wrap):
    assert loss(trained(kind, wrap(TRANSFORMS[kind]))[0]) < GOOD


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.slow
def test_multi_steps(kind, precision):
    opt = optax.MultiSteps(TRANSFORMS[kind](), 4).gradient_transformation()
    params, _ = trained(kind, opt, start(precision), 4 * STEPS)
    chex.assert_trees_all_equal_dtypes(params, start(precision))
    assert loss(params) < (GOOD if precision == "float32" else loss(start()) / 10)


@pytest.mark.slow
def test_a_frozen_parameter(kind):
    def coupled(p):
        return (p["a"] + p["b"] - 3) ** 2 + (p["a"] - 1) ** 2

    freeze = optax.freeze({"a": False, "b": True})
    options = [optax.chain(freeze, TRANSFORMS[kind]())]
    if kind != "ngmres":
        options.append(ng.with_ngmres(optax.chain(optax.sgd(0.02), freeze), every=3))
    for opt in options:
        params, _ = trained(kind, opt, {"a": jnp.zeros(()), "b": jnp.zeros(())}, loss=coupled)
        np.testing.assert_allclose(params["a"], 2, rtol=1e-4)
        assert params["b"] == 0


@pytest.mark.slow
def test_complex_parameters(kind):
    def distance(z):
        return jnp.sum(jnp.array([1, 0.1]) * abs(z - (1 + 2j)) ** 2)

    opt = TRANSFORMS[kind]()

    def step(z, state):
        value, grad = jax.value_and_grad(distance)(z)
        updates, state = opt.update(
            grad.conj(), state, z, **extras(kind, value, grad.conj(), distance)
        )
        return z + updates, state

    z = jnp.zeros(2, complex)
    np.testing.assert_allclose(scan(step, z, opt.init(z), STEPS)[0], 1 + 2j, atol=1e-2)


def model_loss(model):
    return jnp.mean(jnp.log(jnp.cosh(jax.vmap(model)(X) - Y)))


@pytest.mark.slow
def test_flax_nnx(kind):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, TRANSFORMS[kind](), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, _, rest = nnx.split(model, nnx.Param, ...)
        value, grad = nnx.value_and_grad(model_loss)(model)
        keywords = extras(kind, value, grad, lambda p: model_loss(nnx.merge(graph, p, rest)))
        optimizer.update(model, grad, **keywords)

    for _ in range(2 * STEPS):  # its random start is further off
        step(model, optimizer)
    assert model_loss(model) < GOOD


@pytest.mark.slow
def test_equinox(kind):
    params, static = eqx.partition(eqx.nn.MLP(3, 1, 4, 0, key=jax.random.key(0)), eqx.is_array)

    def value_fn(params):
        return model_loss(eqx.combine(params, static))

    assert value_fn(trained(kind, TRANSFORMS[kind](), params, loss=value_fn)[0]) < GOOD


@pytest.mark.slow
def test_flax_linen(kind):
    model = nn.Dense(1)
    params = model.init(jax.random.key(0), X)

    def value_fn(params):
        return model_loss(lambda x: model.apply(params, x))

    assert value_fn(trained(kind, TRANSFORMS[kind](), params, loss=value_fn)[0]) < GOOD


@pytest.mark.slow
def test_train_state_trains_or_says_what_to_pass():
    def train(opt):
        def step(state, _):
            return state.apply_gradients(grads=jax.grad(loss)(state.params)), None

        state = TrainState.create(apply_fn=None, params=start(), tx=opt)
        return jax.lax.scan(step, state, length=STEPS)[0].params

    assert loss(train(TRANSFORMS["gradients_only"]())) < GOOD
    with pytest.raises(TypeError, match=r"value=value, grad=grad, value_fn=loss.*with_ngmres"):
        train(ng.ngmres())


@pytest.mark.slow
def test_vmap_lanes_equal_solo_runs(kind):
    opt = TRANSFORMS[kind]()
    run = jax.jit(lambda b: trained(kind, opt, {**start(), "b": b}, 10)[0])
    lanes = jax.vmap(run)(jnp.array([[2.0], [jnp.nan]]))
    chex.assert_trees_all_close(
        jax.tree.map(lambda x: x[0], lanes), run(jnp.array([2.0])), atol=1e-3
    )


@pytest.mark.parametrize("kind", ["ngmres", "with_ngmres"])
def test_a_missing_argument_shows_the_call_to_write(kind):
    opt = TRANSFORMS[kind]()
    grad, state = start(), opt.init(start())
    with pytest.raises(TypeError, match=r"`params`.*opt.update\(grad, state, params"):
        opt.update(grad, state)
    with pytest.raises(TypeError, match=r"`batch`.*batch=batch"):
        opt.update(grad, state, start(), value=0.0, grad=grad, value_fn=lambda p, batch: 0.0)
