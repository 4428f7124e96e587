"""No answer is stale, and nothing outlives its function."""

import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from helpers import compilations

import jax_ngmres as ng
from jax_ngmres._runtime import cpu
from jax_ngmres._runtime.cache import Cache

slow = pytest.mark.slow
START = np.zeros(3, np.float32)
SHAPE = jax.ShapeDtypeStruct((3,), np.float32)


def squares(x, target):
    return jnp.sum((x - target) ** 2)


class Holder:
    target = START

    def loss(self, x):
        return squares(x, self.target)

    __call__ = loss


class EquinoxLoss(eqx.Module):
    holder: Holder = eqx.field(static=True)

    def __call__(self, x):
        return self.holder(x)


class NnxLoss(nnx.Module):
    def __init__(self, holder):
        self.holder = holder

    def __call__(self, x):
        return self.holder(x)


def from_dict(x, d):
    return squares(x, d["target"])


def with_rule(holder):
    loss = jax.custom_vjp(lambda x: holder(x))
    loss.defvjp(lambda x: (loss(x), x), lambda x, weight: (2 * weight * (x - holder.target),))
    return loss


def with_callback(holder):
    return lambda x: squares(x, jax.pure_callback(lambda: np.float32(holder.target + START), SHAPE))


# Each gives a loss and its `args`. These are made once, and used again after every change.
KEPT = {
    "method": lambda h: (h.loss, ()),
    "object": lambda h: (h, ()),
    "partial": lambda h: (functools.partial(from_dict, d=vars(h)), ()),
    "Partial": lambda h: (jax.tree_util.Partial(h.loss), ()),
    "dict in args": lambda h: (from_dict, (vars(h),)),
    "Equinox": lambda h: (EquinoxLoss(h), ()),
    "NNX": lambda h: (NnxLoss(h), ()),
    "NNX in args": lambda h: (lambda x, module: module(x), (NnxLoss(h),)),
    "callback": lambda h: (with_callback(h), ()),
    "function": lambda h: (lambda x: h(x), ()),
    "custom derivative": lambda h: (with_rule(h), ()),
}
# JAX itself traces a function under `jit` once.
REMADE = {
    "jitted": lambda h: (jax.jit(lambda x: h(x)), ()),
}


def change(holder, rng):
    new, way = rng.integers(-9, 9, 3).astype(np.float32), rng.integers(5)
    if way == 0 and isinstance(holder.target, np.ndarray):
        holder.target[:] = new
    else:
        holder.target = [new, new, jnp.asarray(new), float(new[0] > 0), int(new[0] > 0)][way]


@slow
@pytest.mark.parametrize("name", KEPT | REMADE)
def test_the_answer_is_that_of_a_fresh_computation(name):
    rng, holders, make = np.random.default_rng(0), [Holder(), Holder()], (KEPT | REMADE)[name]
    for holder in holders:
        holder.target = np.ones(3, np.float32)
    losses = list(map(make, holders))
    for turn in range(14):
        i = turn if turn < 2 else rng.integers(2)
        if turn >= 2:
            change(holders[i], rng)
        loss, args = losses[i] if name in KEPT else make(holders[i])
        result = ng.minimize(loss, START, args=args, tol=1e-4)
        np.testing.assert_allclose(result.params, holders[i].target + START, atol=1e-4)


def in_a_loop(holder):
    def add(x, total):
        return total + holder(x) + jax.nn.relu(x[0] - 9)

    return lambda x: jax.lax.fori_loop(0, 1, lambda _, total: add(x, total), 0.0)


CLOSURES = {
    "lambda": lambda h: lambda x: h(x),
    "partial": lambda h: functools.partial(squares, target=h.target),
    "jitted": lambda h: jax.jit(functools.partial(squares, target=h.target)),
    "custom derivative": with_rule,
    "in a loop": in_a_loop,
}


def solved_and_forgotten(make, value):
    holder = Holder()
    holder.target = jnp.full(3, value, "float32")
    result = ng.minimize(make(holder), START, tol=1e-4)
    np.testing.assert_allclose(result.params, value, atol=1e-4)
    return weakref.ref(holder), weakref.ref(holder.target)


@slow
@pytest.mark.parametrize("make", CLOSURES.values(), ids=CLOSURES)
def test_hundreds_of_closures_compile_nothing_and_leave_nothing(make):
    solved_and_forgotten(make, 1.0)
    gc.collect()
    before = len(jax.live_arrays())
    with compilations() as seen:
        references = [r for i in range(200) for r in solved_and_forgotten(make, i / 100)]
    gc.collect()
    assert not seen and len(jax.live_arrays()) <= before
    assert not any(reference() for reference in references)


@slow
def test_a_program_that_holds_a_users_constant_goes_with_the_function():
    def nested(holder):
        inner = jax.jit(functools.partial(squares, target=holder.target))
        return lambda x: jax.lax.fori_loop(0, 1, lambda _, total: total + inner(x), 0.0)

    references = solved_and_forgotten(nested, 2.0)
    for _ in range(3):  # each collection frees what the next cache was waiting for
        gc.collect()
    assert not any(reference() for reference in references)


def test_a_cache_is_bounded_and_keeps_nothing_of_what_it_drops():
    cache, owner, keys = Cache(2), Holder(), [Holder() for _ in range(3)]
    for key in keys:
        cache.put(key, 1, [owner])
    references = list(map(weakref.ref, keys))
    del key, keys
    assert [r() is not None for r in references] == [False, True, True]
    del owner
    assert not any(r() for r in references)


@slow
def test_a_derivative_in_the_bounds_alone_uses_each_losss_own_rule():
    def slope(factor):
        scaled = jax.custom_jvp(lambda x: x)
        scaled.defjvp(lambda x, t: (x[0], factor * t[0]))
        half_square = jax.custom_jvp(lambda x: x**2 / 2)
        half_square.defjvp(lambda x, t: (x[0] ** 2 / 2, scaled(x[0]) * t[0]))

        def solved(lower):
            def loss(x):
                return half_square(x[1]) - x[0] * x[1] + 5 * x[0] ** 2

            bounds = jnp.array([lower, -9]), None
            return ng.minimize(loss, jnp.ones(2), bounds=bounds, tol=1e-5).params[1]

        return jax.grad(solved)(1.0)

    np.testing.assert_allclose([slope(1.0), slope(2.0)], [1, 0.5], rtol=1e-5)


@slow
def test_a_bare_vmap_over_new_lambdas_with_relu_compiles_once():
    def solve(c):
        return ng.minimize(lambda x: squares(x, c) + jnp.sum(jax.nn.relu(x - 9)), START, tol=1e-4)

    targets = jnp.ones((2, 3))
    jax.vmap(solve)(targets)
    with compilations() as seen:
        result = jax.vmap(solve)(targets)
    assert not seen and result.success.all()


def test_a_ref_is_named():
    ref = jax.new_ref(jnp.ones(3))
    with pytest.raises(TypeError, match=r"`jax.Ref`"):
        ng.minimize(lambda x: squares(x, ref[...]), START)


def branching(x):
    return x - 2 if x[0] < 5 else 3 * x


SOLVERS = {
    "minimize": lambda f, x: ng.minimize(lambda x: jnp.sum(f(x) ** 2), x, tol=1e-4),
    "least_squares": lambda f, x: ng.least_squares(f, x),
    "accelerate": lambda f, x: ng.accelerate(lambda x: x - f(x) / 2, x),
}


@slow
@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_without_jit_a_function_sees_real_values(solve):
    with jax.disable_jit():
        result = solve(branching, jnp.ones(2))
    assert result.success
    np.testing.assert_allclose(result.params, 2, rtol=1e-4)


@slow
@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_a_bare_call_under_a_transfer_guard(solve):
    start = jnp.ones(2)
    with jax.transfer_guard("disallow"):
        result = solve(lambda x: x - 2, start)
    np.testing.assert_allclose(result.params, 2, rtol=1e-4)


@pytest.mark.parametrize("opt", [ng.ngmres(), ng.with_ngmres(optax.adam(0.1))], ids=["own", "adam"])
def test_a_state_from_shapes_alone(opt):
    described, real = (opt.init({"w": leaf}) for leaf in (SHAPE, jnp.zeros(3)))
    jax.tree.map(np.testing.assert_array_equal, described, real)


def test_numpy_code_needs_no_cpu_backend(monkeypatch):
    def absent(*_, **__):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "local_devices", absent)
    with cpu.float64_on_cpu():
        assert jnp.ones(1).dtype == np.float64
