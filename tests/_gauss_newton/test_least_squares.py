"""`least_squares` against closed forms and SciPy."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import A, B, Spy, compilations, eps, status
from jax.experimental.ode import odeint

import jax_ngmres as ng

slow = pytest.mark.slow
T = np.linspace(0, 4, 30, dtype="float32")
Y = (3 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=30)).astype("float32")
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}


def decay(p, y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def scipys(y=Y, **options):
    return scipy.optimize.least_squares(decay, np.ones(3), args=(y, np), **TIGHT, **options)


def test_a_curve_fit_is_scipys(dtype):
    result, expected = ng.least_squares(lambda p: decay(p, Y), jnp.ones(3)), scipys()
    assert status(result) == "CONVERGED" and result.num_steps < 10
    assert result.params.dtype == result.value.dtype == dtype
    np.testing.assert_allclose(result.params, expected.x, rtol=1e-8 + 100 * eps(dtype))
    np.testing.assert_allclose(result.value, expected.cost, rtol=1e3 * eps(dtype))


@slow
def test_new_data_and_budgets_compile_nothing_and_a_solve_resumes():
    whole = ng.least_squares(decay, jnp.ones(3), args=(Y,))
    with compilations() as seen:
        part = ng.least_squares(decay, jnp.ones(3), args=(Y,), max_steps=2)
        short = ng.least_squares(decay, jnp.ones(3), args=(2 * Y,), max_evals=3)
    assert not seen
    assert (status(part), part.num_steps) == ("MAX_STEPS", 2)
    assert (status(short), short.num_evals) == ("MAX_EVALS", 3)
    gradient = jax.grad(lambda p: jnp.sum(decay(p, Y) ** 2) / 2)(part.params)
    np.testing.assert_allclose(part.grad, gradient, rtol=1e-3, atol=1e-5)
    state = pickle.loads(pickle.dumps(part.state))
    rest = ng.least_squares(decay, part.params, args=(Y,), state=state)
    assert rest.success and rest.num_steps + 2 == whole.num_steps
    np.testing.assert_allclose(rest.params, whole.params, rtol=1e-5)
    other = ng.least_squares(decay, rest.params, args=(2 * Y,), state=rest.state)
    np.testing.assert_allclose(other.params, scipys(2 * Y).x, rtol=1e-4)


@slow
def test_history_callback_aux_and_tol(x64):
    seen, spy = [], Spy(lambda p, y: (decay(p, y), {"twice": 2 * p}))
    options = {"has_aux": True, "history": True, "callback": seen.append, "tol": 1e-3}
    result = ng.least_squares(spy, jnp.ones(3), args=(Y,), **options)
    values = result.history.value[: result.num_steps + 1]
    assert result.success and len(seen) == result.num_steps and np.all(np.diff(values) < 0)
    assert result.history.grad_norm[result.num_steps] <= 1e-3 < seen[-2].grad_norm
    np.testing.assert_array_equal(result.aux["twice"], 2 * result.params)
    assert len({tuple(np.asarray(x)) for x, _ in spy.take()}) == result.num_evals
    unreachable = ng.least_squares(spy, jnp.ones(3), args=(Y,), **options | {"tol": 0})
    assert status(unreachable) == "PRECISION_LIMIT"


@slow
@pytest.mark.parametrize("robust", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_are_scipys(robust, x64):
    y = Y + 2 * (np.arange(30) % 7 == 3)
    result = ng.least_squares(decay, jnp.ones(3), args=(y,), robust=robust, robust_scale=0.05)
    expected = scipy.optimize.least_squares(
        decay, [3, 1.3, 0.5], args=(y, np), loss=robust, f_scale=0.05, **TIGHT
    )
    assert result.success and result.num_steps < 40
    np.testing.assert_allclose(result.value, expected.cost, rtol=1e-12)
    np.testing.assert_allclose(result.params, expected.x, rtol=1e-6)


@slow
def test_bounded_linear_fits_are_scipys():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(100, 12, 6)) + rng.normal(size=(100, 12, 1)), rng.normal(size=(100, 12))
    lower, upper = -rng.random((100, 6)) / 3, rng.random((100, 6)) / 3

    def solve(a, b, *bounds):
        return ng.least_squares(lambda x: a @ x - b, jnp.ones(6), bounds=bounds)

    result = jax.vmap(solve)(a, b, lower, upper)
    cases = zip(a, b, zip(lower, upper, strict=True), strict=True)
    expected = [scipy.optimize.lsq_linear(*case, method="bvls") for case in cases]
    assert result.success.all() and result.num_steps.mean() < 6
    np.testing.assert_allclose(result.params, [e.x for e in expected], atol=2e-5)
    on_bound = (result.params == np.float32(lower)) | (result.params == np.float32(upper))
    np.testing.assert_array_equal(on_bound, [e.active_mask != 0 for e in expected])


@slow
def test_a_bounded_peak_is_not_lost_on_its_bounds(dtype):
    t = np.linspace(0, 10, 60)

    def solve(truth, start):
        def peak(p):
            return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

        bounds = jnp.array([0, 0, 1e-6]), jnp.array([np.inf, 10, 10])
        return ng.least_squares(lambda p: peak(p) - peak(truth), start, bounds=bounds)

    rng = np.random.default_rng(0)
    truths = rng.uniform([1, 3, 0.2], [100, 7, 0.6], (300, 3))
    starts = truths * rng.uniform([0.5, 0.95, 1], [2, 1.05, 5], (300, 3))
    result = jax.vmap(solve)(truths, starts)
    assert result.success.all()
    np.testing.assert_allclose(result.params, truths, rtol=100 * eps(dtype))


@slow
def test_a_slope_that_is_infinite_on_a_bound(dtype):
    def residuals(p):
        return jnp.array([jnp.sqrt(p[0]) + 1, p[1] - 2, jnp.sqrt(p[2]) - 3])

    result = ng.least_squares(residuals, jnp.array([1.0, 0, 0]), bounds=(0, None))
    assert result.success
    np.testing.assert_allclose(result.params, [0, 2, 9], rtol=100 * eps(dtype))


@slow
def test_trees_complex_numbers_and_leaves_that_are_not_unknowns(dtype):
    w = np.linspace(0.1, 5, 20)

    def residuals(p):
        response = p["gain"] / (1 + 1j * w * p["lag"]) - (2 - 1j) / (1 + 0.7j * w)
        return {"response": response.reshape(4, 5), "prior": [p["other"] - p["count"], 0]}

    start = {"gain": 1 + 0j, "lag": 0.1, "other": jnp.zeros(2), "count": np.array(3)}
    result = ng.least_squares(residuals, start)
    assert result.success
    expected = {"gain": 2 - 1j, "lag": 0.7, "other": np.full(2, 3.0), "count": 3}
    chex.assert_trees_all_close(result.params, expected, rtol=100 * eps(dtype))


@slow
@pytest.mark.parametrize("shape", [(2, 5), (12, 40), (5000, 4), (300, 60)])
def test_linear_fits_of_every_shape_and_rank(shape, dtype):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=shape), rng.normal(size=shape[0])
    a[:, 1], a[:, 2] = 3 * a[:, 0], 0
    result = ng.least_squares(lambda x: a @ x - b, jnp.zeros(shape[1]))
    assert result.success and result.params[2] == 0 and abs(result.params).max() < 20
    best = a @ np.linalg.lstsq(a, b)[0]
    np.testing.assert_allclose(a @ np.asarray(result.params), best, atol=1e3 * eps(dtype))


@slow
def test_float32_keeps_the_digits_that_normal_equations_lose():
    a = np.vander(np.linspace(0, 1, 50), 7).astype("float32")  # its condition number is 2e4
    result = ng.least_squares(lambda x: a @ x - a.sum(1), jnp.zeros(7))
    assert result.success
    np.testing.assert_allclose(result.params, 1, atol=2e4 * eps("float32"))


@slow
def test_units_change_nothing():
    def solve(units, unit):
        return ng.least_squares(lambda p: unit * decay(p / units, Y), units)

    units = 10.0 ** np.random.default_rng(0).uniform(-9, 9, (50, 3))
    result = jax.vmap(solve)(units, np.geomspace(1e-22, 1e22, 50))
    assert result.success.all() and result.num_steps.max() < 12
    np.testing.assert_allclose(result.params / units, np.tile(scipys().x, (50, 1)), rtol=1e-4)


@slow
def test_starts_of_the_wrong_size(dtype):
    def solve(start, unit):
        return ng.least_squares(decay, start, args=(unit * Y,))

    small = 0.01
    starts = np.array([[small, 1, small], [0, 1, 0], [1, 1, 1], [1, 1, 1], [1e6, 1, 1]])
    units = np.array([1, 1, 1e-14, 1 / small, 1])
    result = jax.vmap(solve)(starts, units)
    assert result.success.all()
    found = result.params / np.c_[units, np.ones(5), units]
    np.testing.assert_allclose(found, np.tile(scipys().x, (5, 1)), rtol=1e-4)


@slow
def test_a_valley_that_runs_off_to_infinity_is_no_success(dtype):
    """From far below the data, the fit may turn towards a straight line: a → −∞, k → 0, c → ∞."""
    rng = np.random.default_rng(0)
    starts, units = np.exp(rng.normal(size=(100, 3)) / 2), 10 ** rng.uniform(1, 4, 100)
    result = jax.vmap(lambda start, unit: ng.least_squares(decay, start, args=(unit * Y,)))(
        starts, units
    )
    is_right = result.value / units**2 < 1.001 * scipys().cost
    assert is_right.sum() > 75
    np.testing.assert_array_equal(result.success, is_right)


@slow
def test_a_direction_that_was_never_determined_is_no_valley():
    """Only the gaps between these points are measured, so their large offset stays as it is."""

    def gaps(x):
        return jnp.array([x[1] - x[0] - 1, x[2] - x[1] - 1, x[2] - x[0] - 5])

    result = ng.least_squares(gaps, jnp.full(3, 1000.0))
    assert result.success
    np.testing.assert_allclose(jnp.diff(result.params), 2, atol=1e-3)


@slow
def test_slopes_at_the_ends_of_the_range_neither_hang_nor_succeed():
    """Meyer's thermistor model. From far starts its Jacobian nearly overflows or vanishes."""
    t = np.arange(50, 130, 5, dtype="float32")

    def model(p):
        return p[0] * jnp.exp(p[1] / (t + p[2]))

    y = model(np.array([0.0056, 6181, 345]))
    far = np.geomspace(10, 300, 30)[:, None] * np.array([0.02, 4000, 250])
    starts = np.r_[far, [[0.4244, -4524, -39.27], [9.641e-35, 3.249e5, 3618]]]
    solve = jax.vmap(lambda p: ng.least_squares(lambda p: model(p) - y, p, max_evals=20_000))
    result = solve(starts)
    assert result.num_evals.max() < 20_000
    assert result.success.any() and (result.value[result.success] < 1).all()


def brown_dennis(x):
    t = jnp.arange(1, 21) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def jennrich_sampson(x):
    i = jnp.arange(1, 11)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


@slow
@pytest.mark.parametrize(
    ("residuals", "start", "squares"),
    [  # the sums of squares are Moré, Garbow and Hillstrom's
        (brown_dennis, [25.0, 5, -5, -1], 85822.2),
        (jennrich_sampson, [0.3, 0.4], 124.362),
    ],
    ids=["large residuals", "singular Jacobian"],
)
def test_minima_that_gauss_newton_alone_cannot_see(residuals, start, squares, dtype):
    result = ng.least_squares(residuals, jnp.array(start))
    assert result.success and result.num_steps < 40
    np.testing.assert_allclose(2 * result.value, squares, rtol=1e-5)


@slow
def test_a_minimum_where_the_jacobian_vanishes_is_no_plateau(dtype):
    starts = np.append(1, np.random.default_rng(0).lognormal(size=50)).astype(dtype)
    result = jax.vmap(lambda start: ng.least_squares(lambda x: x**2 + 1, start))(starts)
    assert result.success.all() and result.num_steps.max() < 40
    np.testing.assert_allclose(2 * result.value, 1, rtol=1e-5)


@slow
def test_nan_at_a_trial_shortens_the_step(dtype):
    result = ng.least_squares(lambda x: jnp.log(x) + jnp.array([9, 11]), 50.0)
    assert result.success and result.num_evals > result.num_steps + 1
    np.testing.assert_allclose(result.params, np.exp(-10), rtol=1e-4)


@jax.custom_jvp
def misleading(x):
    return x


misleading.defjvp(lambda x, dx: (x[0], -dx[0]))


@slow
@pytest.mark.parametrize(
    "residuals",
    [
        lambda x: misleading(x) - 3,
        lambda x: jnp.exp(-x),
        lambda x: jnp.where(x < 2, x - 5, jnp.nan),
        lambda x: jnp.exp(-((x - 60) ** 2)) - 1,
    ],
    ids=["wrong derivative", "asymptote", "wall of NaN", "flat start"],
)
def test_no_success_without_a_minimum(residuals, dtype):
    result = ng.least_squares(residuals, 1.0)
    assert not result.success and result.value <= residuals(1.0) ** 2 / 2


@slow
def test_an_ode_that_has_only_a_reverse_mode(x64):
    def residuals(p):
        return odeint(lambda y, _, k: -k * y, p[0], T.astype(float), p[1]) + p[2] - Y

    result = ng.least_squares(residuals, jnp.ones(3))
    assert result.success
    np.testing.assert_allclose(result.params, scipys().x, rtol=1e-5)


@slow
def test_derivatives_of_the_answer(x64):
    def solve(b, upper):
        return ng.least_squares(lambda x: A @ x - b, jnp.zeros(4), bounds=(None, upper)).params

    a, b = A.astype(float), B.astype(float)
    np.testing.assert_allclose(jax.jacrev(solve)(b, 9.0), np.linalg.pinv(a), atol=1e-10)
    upper = np.array([np.linalg.lstsq(a, b)[0][0] - 1, 9, 9, 9])
    expected = np.append(1, -np.linalg.pinv(a[:, 1:]) @ a[:, 0])
    np.testing.assert_allclose(jax.jacfwd(solve, 1)(b, upper)[:, 0], expected, atol=1e-10)

    def rate(scale):
        options = {"args": (Y,), "robust": "soft_l1", "robust_scale": scale}
        return ng.least_squares(decay, jnp.ones(3), **options).params[1]

    np.testing.assert_allclose(jax.grad(rate)(0.02), (rate(0.02001) - rate(0.01999)) / 2e-5, 1e-3)


@pytest.mark.parametrize(
    ("residuals", "options", "words"),
    [
        (lambda p: jnp.sum(p**2), {}, "one scalar for 3 unknowns"),
        (lambda p: p, {"robust": "tukey"}, "`robust` must be one of"),
        (lambda p: p, {"robust": "huber", "robust_scale": 0}, "`robust_scale`"),
        (lambda p: p, {"has_aux": True}, "pair"),
        (lambda p: p > 0, {}, "float or complex"),
        (lambda p: (p, "text"), {}, "has_aux=True"),
        (lambda p: np.exp(p), {}, "cannot trace `residuals`"),
        (None, {}, "`residuals` must be a function"),
    ],
)
def test_bad_arguments(residuals, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ng.least_squares(residuals, jnp.ones(3), **options)


def test_a_start_outside_the_domain():
    with pytest.raises(ValueError, match=r"`residuals\(.* not finite.* at the start"):
        ng.least_squares(decay, jnp.array([1.0, -1e3, 1]), args=(Y,))
