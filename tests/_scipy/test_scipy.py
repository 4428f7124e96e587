import jax
import numpy as np
import pytest
from helpers import compilations
from scipy.optimize import OptimizeResult, OptimizeWarning, minimize, rosen, rosen_der

import jax_ngmres as ng

START = [-1.2, 1, 0]


def solve(fun=rosen, **keywords):
    return minimize(fun, START, method=ng.scipy_method, **{"jac": rosen_der, **keywords})


@pytest.mark.parametrize("jac", ["function", True, None])
def test_every_form_of_jac_in_float64(jac):
    calls = []

    def fun(x, shift):
        assert type(x) is np.ndarray
        assert x.dtype == np.float64
        calls.append(x)
        return (rosen(x - shift), rosen_der(x - shift)) if jac is True else rosen(x - shift)

    gradient = (lambda x, shift: rosen_der(x - shift)) if jac == "function" else jac
    result = solve(fun, jac=gradient, args=(0.1,))
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status, result.nfev) == (True, 0, len(calls))
    np.testing.assert_allclose(result.x, 1.1, atol=1e-9 if jac else 1e-6)
    assert result.fun == rosen(result.x - 0.1)
    assert not jax.config.jax_enable_x64


def test_it_is_the_solver_of_minimize_and_compiles_once():
    result = solve(options={"maxiter": 10})
    assert (result.success, result.nit) == (False, 10)
    assert "maxiter" in result.message
    with jax.enable_x64(True):
        ours = ng.minimize(
            lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
            np.array(START),
            max_steps=10,
        )
    np.testing.assert_allclose(result.x, ours.params, rtol=1e-8)
    with compilations() as seen:
        assert solve(lambda x: 2 * rosen(x), options={"maxfun": 1e1}).nfev == 10
    assert not seen


def test_tol_and_gtol():
    loose, tight = solve(tol=1.0), solve(tol=1.0, options={"gtol": 1e-9})
    assert 1e-9 < abs(rosen_der(loose.x)).max() <= 1
    assert abs(rosen_der(tight.x)).max() <= 1e-9
    np.testing.assert_array_equal(tight.jac, rosen_der(tight.x))


@pytest.mark.slow
def test_both_callback_conventions_and_stop_iteration():
    seen = []
    assert solve(callback=seen.append).nit == len(seen)

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if np.array_equal(intermediate_result.x, seen[2]):
            raise StopIteration

    result = solve(callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 3)


def test_the_users_own_exception_comes_back():
    calls, mine = [], ZeroDivisionError("mine")

    def fun(x):
        calls.append(x)
        if len(calls) == 5:
            raise mine
        return rosen(x)

    with pytest.raises(ZeroDivisionError) as caught:
        solve(fun)
    assert caught.value is mine
    assert len(calls) == 5
    assert solve().success


def test_a_solve_inside_a_solve():
    def outer(x):
        inner = minimize(lambda y: np.sum((y - x) ** 2 + y**2), x, method=ng.scipy_method, tol=1e-6)
        return inner.fun + np.sum((x - 3) ** 2), 2 * (x - inner.x) + 2 * (x - 3)

    np.testing.assert_allclose(solve(outer, jac=True, tol=1e-4).x, 2, atol=1e-4)


def test_refusals():
    with pytest.raises(ValueError, match=r"`bounds`.*each of the 3"):
        solve(bounds=[(0, 1)] * 2)
    with pytest.raises(ValueError, match="`constraints`"):
        solve(constraints={"type": "eq", "fun": np.sum})
    with pytest.raises(ValueError, match=r"`fun`.*scalar"):
        solve(lambda x: x)
    with pytest.raises(ValueError, match="`jac`"):
        solve(jac=lambda x: x[:2])
    with pytest.warns(OptimizeWarning, match="xatol"):
        solve(options={"xatol": 3})
