"""`Fused` with a user's approximate inverse Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import eps, status
from jax.scipy.linalg import solve

import jax_ngmres as ng

slow = pytest.mark.slow


def energy(u, load):
    """Of −u″ + u³ = load, with zero at both ends."""
    h = 1 / (len(u) + 1)
    return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + h * jnp.sum(u**4 / 4 - load * u)


def stiffness(n):
    return (n + 1) * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))


def inverse_laplacian(v, u, load):
    return jnp.asarray(np.linalg.inv(stiffness(len(v))), v.dtype) @ v


def newtons(n, load):
    u, k = np.zeros(n), stiffness(n)
    for _ in range(30):
        u -= np.linalg.solve(k + np.diag(3 * u**2) / (n + 1), k @ u + (u**3 - load) / (n + 1))
    return u


def minimized(preconditioner, n=200, **options):
    method = ng.methods.Fused(preconditioner=preconditioner)
    return ng.minimize(energy, jnp.zeros(n), args=(20.0,), method=method, **options)


@pytest.mark.parametrize("n", [200, pytest.param(1500, marks=slow)])
def test_evaluations_do_not_grow_with_the_mesh(n, x64):
    result = minimized(inverse_laplacian, n)
    assert result.success and result.num_evals <= 25
    np.testing.assert_allclose(result.params, newtons(n, 20), atol=1e-9)


@slow
def test_it_need_only_be_right_up_to_a_positive_factor(dtype):
    def with_factor(factor):
        return minimized(lambda *a: factor * inverse_laplacian(*a))

    result = jax.vmap(with_factor)(jnp.array([1e-12, 1e-3, 1e12, -1, 0, np.nan]))
    assert result.success[:3].all() and result.num_evals.max() < 45
    np.testing.assert_allclose(result.params[:3] - newtons(200, 20), 0, atol=eps(dtype) ** 0.6)
    assert (result.status[3:] == ng.Status.BAD_PRECONDITIONER).all()
    assert "not positive" in result.message[3] and (result.value <= 0).all()


@slow
def test_the_probes_find_an_entry_that_it_is_blind_to(dtype):
    result = minimized(lambda v, *_: v.at[0].set(0), n=30)
    assert status(result) == "CONVERGED"
    np.testing.assert_allclose(result.params, newtons(30, 20), atol=10 * eps(dtype) ** 0.5)


@slow
def test_trees_bounds_and_the_current_point(x64):
    def loss(p, load):
        return energy(p["u"], load)

    def newton(v, p, load):
        return {"u": solve(jax.hessian(energy)(p["u"], load), v["u"])}

    method, start = ng.methods.Fused(preconditioner=newton), {"u": jnp.zeros(40)}
    result = ng.minimize(loss, start, args=(20.0,), method=method, bounds=(None, 1.5))
    expected = ng.minimize(loss, start, args=(20.0,), bounds=(None, 1.5))
    assert result.success and (result.params["u"] == 1.5).any()
    np.testing.assert_allclose(result.params["u"], expected.params["u"], atol=1e-8)


@slow
def test_through_optax_and_scipy(x64):
    method = ng.methods.Fused(preconditioner=inverse_laplacian)
    opt, u = ng.ngmres(method), jnp.zeros(200)

    @jax.jit
    def step(u, state):
        value, grad = jax.value_and_grad(energy)(u, 20.0)
        extras = {"value": value, "grad": grad, "value_fn": energy, "load": 20.0}
        updates, state = opt.update(grad, state, u, **extras)
        return optax.apply_updates(u, updates), state

    state = opt.init(u)
    for _ in range(12):
        u, state = step(u, state)
    np.testing.assert_allclose(u, newtons(200, 20), atol=1e-7)
    function, options = jax.jit(jax.value_and_grad(energy)), {"method": method}
    result = scipy.optimize.minimize(
        function, 0 * u, args=(20.0,), jac=True, method=ng.scipy_method, options=options
    )
    assert result.success and result.nfev <= 25


def test_bad_ones():
    with pytest.raises(TypeError, match="`preconditioner` must be a function"):
        ng.methods.Fused(preconditioner=np.eye(3))
    with pytest.raises(TypeError, match="`preconditioner` changed the shape"):
        minimized(lambda v, *_: v[1:])
