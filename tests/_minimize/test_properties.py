"""Invariants over random problems.

Each example of the outer test draws what decides the compiled program: the tree, the dtype, the
method and the window. It then tries many scales, tolerances and budgets, which compile nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_finite, eps
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

import jax_ngmres as ng
from jax_ngmres.methods import LBFGS, NCG, Classic, Fused

N = 6
SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)


def loss(tree, matrix, centre, scale, offset):
    x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
    r = matrix @ (x - centre)
    return scale * (jnp.sum(jnp.sqrt(1 + r**2) + r**4 / 100) + offset)


def by_hand(tree, matrix, centre, scale, offset):
    """The value, the gradient and a bound on the gradient's rounding, in NumPy's float64."""
    x, matrix = flat(tree), np.float64(matrix)
    r = matrix @ (x - centre)
    value = scale * (np.sum(np.sqrt(1 + r**2) + r**4 / 100) + offset)
    slopes = r / np.sqrt(1 + r**2) + r**3 / 25
    rounding = abs(matrix.T) @ ((1 + r**2) * (abs(matrix) @ abs(x - centre)))
    return value, scale * matrix.T @ slopes, scale * rounding


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def as_tree(x, cuts):
    first, *rest = np.split(x, sorted(cuts))
    return {"a": first.reshape(1, -1), "b": [None, tuple(rest)]}


cases = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 2**16),
        "scale": st.integers(-12, 12).map(lambda power: 10.0**power),
        "offset": st.sampled_from([0.0, -6.0, 1e4]),
        "distance": st.sampled_from([0, 1e-3, 1, 100]),
        "tol": st.sampled_from([0, 1e-9, 1e-5, 1e-2]),
        "max_steps": st.sampled_from([300, 300, 0, 1, 2, 9]),
        "max_evals": st.none() | st.integers(1, 40),
        "pause": st.integers(0, 4),
    }
)
windows = st.integers(1, 12)
methods = st.builds(Fused, windows) | st.builds(LBFGS, windows) | st.just(NCG())
methods |= st.builds(Classic, st.sampled_from(["sd", "sdls"]), windows)


@settings(SEEDED, max_examples=2)
@given(st.sets(st.integers(0, N), max_size=3), st.sampled_from(["float32", "float64"]), methods)
@example({2, 3}, "float32", Fused())
@example({1}, "float64", Classic(window=4))
@pytest.mark.slow
@pytest.mark.exact  # `by_hand` must see the solver's data
def test_minimize_keeps_its_promises(cuts, dtype, method):
    @settings(SEEDED, max_examples=60)
    @given(cases)
    def check(case):
        rng = np.random.default_rng(case["seed"])
        matrix = (np.eye(N) + 0.2 * rng.normal(size=(N, N))).astype(dtype)
        centre = rng.normal(size=N).astype(dtype)
        x = (centre + case["distance"] * rng.normal(size=N)).astype(dtype)
        args = matrix, centre, case["scale"], case["offset"]
        start, tol = as_tree(x, cuts), case["tol"] * case["scale"]
        budget = {"max_steps": case["max_steps"], "max_evals": case["max_evals"]}

        def solve(params, **options):
            return ng.minimize(loss, params, args=args, method=method, **{"tol": tol, **options})

        for result in (solve(start, **budget), default := solve(start, tol=None, **budget)):
            value, grad, rounding = by_hand(result.params, *args)
            slack = 16 * eps(dtype) * (abs(value) + 2 * case["scale"] * (N + abs(case["offset"])))
            assert all_finite((result.params, result.value, result.grad))
            assert abs(result.value - value) <= slack
            assert value <= by_hand(start, *args)[0] + slack
            assert result.num_steps <= case["max_steps"]
            assert result.num_evals <= (case["max_evals"] or np.inf)
            if result.success and result is default:
                assert abs(matrix @ (flat(result.params) - centre)).max() < eps(dtype) ** 0.45
            elif result.success:
                assert np.all(abs(grad) <= tol + 16 * eps(dtype) * rounding)

        straight, paused = solve(start, max_steps=4), solve(start, max_steps=case["pause"])
        if paused.status == ng.Status.MAX_STEPS:
            resumed = solve(paused.params, max_steps=4 - case["pause"], state=paused.state)
            np.testing.assert_allclose(
                flat(resumed.params), flat(straight.params), atol=eps(dtype) ** 0.5
            )
        whole = solve(x, max_steps=4)
        np.testing.assert_allclose(
            flat(whole.params), flat(straight.params), atol=eps(dtype) ** 0.5
        )

    with jax.enable_x64(dtype == "float64"):
        check()
