"""vmap, differentiation and lowering for accelerators."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import Spy, rosenbrock
from training import TRANSFORMS, start, stepper

import jax_ngmres as ng
from jax_ngmres.methods import LBFGS, NCG, Classic

_rng = np.random.default_rng(0)
A, B = _rng.normal(size=(12, 4)).astype("float32"), _rng.normal(size=12).astype("float32")


def ridge(w, decay, b=B):
    return (jnp.sum((A @ w - b) ** 2) + decay * w @ w) / 2


def ridge_solution(decay, b=B):
    a = jnp.asarray(A, float)
    return jnp.linalg.solve(a.T @ a + decay * jnp.eye(4), a.T @ b)


def contraction(x, rate):
    return rate * jnp.tanh(A[:4] @ x / 3) + 1


def iterated(rate):
    return jax.lax.scan(lambda x, _: (contraction(x, rate), None), jnp.zeros(4), length=300)[0]


@pytest.mark.parametrize(
    "solve",
    [
        lambda c: ng.minimize(
            lambda x: rosenbrock(x * c), jnp.zeros(2), history=True, max_steps=60
        ),
        lambda c: ng.minimize(ridge, jnp.zeros(4), args=(c,), method=Classic(), tol=1e-9),
        # More unknowns than steps compared: a singular window would magnify rounding.
        lambda c: ng.accelerate(
            lambda x: c / 5 * jnp.tanh(A @ A.T @ x / 9) + 1, jnp.zeros(12), history=True
        ),
        lambda c: ng.cp.decompose(c + jnp.sin(jnp.arange(24.0)).reshape(2, 3, 4) / 9, 1),
    ],
    ids=["fused", "classic", "accelerate", "cp"],
)
def test_each_lane_of_vmap_is_its_solo_run(x64, solve, capfd):
    inputs = jnp.array([0.5, jnp.nan, 3.0])
    lanes, solo = jax.jit(jax.vmap(solve))(inputs), jax.jit(solve)
    assert lanes.status.tolist() == [ng.Status.CONVERGED, ng.Status.NON_FINITE, ng.Status.CONVERGED]
    assert "not finite" in lanes.message[1]
    assert "2 CONVERGED, 1 NON_FINITE" in repr(lanes)
    for i in (0, 2):
        lane, alone = jax.tree.map(lambda leaf, i=i: leaf[i], lanes), solo(inputs[i])
        answer = "factors" if hasattr(lane, "factors") else "params"
        chex.assert_trees_all_close(getattr(lane, answer), getattr(alone, answer), atol=1e-8)
        if lane.history is not None:
            np.testing.assert_allclose(lane.history.value[:9], alone.history.value[:9], atol=1e-9)
    assert capfd.readouterr() == ("", "")


def test_a_finished_lane_of_vmap_does_not_hold_up_the_others():
    # The first lane has no steps to take, and on its slope a search would use all 20 trials.
    spy = Spy(lambda x, endless: jnp.where(endless, x.sum(), rosenbrock(x)))

    def solve(endless):
        steps = jnp.where(endless, 0, 10)
        return ng.minimize(spy, jnp.zeros(2), args=(endless,), tol=0, max_steps=steps)

    lanes = jax.vmap(solve)(jnp.array([True, False]))
    assert lanes.num_steps.tolist() == [0, 10]
    assert len(spy.take()) == 2 * lanes.num_evals[1]


def test_derivatives_of_minimize_equal_the_closed_form(dtype):
    def solved(decay, b):
        def loss(w, decay):  # `b` is closed over, `decay` comes through `args`
            return ridge(w, decay, b), w @ w

        result = ng.minimize(loss, jnp.zeros(4), args=(decay,), has_aux=True)
        return result.params, result.value, result.aux

    def exact(decay, b):
        w = ridge_solution(decay, b)
        return w, ridge(w, decay, b), w @ w

    point = jnp.asarray(0.7), jnp.asarray(B, dtype)
    expected = jax.jit(jax.jacfwd(exact, (0, 1)))(*point)
    for jacobian in (jax.jacrev, jax.jacfwd)[: 1 + (dtype == np.float64)]:
        found = jax.jit(jacobian(solved, (0, 1)))(*point)
        chex.assert_trees_all_close(found, expected, atol=1e-5 if dtype == np.float32 else 1e-9)


def test_second_derivatives_and_finite_differences_on_a_nonlinear_loss(x64):
    @jax.jit
    def least(c):
        return ng.minimize(lambda x: jnp.sum(jnp.cosh(A @ x - c * B)), jnp.zeros(4)).value

    h, values = 1e-3, [least(np.float64(1 + k * 1e-3)) for k in (-1, 0, 1)]
    slope, curvature = jax.jit(lambda c: jax.jvp(jax.grad(least), (c,), (jnp.ones_like(c),)))(
        np.float64(1)
    )
    np.testing.assert_allclose(slope, (values[2] - values[0]) / (2 * h), rtol=1e-5)
    np.testing.assert_allclose(curvature, (values[2] - 2 * values[1] + values[0]) / h**2, rtol=1e-5)


def test_derivatives_of_accelerate_equal_the_unrolled_iterations(dtype):
    def solved(rate):
        return ng.accelerate(lambda x: contraction(x, rate), jnp.zeros(4)).params

    expected = jax.jacfwd(iterated)(0.9)
    for jacobian in (jax.jacrev, jax.jacfwd)[: 1 + (dtype == np.float64)]:
        found = jax.jit(jacobian(solved))(0.9)
        np.testing.assert_allclose(found, expected, atol=1e-4 if dtype == np.float32 else 1e-8)


def test_derivatives_of_accelerates_value_and_of_a_cp_fit(x64):
    def value(decay):
        def step(w, decay):
            return w - 0.03 * jax.grad(ridge)(w, decay)

        return ng.accelerate(step, jnp.zeros(4), loss=ridge, args=(decay,)).value

    np.testing.assert_allclose(jax.grad(value)(0.7), np.sum(ridge_solution(0.7) ** 2) / 2, 1e-7)

    # The best rank-1 weight is the spectral norm, whose gradient is the unit component.
    def weight(tensor):
        fit = ng.cp.decompose(tensor, 1)
        return fit.weights[0], fit.to_tensor() / fit.weights[0]

    grad, component = jax.jit(jax.grad(weight, has_aux=True))(
        np.random.default_rng(0).random((3, 4, 2))
    )
    np.testing.assert_allclose(grad, component, atol=1e-7)


def test_a_derivative_that_cannot_be_trusted_is_nan():
    @jax.jit
    @jax.grad
    def slope(c, power, max_steps):
        def loss(x):
            return jnp.sum(jnp.where(power == 2, jnp.cosh(x) * jnp.array([1, 9]), x**4) - c * x)

        return ng.minimize(loss, jnp.zeros(2), max_steps=max_steps).params[0]

    np.testing.assert_allclose(slope(1.0, 2, 99), 0.5**0.5, rtol=1e-4)
    assert np.isnan(slope(1.0, 2, 1))  # not converged
    assert np.isnan(slope(0.0, 4, 99))  # a singular Hessian
    assert np.isnan(jax.grad(lambda c: ng.accelerate(lambda x: x + c, 1.0).params)(0.0))


def test_nothing_of_the_derivative_is_compiled_unless_asked_for():
    def solve(decay):
        return ng.minimize(ridge, jnp.zeros(4), args=(decay,)).params[0]

    assert "linear_solve" not in str(jax.make_jaxpr(solve)(1.0))
    assert "linear_solve" in str(jax.make_jaxpr(jax.grad(solve))(1.0))


def _update(kind):
    opt = TRANSFORMS[kind]() if kind != "ngmres" else ng.ngmres()

    def loss(p):
        return sum(jnp.sum(jnp.cosh(leaf - 1)) for leaf in p.values())

    return lambda x: stepper(kind, opt, loss)({**start(), "b": x}, opt.init({**start(), "b": x}))


def _minimizer(method):
    return lambda x: ng.minimize(rosenbrock, x, method=method, history=True)


def _cp(**options):
    return lambda x: ng.cp.decompose(x.reshape(600, 2, 2), 2, **options)


# None of these losses has a product of its own, so each one in the program is the library's.
ENTRY_POINTS = {
    "fused": _minimizer(ng.methods.Fused()),
    "classic": _minimizer(Classic(optax.adam(0.1), recombine="objective")),
    "lbfgs": _minimizer(LBFGS()),
    "ncg": _minimizer(NCG()),
    "accelerate": lambda x: ng.accelerate(jnp.cos, x, loss=rosenbrock),
    "cp": _cp(),
    "cp masked": _cp(mask=np.ones((1, 1, 1)), nonnegative=True, num_starts=2),
    "cp ngmres": _cp(method="ngmres"),
    "grad minimize": jax.grad(lambda c: ng.minimize(lambda x: rosenbrock(x * c), c).params[0]),
    "grad accelerate": jax.grad(lambda c: ng.accelerate(lambda x: c * jnp.cos(x), c).params[0]),
    **{kind: _update(kind) for kind in TRANSFORMS},
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_lowers_for_cuda_and_tpu_at_highest_precision(name):
    traced = jax.jit(ENTRY_POINTS[name]).trace(jnp.ones(2400))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert not re.search("callback|stablehlo.send|stablehlo.recv", text)
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products
        assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []


def test_fused_needs_at_most_2_window_plus_12_copies():
    x = jax.ShapeDtypeStruct((10**6,), "float32")
    solve = jax.jit(lambda x: ng.minimize(lambda x: jnp.sum((x - 1) ** 4), x))
    memory = solve.lower(x).compile().memory_analysis()
    total = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    assert total / (4 * x.size) < 2 * 20 + 12.01
