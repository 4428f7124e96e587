"""Code written for L-BFGS-B runs with the method's name changed."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import basinhopping, minimize, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

import jax_ngmres as ng

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

START = [-1.2, 1.0]


def solve(fun=rosen, start=START, jac=rosen_der, **options):
    return minimize(fun, start, jac=jac, method=ng.scipy_method, options=options)


@pytest.mark.slow
def test_maxcor_and_maxls_configure_the_method():
    ours = solve(maxcor=1, maxls=2, maxiter=9, iprint=-1)
    method = ng.methods.Fused(1, max_search_evals=2)
    np.testing.assert_array_equal(ours.x, solve(method=method, maxiter=9).x)
    assert ours.hess_inv.sk.shape[0] <= 1
    assert abs(ours.x - solve(maxiter=9).x).max() > 1e-3


@pytest.mark.slow
def test_ftol_stops_when_the_loss_levels_off():
    loose, tight = (solve(lambda x: rosen(x) + 1000, ftol=ftol) for ftol in (1e-2, 0))
    assert loose.success
    assert "`ftol`" in loose.message
    assert loose.nit < tight.nit / 2
    np.testing.assert_allclose(tight.x, 1, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"eps": 0.25}, [0.25, 0.25]),
        ({"eps": [0.5, 1e-3]}, [0.5, 1e-3]),
        ({"finite_diff_rel_step": 0.1}, [0.12, 0.1]),
    ],
)
def test_the_step_of_the_differences(options, steps):
    seen = []
    solve(lambda x: seen.append(x) or rosen(x), jac=None, maxiter=0, **options)
    np.testing.assert_allclose(np.max(np.abs(np.subtract(seen, START)), axis=0), steps)


@pytest.mark.parametrize("options", [{}, {"eps": 1e-8}], ids=str)
@pytest.mark.parametrize(("dtype", "answer"), [(np.float32, [2, 3]), (np.float64, [3e9, 5e9])])
def test_a_step_that_sees_no_change_is_lengthened(dtype, answer, options):
    def fun(x):
        return np.sum((x.astype(dtype) - dtype(answer)) ** 2)

    result = solve(fun, [0, 0], jac=None, **options)
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-5)


def test_denormal_numbers_are_not_flushed():
    result = solve(lambda p: -np.log(np.exp(-((38 - p[0]) ** 2 + p[1] ** 2) / 2)), [0, 0], jac=None)
    assert result.success
    np.testing.assert_allclose(result.x, [38, 0], atol=1e-6)


def test_hess_inv_is_the_inverse_hessian_in_any_units():
    units = np.array([1e-6, 1e5])

    def fun(x):  # its gradient is never exactly zero
        return rosen(x / units) + 1e-9 * x[0] / units[0]

    result = solve(
        fun, START * units, lambda x: (rosen_der(x / units) + np.array([1e-9, 0])) / units
    )
    expected = np.linalg.inv(rosen_hess([1, 1])) * np.outer(units, units)
    assert isinstance(result.hess_inv, LinearOperator)
    np.testing.assert_allclose(result.hess_inv.todense(), expected, rtol=1e-2)
    np.testing.assert_allclose(result.hess_inv @ (1 / units), expected @ (1 / units), rtol=1e-2)


@pytest.mark.slow
def test_hess_inv_of_an_unfinished_solve_meets_its_last_secant_condition():
    inverse = solve(maxiter=25).hess_inv
    assert len(inverse.sk) == 4  # two for each unknown, so the window has wrapped
    np.testing.assert_allclose(inverse @ inverse.yk[-1], inverse.sk[-1], rtol=1e-8)
    np.testing.assert_array_equal(solve(method=ng.methods.NCG()).hess_inv.todense(), np.eye(2))


def test_basinhopping():
    def ripples(x):
        return np.sum((x - 2) ** 2 / 4 - np.cos(2 * np.pi * (x - 2)))

    local = {"method": ng.scipy_method}
    result = basinhopping(ripples, [0.1, 4.2], 40, stepsize=1.2, minimizer_kwargs=local, rng=0)
    assert result.minimization_failures == 0
    np.testing.assert_allclose(result.x, 2, atol=1e-6)


@pytest.mark.slow
def test_a_statsmodels_fit():
    data = sm.datasets.spector.load()
    model = sm.Logit(data.endog, sm.add_constant(data.exog))
    fit = model.fit(method="minimize", min_method=ng.scipy_method, maxiter=200, disp=False)
    assert fit.mle_retvals["converged"]
    np.testing.assert_allclose(fit.params, model.fit(disp=False).params, rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"maxcor": 0}, {"maxls": 0}, {"eps": [1, 2, 3]}, {"ftol": -1}], ids=str
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        solve(**options)


def gaussian_process(p, x, y):
    kernel = p[0] * np.exp(-(((x[:, None] - x) / p[1]) ** 2) / 2) + p[2] * np.eye(len(x))
    return (y @ np.linalg.solve(kernel, y) + np.linalg.slogdet(kernel)[1]) / 2


@pytest.mark.slow
def test_differences_cost_about_what_lbfgsbs_do():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(30):
        x = rng.uniform(0, 10, 15)
        y = np.sin(x) + rng.choice([0.03, 0.1, 0.3]) * rng.normal(size=15)
        options = {"args": (x, y), "bounds": [(1e-5, 1e5)] * 3}
        ours = minimize(gaussian_process, np.ones(3), method=ng.scipy_method, **options)
        theirs = minimize(gaussian_process, np.ones(3), method="L-BFGS-B", **options)
        polished = minimize(gaussian_process, ours.x, method="L-BFGS-B", **options)
        assert ours.status is ng.Status.CONVERGED and ours.fun < polished.fun + 1e-8
        assert ours.fun == gaussian_process(ours.x, x, y)
        ratios.append(ours.nfev / theirs.nfev)
    assert np.median(ratios) < 1.5


@pytest.mark.slow
def test_maxfun_counts_calls():
    result = solve(start=np.zeros(20), jac=None, maxfun=100)
    assert result.status == ng.Status.MAX_EVALS and "maxfun" in result.message
    assert 100 <= result.nfev <= 100 + 2 * 20 and result.fun == rosen(result.x) < 19


@pytest.mark.slow
def test_bounds_an_ulp_apart_fix_an_entry():
    bounds = [(0.3, 0.1 + 0.2), (None, None), (None, None)]
    result = minimize(rosen, [0.3, 1, 1], method=ng.scipy_method, bounds=bounds)
    expected = minimize(lambda x: rosen([0.3, *x]), [1, 1], tol=1e-10)
    assert result.success
    np.testing.assert_allclose(result.x[1:], expected.x, atol=1e-6)


@pytest.mark.slow
def test_a_tol_that_rounding_puts_out_of_reach_and_bounds_from_zip():
    def solved(method):
        options = {"method": method, "tol": 1e-8, "bounds": zip([-2, -2], [2, 0.5], strict=True)}
        return minimize(
            lambda x: 1e9 * rosen(x), START, jac=lambda x: 1e9 * rosen_der(x), **options
        )

    result, expected = solved(ng.scipy_method), solved("L-BFGS-B")
    assert result.success and expected.success
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
