import itertools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import METHODS, A, B, Spy, compilations, eps, ridge, rosenbrock, slow_except, status
from jax.test_util import check_grads

import jax_ngmres as ng

BOUNDED = {name: METHODS[name] for name in ("fused", "dense", "lbfgs", "steepest")}
bounded_methods = pytest.mark.parametrize("method", slow_except(["fused"], BOUNDED))


def squares(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2) / 2


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


@bounded_methods
def test_non_negative_least_squares_agrees_with_scipy(method, dtype):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=(60, 20)).astype(dtype), rng.normal(size=60).astype(dtype)
        expected = scipy.optimize.nnls(*map(np.float64, data))[0]
        result = ng.minimize(squares, jnp.ones(20), args=data, bounds=(0, None), method=method)
        assert status(result) == "CONVERGED"
        np.testing.assert_allclose(result.params, expected, atol=eps(dtype) ** 0.5)
        np.testing.assert_array_equal(result.params == 0, expected == 0)
        # The whole gradient, which at a bound is that bound's multiplier.
        np.testing.assert_allclose(result.grad, jax.grad(squares)(result.params, *data), atol=1e-4)


@pytest.mark.slow
def test_a_large_quadratic_meets_its_optimality_conditions(dtype):
    n = 10**5
    force = (3 * np.sin(np.arange(n) / 50) + np.random.default_rng(0).normal(size=n)).astype(dtype)

    def energy(x, force):
        return jnp.sum(10 * jnp.diff(x) ** 2) / 2 + jnp.sum(x * x / 2 - force * x)

    result = ng.minimize(energy, jnp.zeros(n), args=(force,), bounds=(-1, 2))
    x = np.float64(result.params)
    grad = x - force - 10 * np.diff(np.diff(x), prepend=0, append=0)
    assert result.success and (x == -1).sum() > n / 10 and (x == 2).sum() > n / 10
    assert np.abs(np.clip(x - grad, -1, 2) - x).max() < 40 * eps(dtype) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    # The probes span 5 unknowns and not 30. The other methods share one search and one review.
    ("name", "n"),
    [("fused", 5), ("fused", 30), ("dense", 5), ("lbfgs", 30), ("steepest", 5)],
)
def test_random_boxes_are_never_left_and_success_means_stationary(name, n, dtype):
    def loss(x, matrix, centre, scale):
        r = matrix @ (x - centre)
        return scale * jnp.sum(jnp.sqrt(1 + r**2) + jnp.cos(2 * r) / 3)

    spy, successes, method = Spy(loss), 0, BOUNDED[name]
    for seed, has_tol in itertools.product(range(30), (True, False)):
        rng = np.random.default_rng(seed)
        matrix = (np.eye(n) + rng.normal(size=(n, n)) / (3 * n**0.5)).astype(dtype)
        centre, start, lower = rng.normal(size=(3, n)).astype(dtype)
        upper = lower + rng.choice([0, 1e-6, 0.3, 3, np.inf], n).astype(dtype)
        lower[rng.random(n) < 0.2] = -np.inf
        scale = 10.0 ** rng.integers(-8, 9)
        args, tol = (matrix, centre, scale), 1e-3 * scale if has_tol else None
        result = ng.minimize(spy, start, args=args, bounds=(lower, upper), tol=tol, method=method)
        seen = np.array([x for x, _ in spy.take()])
        assert len(seen) == result.num_evals and np.all((lower <= seen) & (seen <= upper))
        x = np.asarray(result.params)
        grad = np.asarray(jax.grad(loss)(x, *args))
        pulls = ((x > lower) & (grad > 0)) | ((x < upper) & (grad < 0))
        if result.success:
            least = 1e-3 if has_tol else 10 * eps(dtype) ** 0.5
            assert np.abs(grad[pulls]).max(initial=0) <= 1.01 * least * scale
            successes += 1
    assert successes >= 58


@pytest.mark.slow
def test_bounds_that_are_never_reached_change_nothing(x64):
    start = jnp.array([-1.2, 1.0, 0.5])
    free = ng.minimize(rosenbrock, start, max_steps=10)
    for bounds in ((-1e20, 1e20), (-50, None)):
        boxed = ng.minimize(rosenbrock, start, max_steps=10, bounds=bounds)
        assert boxed.num_evals == free.num_evals
        np.testing.assert_allclose(boxed.params, free.params, atol=1e-8)


CORNERS = {
    "linear": (lambda x: x[0] - 2 * x[1], (-3.0, 700.0), [-3, 700]),
    "concave": (lambda x: -x @ x, (-3.0, 700.0), [700, 700]),
    "infinite slope": (lambda x: jnp.sum(jnp.sqrt(x)), (0.0, None), [0, 0]),
    "zero slope": (lambda x: x @ x + x[0] * x[1], (0.0, None), [0, 0]),
    "flattening": (lambda x: jnp.sum(jnp.exp(-x)), (None, 30.0), [30, 30]),
    "all fixed": (lambda x: jnp.sum(jnp.sin(x)), (2.0, 2.0), [2, 2]),
}


def any_corner(x, index):
    return jax.lax.switch(index, [case[0] for case in CORNERS.values()], x)


@pytest.mark.slow
@pytest.mark.parametrize("name", CORNERS)
def test_an_answer_at_a_corner_is_exact(name, dtype):
    (_, bounds, corner), index = CORNERS[name], jnp.int32(list(CORNERS).index(name))
    result = ng.minimize(any_corner, jnp.array([1.0, 2.0]), args=(index,), bounds=bounds)
    assert status(result) == "CONVERGED" and result.params.tolist() == corner


def likelihood(p, data):
    return jnp.mean((data - p["mean"]) ** 2) / p["variance"] + jnp.log(p["variance"])


@pytest.mark.slow
@pytest.mark.parametrize("lower", [0.0, 1e-10, 1e-300])
def test_a_loss_that_is_singular_on_its_bound(lower, dtype):
    data = np.random.default_rng(0).normal(3, 0.01, 100).astype(dtype)
    bounds = {"mean": None, "variance": lower}, None
    result = ng.minimize(likelihood, {"mean": 0.0, "variance": 100.0}, args=(data,), bounds=bounds)
    assert status(result) == "CONVERGED"
    np.testing.assert_allclose(result.params["variance"], data.var(), rtol=1e-3)


@pytest.mark.slow
def test_an_open_side_can_still_be_unbounded_below():
    result = ng.minimize(lambda x: x[0] - x[1], jnp.ones(2), bounds=(0, None))
    assert status(result) == "DIVERGED"


@pytest.mark.slow
@pytest.mark.parametrize("narrow", [jnp.bfloat16, jnp.float16, jnp.float32])
def test_rounding_to_a_narrow_dtype_stays_inside(narrow, x64):
    lower, upper = np.array([0.1, -0.7, 1e-50, 0.3]), np.array([0.2, -0.3, 1.0, 0.3])
    spy = Spy(lambda x: distance(x.astype(float), jnp.array([-1.0, 1.0, -1.0, 0.0])))
    result = ng.minimize(spy, jnp.full(4, 5, narrow), bounds=(lower, upper))
    seen = np.float64([x[:3] for x, _ in spy.take()])
    assert np.all((lower[:3] <= seen) & (seen <= upper[:3])) and result.success
    np.testing.assert_allclose(np.float64(result.params), [0.1, -0.3, 0, 0.3], atol=eps(narrow) / 4)


@pytest.mark.slow
def test_prefixes_lists_modules_and_other_leaves():
    params = {
        "layer": eqx.nn.Linear(2, 3, key=jax.random.key(0)),
        "phase": jnp.ones(2, complex),
        "rates": (jnp.zeros(3), 0.0),
        "count": jnp.int32(7),
    }

    def loss(params):
        leaves = jax.tree.leaves((params["layer"], params["phase"], params["rates"]))
        return sum(jnp.sum(abs(leaf + 5) ** 2) for leaf in leaves)

    layer = eqx.tree_at(lambda m: (m.weight, m.bias), params["layer"], (np.array([1, 2]), -1))
    lower = {"layer": layer, "phase": None, "rates": ([0.1, None, -2], 3), "count": 100}
    found = ng.minimize(loss, params, bounds=(lower, None)).params
    assert found["layer"].weight.tolist() == [[1, 2]] * 3 and (found["layer"].bias == -1).all()
    assert found["rates"][0][0] == 0.1 and found["rates"][1] == 3 and found["count"] == 7
    np.testing.assert_allclose([*found["phase"], found["rates"][0][1]], -5, atol=1e-5)


BAD = {
    r"lower `bounds` of `params\['w'\]` exceed the upper at \[1\]": (
        {"w": [0, 2], "z": None},
        {"w": 1, "z": None},
    ),
    r"upper `bounds` of `params\['w'\]` hold NaN": (None, {"w": np.nan, "z": None}),
    r"lower `bounds` of `params\['w'\]` hold NaN or inf": ({"w": np.inf, "z": None}, None),
    r"`params\['w'\]` have shape \(2, 1\)": ({"w": np.zeros((2, 1)), "z": None}, None),
    r"`params\['w'\]` must be real": ({"w": "none", "z": None}, None),
    r"`params\['z'\]` is complex": (0, 1),
    r"`params` have the structure": ([0, None], None),
    r"`bounds` has 'v'": ({"v": 0}, None),
    r"regroup them by side": [(0, 1), (0, 1)],
    r"must be the tuple": (0, 1, 2),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_bounds_are_refused_by_name(message):
    params = {"w": jnp.zeros(2), "z": jnp.zeros(1, complex)}
    with pytest.raises((TypeError, ValueError), match=message):
        ng.minimize(lambda p: p["w"].sum(), params, bounds=BAD[message])
    with pytest.raises((TypeError, ValueError), match=message):
        ng.ngmres(bounds=BAD[message]).init(params)


@pytest.mark.parametrize("name", ["sd", "ncg"])
def test_other_methods_refuse_bounds(name):
    with pytest.raises(ValueError, match=rf"{type(METHODS[name]).__name__}` does not take `bounds"):
        ng.minimize(jnp.sum, jnp.zeros(2), bounds=(0, 1), method=METHODS[name])


@pytest.mark.slow
def test_each_lane_has_its_own_bounds_and_bad_ones_fail():
    def solve(lower, upper):
        return ng.minimize(
            distance, jnp.zeros(2), args=(jnp.array([-1, 1.0]),), bounds=(lower, upper)
        )

    lanes = jax.vmap(solve)(jnp.array([-0.5, -2, 1, np.nan]), jnp.array([0.5, -0.5, 0, 1]))
    assert lanes.success.tolist() == [True, True, False, False] and "bounds" in lanes.message[2]
    np.testing.assert_allclose(lanes.params, [[-0.5, 0.5], [-1, -0.5], [0, 0], [0, 0]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_new_bounds_compile_nothing_and_a_solve_resumes_under_them(tol):
    def solve(start, bounds, **options):
        return ng.minimize(ridge, start, args=(0.0,), bounds=bounds, tol=tol, **options)

    paused, straight = (solve(jnp.ones(4), (0, 0.1), max_steps=steps) for steps in (1, 3))
    last = solve(paused.params, (0, 0.1), max_steps=2, state=paused.state)
    chex.assert_trees_all_close(last.params, straight.params, atol=1e-6)
    for bounds in ((0.0, 0.05), (None, 0), (-9, None), (0.2, 1), (-0.1, 0.1)):
        with compilations() as compiled:
            last = solve(last.params, bounds, state=last.state)
        limits = (
            -np.inf if bounds[0] is None else bounds[0],
            np.inf if bounds[1] is None else bounds[1],
        )
        assert last.success and last.num_evals < 50 and not compiled
        expected = scipy.optimize.lsq_linear(A, B, limits, "bvls").x
        np.testing.assert_allclose(last.params, expected, atol=1e-4)
    assert solve(last.params, None, state=last.state).success


@pytest.mark.slow
def test_derivatives_by_the_data_and_by_the_bounds(x64):
    def solve(decay, b, lower, upper):
        result = ng.minimize(ridge, jnp.zeros(4), args=(decay, b), bounds=(lower, upper))
        return result.params, result.value

    free = np.linalg.solve(A.T @ A + np.eye(4), A.T @ B).astype(float)
    lower, upper = free + np.array([[0.1, -1, -1, -np.inf], [1, -0.1, 1, np.inf]])
    args = 1.0, np.float64(B), lower, upper
    x = solve(*args)[0]
    assert (x[0], x[1]) == (lower[0], upper[1]) and lower[2] < x[2] < upper[2]
    check_grads(jax.jit(solve), args, order=2, eps=1e-4, atol=1e-5, rtol=1e-5)
    by_lower, by_upper = jax.jacrev(lambda *args: solve(*args)[0], (2, 3))(*args)
    assert by_lower[0].tolist() == [1, 0, 0, 0] and by_upper[1].tolist() == [0, 1, 0, 0]


@pytest.mark.slow
def test_derivatives_at_a_corner_and_of_a_fixed_entry(dtype):
    def solve(bound, centre):
        upper = jnp.stack([bound, np.inf])
        return ng.minimize(distance, jnp.zeros(2), args=(centre,), bounds=(bound, upper)).params

    by_bound, by_centre = jax.jacrev(solve, (0, 1))(1.0, jnp.array([3.0, -1.0]))
    assert by_bound.tolist() == [1, 1] and not by_centre.any()


def train(optimizer, loss, params, steps):
    @jax.jit
    def step(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    state, path = optimizer.init(params), []
    for _ in range(steps):
        params, state = step(params, state)
        path.append(np.asarray(params))
    return np.array(path)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.7, 50.0, -3.0])
def test_the_optax_transformation_lands_inside(start, dtype):
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(40, 12)), 3 * rng.normal(size=40)
    lower, upper = rng.uniform(0, 1e-3, 12).astype(dtype), rng.uniform(0.1, 1, 12).astype(dtype)
    lower[-1] = upper[-1]
    spy = Spy(lambda x: squares(x, matrix.astype(dtype), target.astype(dtype)))
    path = train(ng.ngmres(bounds=(lower, upper)), spy, jnp.full(12, start), 40)
    seen = np.array([x for x, _ in spy.take()[1:]])  # the first call is the user's own
    for points in (path[:, :-1], path[1:], seen):
        assert np.all((lower[: points.shape[1]] <= points) & (points <= upper[: points.shape[1]]))
    expected = scipy.optimize.lsq_linear(
        matrix[:, :-1], target - matrix[:, -1] * upper[-1], (lower[:-1], upper[:-1]), "bvls"
    )
    np.testing.assert_allclose(path[-1, :-1], expected.x, atol=1e-3)
    np.testing.assert_array_equal(path[-1, :-1] == lower[:-1], expected.active_mask == -1)


@pytest.mark.parametrize(
    "bounds",
    slow_except(
        [],
        {
            "pairs": [(None, 0.5), (0.3, None), (0.2, 0.2)],
            "object": scipy.optimize.Bounds([-np.inf, 0.3, 0.2], [0.5, np.inf, 0.2]),
        },
    ),
)
@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
def test_from_scipy_no_call_is_outside(bounds, jac):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0.3 and x[2] == 0.2
        return scipy.optimize.rosen(x)

    def solve(method, **options):
        return scipy.optimize.minimize(fun, [2, 2, 2], bounds=bounds, method=method, **options)

    result, theirs = solve(ng.scipy_method, jac=jac), solve("L-BFGS-B", jac="3-point", tol=1e-15)
    assert result.success and result.x[0] == 0.5
    np.testing.assert_allclose(result.x, theirs.x, atol=1e-7)
    np.testing.assert_allclose(result.jac[:2], scipy.optimize.rosen_der(result.x)[:2], atol=1e-6)
