"""A program is reused only for the same computation, and is reused for that."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import compilations, slow_except
from jax.experimental import checkify

import jax_ngmres as ng

START = np.zeros(3, np.float32)


class Model:
    target = None

    def loss(self, x):
        return jnp.sum(
            jax.nn.softplus(x - self.target) + jax.nn.relu(self.target - x) ** 2 / 9 - x / 2
        )

    def step(self, x):
        return (x + self.target) / 2

    __call__ = loss


def through_args(x, model):
    return model.loss(x)


SOLVES = {
    "method": lambda model: ng.minimize(model.loss, START),
    "object": lambda model: ng.minimize(model, START),
    "args": lambda model: ng.minimize(through_args, START, args=(model,)),
    "lambda": lambda model: ng.minimize(lambda x: model.loss(x), START),
    "accelerate": lambda model: ng.accelerate(model.step, START, loss=model.loss),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("kind", [float, int, np.array, jnp.array])
def test_a_changed_attribute_gives_the_new_answer_and_compiles_nothing(name, kind):
    model = Model()
    targets = [kind([t, t, t]) if "array" in kind.__name__ else kind(t) for t in (2.0, 3.0, -1.0)]
    for i, target in enumerate(targets):
        model.target = target
        with compilations() as seen:
            result = SOLVES[name](model)
        assert result.success
        np.testing.assert_allclose(result.params, np.broadcast_to(target, 3), atol=1e-5)
        assert i == 0 or not seen


@pytest.mark.slow
@pytest.mark.exact  # only a first run compiles
def test_a_closed_over_number_is_data_but_an_exponent_is_compiled_in():
    for i, centre in enumerate((1.5, 2.5, 2.0)):
        with compilations() as seen:
            result = ng.minimize(lambda x, c=centre: jnp.sum(abs(x - c) ** 2.5), START, tol=1e-6)
        np.testing.assert_allclose(result.params, centre, atol=1e-3)
        assert i == 0 or not seen
    with compilations() as seen:
        ng.minimize(lambda x: jnp.sum(abs(x - 1.5) ** 2.25), START, tol=1e-6)
    assert seen


@pytest.mark.slow
def test_an_array_changed_in_place_a_partial_and_a_preconditioner():
    model = Model()
    model.target, partial = np.ones(3, np.float32), functools.partial(through_args, model=model)
    for _ in range(2):
        model.target += 1
        np.testing.assert_allclose(ng.minimize(partial, START).params, model.target, atol=1e-5)
        options = {"method": ng.methods.Classic(model.step), "max_evals": 2}
        first_step = ng.minimize(model.loss, START, **options).params
        np.testing.assert_allclose(first_step, model.target / 2)


@pytest.mark.slow
def test_a_changed_structure_or_derivative_rule_is_noticed():
    def looped(count):
        return lambda x: jnp.sum((x - jax.lax.fori_loop(0, 2, lambda _, t: t + count, 0.0)) ** 2)

    def shifted_gradient(shift):
        loss = jax.custom_vjp(lambda x: jnp.sum(x**2) * 0 + 1e9)
        loss.defvjp(lambda x: (loss(x), x), lambda x, cotangent: (cotangent * (x - shift),))
        return loss

    for value in (1.0, 2.0):
        np.testing.assert_allclose(
            ng.minimize(looped(value), START, tol=1e-5).params, 2 * value, 1e-5
        )
        np.testing.assert_allclose(
            ng.minimize(shifted_gradient(value), START, tol=1e-5).params, value, 1e-5
        )


@pytest.mark.slow
def test_functions_that_differ_only_in_a_second_derivative():
    def slope(factor):
        scaled = jax.custom_jvp(lambda x: x)
        scaled.defjvp(lambda x, t: (x[0], factor * t[0]))
        half_square = jax.custom_jvp(lambda x: x**2 / 2)
        half_square.defjvp(lambda x, t: (x[0] ** 2 / 2, scaled(x[0]) * t[0]))

        def solved(c):
            return ng.minimize(lambda x, c: half_square(x) - c * x, 0.0, args=(c,), tol=1e-5).params

        solved(1.0)
        return jax.grad(solved)(1.0)

    np.testing.assert_allclose([slope(1.0), slope(2.0)], [1, 0.5], rtol=1e-5)


TARGET = 1.0


def reads_a_global(x):
    return x - TARGET


GLOBAL_SOLVES = {
    "minimize": lambda f: ng.minimize(lambda x: jnp.sum(f(x) ** 2), START, tol=1e-4).params,
    "least_squares": lambda f: ng.least_squares(f, START).params,
    "root": lambda f: ng.root(f, START).params,
    "accelerate": lambda f: ng.accelerate(lambda x: x - f(x) / 2, START).params,
    "curve_fit": lambda f: ng.curve_fit(lambda _, a: f(jnp.full(3, a)), START, START).popt,
}


@pytest.mark.parametrize("solve", slow_except(["minimize"], GLOBAL_SOLVES))
def test_a_changed_global_gives_the_new_answer_and_compiles_nothing(solve, monkeypatch):
    array = np.full(3, 2, np.float32)
    for i, target in enumerate((4.0, 5.0, array, array)):
        array += 1
        monkeypatch.setitem(globals(), "TARGET", target)
        with compilations() as seen:
            found = solve(reads_a_global)
        np.testing.assert_allclose(found, np.mean(target), rtol=1e-4)
        assert i % 2 == 0 or not seen


def test_a_function_under_jit_keeps_its_trace():
    traces = []

    def loss(x, c):
        traces.append(x.dtype)
        return jnp.sum((x - c) ** 2)

    for function, count in ((jax.jit(loss), 1), (loss, 4)):
        for c in (1.0, 2.0, 3.0):
            np.testing.assert_allclose(
                ng.minimize(function, START, args=(c,), tol=1e-4).params, c, 1e-4
            )
        assert len(traces) == count


@pytest.mark.slow
def test_errors_that_are_read_later_are_those_of_the_data_as_they_were():
    x = np.arange(1, 5, dtype=np.float32)
    options = {"absolute_sigma": True, "jacobian": "matrix_free"}
    errors = ng.uncertainty(jnp.ones(4), residuals=jnp.multiply, args=(x,), **options)
    x *= 10
    np.testing.assert_allclose(errors.stderr, 1 / np.arange(1, 5), rtol=1e-4)


@pytest.mark.slow
def test_a_method_that_prints_or_calls_python_reports_to_its_own_object():
    class Talker:
        def __init__(self):
            self.seen = []

        def loss(self, x):
            jax.debug.print("{} at {x}", 1, x=x)
            jax.debug.callback(lambda x: self.seen.append(x), x)
            centre = jax.pure_callback(lambda: np.float32(2), x[0])
            return jnp.sum((x - centre) ** 2)

    first, second = Talker(), Talker()
    for talker, calls in ((first, 1), (first, 2), (second, 1)):
        result = ng.minimize(talker.loss, START, tol=1e-4)
        jax.effects_barrier()
        assert len(talker.seen) == calls * result.num_evals


@pytest.mark.slow
def test_callbacks_that_count_for_themselves_are_not_confused():
    def count_evaluations():
        count = 0

        def add():
            nonlocal count
            count += 1

        def loss(x):
            jax.debug.callback(add)
            return jnp.sum((x - 1) ** 2)

        result = ng.minimize(loss, START, tol=1e-4)
        jax.effects_barrier()
        return count == result.num_evals

    assert count_evaluations()
    assert count_evaluations()


def test_an_unhashable_object_compiles_once():
    @dataclasses.dataclass
    class Settings:
        target: float

    ng.minimize(lambda x, s: jnp.sum((x - s.target) ** 2), START, args=(Settings(1.0),), tol=1e-4)
    with compilations() as seen:
        result = ng.minimize(
            lambda x, s: jnp.sum((x - s.target) ** 2), START, args=(Settings(5.0),), tol=1e-4
        )
    assert not seen
    np.testing.assert_allclose(result.params, 5, rtol=1e-5)


def broadcasts(x):
    return jnp.sum((x - jnp.ones((3, 1))) ** 2)


def promotes(x):
    return jnp.sum((x - jnp.ones(3, "int32")) ** 2)


def _update(opt, loss):
    return opt.update(START + 1, opt.init(START), START, value=1.0, grad=START + 1, value_fn=loss)


def _as_optimizer(function):
    return optax.stateless(lambda grad, _: grad * function(grad))


USES = {
    "loss": lambda f: ng.minimize(f, START),
    "step": lambda f: ng.accelerate(lambda x: x * f(x), START),
    "accelerate's loss": lambda f: ng.accelerate(jnp.cos, START, loss=f),
    "preconditioner": lambda f: ng.minimize(
        jnp.sum, START, method=ng.methods.Classic(lambda x: x * f(x))
    ),
    "optimizer": lambda f: ng.minimize(jnp.sum, START, method=ng.methods.Classic(_as_optimizer(f))),
    "ngmres": lambda f: _update(ng.ngmres(), f),
    "with_ngmres": lambda f: _update(ng.with_ngmres(optax.sgd(0.1)), f),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_the_users_settings_hold_in_their_functions(use):
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        use(broadcasts)
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="strict"):
        use(promotes)


@pytest.mark.parametrize("method", ["accelerated", "ngmres"])
def test_our_own_functions_are_not_held_to_them(method):
    tensor, mask = np.ones((3, 4, 2), np.float32), np.ones((3, 4, 2), bool)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = jax.eval_shape(lambda t: ng.cp.decompose(t, 2, mask=mask, method=method), tensor)
    assert fit.weights.shape == (2,)


@pytest.mark.slow
def test_checkify_sees_into_the_loss_and_finds_nothing_of_ours():
    def solve(index):
        return ng.minimize(lambda x: jnp.sum((x - 1) ** 2) + x[index], jnp.zeros(3)).params

    checked = jax.jit(checkify.checkify(solve, checkify.index_checks))
    assert "out-of-bounds" in checked(7)[0].get()
    error, params = checked(0)
    assert error.get() is None
    np.testing.assert_allclose(params, [0.5, 1, 1], rtol=1e-5)
