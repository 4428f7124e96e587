"""Steps that conserve sums. The reference is the plain loop, run to its end and differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

import jax_ngmres as ng

slow = pytest.mark.slow


def plain(step, start, count=3000):
    return jax.lax.fori_loop(0, count, lambda _, x: step(x), start)


def accelerated(step, start, **options):
    return ng.accelerate(step, start, **options).params


def three_states(k):
    return jnp.array([[1 - k / 10, k / 10, 0], [0.3, 0.5, 0.2], [0.1, 0.4, 0.5]])


def ruin(k):
    """A walk between two absorbing ends. What is conserved depends on k."""
    inner = jnp.ones(6).at[0].set(0)
    moves = jnp.diag(inner * k / 5, 1) + jnp.diag(inner[::-1] * 0.3, -1)
    return moves + jnp.diag(1 - moves.sum(1))


def chain(matrix, start):
    return (lambda p: p @ matrix), start


CASES = {
    "steady state": lambda k: chain(three_states(k), jnp.ones(3) / 3),
    "absorbing": lambda k: chain(ruin(k), jnp.eye(7)[2]),
    "consensus": lambda k: chain(three_states(k).T, jnp.array([1.0, -2, 4])),
    "the start": lambda k: chain(ruin(1.0), jnp.arange(7.0) ** k),
    "a reaction": lambda k: (
        lambda c: c + jnp.array([-1, 1, 0]) * (k * c[0] ** 2 - c[1]) / 9,
        jnp.array([k / 3, 0, 0.5]),
    ),
}


@pytest.mark.parametrize("derivatives", ["checked", pytest.param("approximate", marks=slow)])
def test_the_steady_state_of_a_markov_chain(derivatives, x64):
    def first(k):
        return accelerated(*CASES["steady state"](k), derivatives=derivatives)[0]

    np.testing.assert_allclose(jax.jit(jax.grad(first))(2.0), -0.123829, atol=1e-6)


@slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_derivatives_are_those_of_the_plain_loop(case, mode, dtype):
    reference = jax.jit(jax.jacfwd(lambda k: plain(*case(k))))
    found = jax.jit(mode(lambda k: accelerated(*case(k))))
    for k in np.linspace(1, 3, 41).tolist():
        expected = reference(k)
        np.testing.assert_allclose(
            found(k), expected, atol=eps(dtype) ** 0.45 * abs(expected).max()
        )


@slow
def test_a_batch_of_which_one_lane_conserves_and_has_no_second_derivative(x64):
    def first(solve, k, leak):
        step, start = CASES["absorbing"](k)
        return solve(lambda p: (1 - leak) * step(p) + leak * start, start)[0]

    def both(solve):
        def of_lane(leak):
            return jax.grad(first, 1)(solve, 2.0, leak), jax.hessian(first, 1)(solve, 2.0, leak)

        return np.array(jax.jit(jax.vmap(of_lane))(jnp.array([0, 0.1])))

    np.testing.assert_allclose(both(accelerated), both(plain) * [[1, 1], [np.nan, 1]], rtol=1e-5)


@slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_what_conserves_no_sum_has_a_derivative_only_where_that_is_determined(mode, x64):
    """Both entries descend to the hyperbola xy = k, and their path says where they meet it."""

    def solved(k, first):
        return accelerated(lambda x: x - (x[0] * x[1] - k) * x[::-1] / 20, jnp.array([first, 0.5]))

    assert np.isnan(mode(lambda *a: solved(*a)[0], (0, 1))(3.0, 2.0)).all()
    np.testing.assert_allclose(jax.grad(lambda *a: solved(*a).prod(), (0, 1))(3.0, 2.0), [1, 0])


def absorbing_chain(rng):
    matrix = rng.random((20, 20)) ** 8 * np.where(np.arange(20) < 3, 0.05, 1)
    matrix[:3] = np.eye(20)[:3]
    matrix /= matrix.sum(1, keepdims=True)
    ends = np.linalg.solve(np.eye(17) - matrix[3:, 3:], matrix[3:, :3])[2]
    return np.eye(20)[5], matrix, np.pad(ends, (0, 17))


def enzyme(c, rates):
    binding, release = rates[0] * c[0] * c[1] - rates[1] * c[2], rates[2] * c[2]
    return c + jnp.array([-binding, release - binding, binding - release, release]) / 100


def all_converted(rng):
    substrate, catalyst = rng.uniform(0.5, 2, 2)
    return [substrate, catalyst, 0, 0], rng.uniform(0.5, 3, 3), [0, catalyst, 0, substrate]


@slow
@pytest.mark.parametrize(
    ("step", "draw"),
    [
        (jnp.matmul, absorbing_chain),
        (lambda p, matrix: p @ matrix / jnp.sum(p @ matrix), absorbing_chain),
        (enzyme, all_converted),
    ],
    ids=["absorbing", "renormalised", "enzyme"],
)
@pytest.mark.parametrize("stride", [None, 1])
def test_every_conserved_sum_is_kept_where_entries_tend_to_zero(stride, step, draw, dtype):
    rng = np.random.default_rng(0)
    starts, data, ends = (np.array(v, dtype) for v in zip(*(draw(rng) for _ in range(30))))  # noqa: B905
    solve = jax.vmap(lambda x, a: ng.accelerate(step, x, args=(a,), stride=stride))
    result = jax.jit(solve)(starts, data)
    assert result.success.all() and result.params.min() >= 0
    assert np.median(result.num_evals if stride else result.num_steps) < 100
    np.testing.assert_allclose(result.params, ends, atol=eps(dtype) ** 0.4)
