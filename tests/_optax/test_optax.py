"""What is particular to each transformation."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Spy, rosenbrock
from training import X, Y, loss, scan, start, stepper

import jax_ngmres as ng


def cached_stepper(opt, loss):
    """The loop of optax's L-BFGS documentation."""

    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return step


@pytest.mark.parametrize("method", [ng.methods.Fused(), ng.methods.Classic(), ng.methods.NCG()])
@pytest.mark.slow
def test_ngmres_follows_the_iterates_of_minimize(x64, method):
    x, seen, spy = jnp.array([-1.2, 1, 0.5, 0.3]), [], Spy(rosenbrock)
    result = ng.minimize(rosenbrock, x, method=method, tol=0, max_steps=10, callback=seen.append)
    opt = ng.ngmres(method)
    _, state, path = scan(cached_stepper(opt, spy), x, opt.init(x), 10)
    np.testing.assert_allclose(path, [progress.params for progress in seen], atol=1e-7)
    assert len(spy.take()) == state.num_evals + 1 == result.num_evals


def test_ngmres_caches_the_value_at_the_applied_update():
    opt, x, spy = ng.ngmres(), jnp.array([-30.3, 7.7, 1e-3]), Spy(rosenbrock)
    step, state = jax.jit(cached_stepper(opt, spy)), opt.init(x)
    for _ in range(20):
        x, state = step(x, state)
        assert any(np.array_equal(x, at) and value == state.value for at, value in spy.take())


@pytest.mark.slow
def test_ngmres_notices_that_a_later_link_made_its_cache_stale():
    opt = optax.chain(ng.ngmres(), optax.scale_by_schedule(optax.linear_schedule(0.3, 0.7, 10)))
    assert loss(scan(cached_stepper(opt, loss), start(), opt.init(start()), 40)[0]) < 1e-6


@pytest.mark.parametrize("kind", ["with_ngmres", "gradients_only"])
def test_with_ngmres_equals_its_inner_optimizer_until_it_extrapolates(kind):
    inner, spy = optax.adam(1e-2), Spy(loss)
    opt = ng.with_ngmres(inner)
    plain = scan(stepper("gradients_only", inner), start(), inner.init(start()), 25)[2]["w"]
    _, state, path = scan(stepper(kind, opt, spy), start(), opt.init(start()), 25)
    np.testing.assert_allclose(path["w"][:19], plain[:19], rtol=1e-6)
    assert abs(path["w"][19] - plain[19]).max() > 0.01
    assert state.num_accepted + state.num_rejected == 1
    assert len(spy.take()) == 25 + state.num_evals
    assert optax.tree.get(state, "count") == 25 - state.num_rejected


def test_with_gradients_only_no_kept_jump_raises_a_convex_loss():
    def valley(x):
        return jnp.sum(jnp.sqrt(1e-2 + (x - jnp.array([3.0, 7.0])) ** 2))

    opt, x = ng.with_ngmres(optax.sgd(0.01)), jnp.zeros(2)
    step, state, steady = jax.jit(stepper("gradients_only", opt, valley)), opt.init(x), []
    for _ in range(400):
        before, (x, state) = state, step(x, state)
        if not state.on_trial:
            steady.append(float(valley(x)))
        if state.num_rejected > before.num_rejected:
            np.testing.assert_allclose(x, before.trail.anchor[0] - before.trail.jump[0], atol=1e-5)
    assert min(state.num_accepted, state.num_rejected) > 0
    assert np.diff(steady).max() < 1e-5
    np.testing.assert_allclose(x, [3, 7], atol=1e-2)


@pytest.mark.parametrize("kind", ["with_ngmres", "gradients_only"])
@pytest.mark.slow
def test_minibatch_noise_is_not_amplified(kind):
    targets = jnp.asarray(Y + np.random.default_rng(1).normal(size=Y.shape))

    def batch_loss(p, rows=slice(None)):
        return jnp.mean((jnp.asarray(X)[rows] @ p["w"] + p["b"] - targets[rows]) ** 2)

    def final_loss(kind, opt):
        def train(key):
            def body(carry, rows):
                return stepper(kind, opt, batch_loss)(*carry, rows=rows), None

            batches = jax.random.randint(key, (500, 4), 0, len(X))
            return batch_loss(jax.lax.scan(body, (start(), opt.init(start())), batches)[0][0])

        return np.median(jax.lax.map(train, jax.random.split(jax.random.key(0), 50)))

    inner = optax.sgd(0.02, momentum=0.9)
    assert final_loss(kind, ng.with_ngmres(inner)) < 1.1 * final_loss("gradients_only", inner)


@pytest.mark.slow
def test_an_inner_line_search_forgets_its_cached_value_after_a_jump():
    search = optax.scale_by_backtracking_linesearch(3, store_grad=True)
    opt = ng.with_ngmres(optax.chain(optax.sgd(0.1), search), every=2)
    step, params, state = jax.jit(cached_stepper(opt, loss)), start(), opt.init(start())
    for _ in range(12):
        params, state = step(params, state)
        cached = optax.value_and_grad_from_state(loss)(params, state=state)[0]
        np.testing.assert_allclose(cached, loss(params), rtol=1e-4)
    assert state.num_accepted > 0


def test_every_can_be_injected():
    opt = optax.inject_hyperparams(ng.with_ngmres, static_args="inner")(optax.sgd(0.05), every=3)
    assert scan(stepper("with_ngmres", opt), start(), opt.init(start()), 9)[
        1
    ].inner_state.num_accepted


def test_states_are_small():
    params = jnp.zeros(10_000)
    for opt, copies in ((ng.ngmres(), 2 * 20 + 3), (ng.with_ngmres(optax.sgd(1)), 2 * 5 + 3)):
        state = opt.init(params)
        assert sum(leaf.size for leaf in jax.tree.leaves(state)) // params.size == copies
        chex.assert_tree_has_only_ndarrays(state)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ng.ngmres(10), "`method`"),
        (lambda: ng.with_ngmres(optax.adam), "`inner`"),
        (lambda: ng.with_ngmres(optax.sgd(1), every=0), "`every`"),
        (lambda: ng.with_ngmres(optax.sgd(1), window=10**6), "`window`.*at most 1000"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_constraint_after_the_wrapper_holds_for_its_jumps_too():
    opt = optax.chain(ng.with_ngmres(optax.sgd(0.01)), optax.keep_params_nonnegative())

    def step(carry, _):
        w, state = carry
        updates, state = opt.update(2 * (w + 1), state, w)
        return (w + updates, state), w + updates

    w = jnp.full(2, 3.0)
    _, path = jax.lax.scan(step, (w, opt.init(w)), length=200)
    assert path.min() == 0 and not path[-1].any()
    assert np.argmax(path[:, 0] == 0) < np.log(4) / -np.log(0.98)  # sooner than the plain descent
