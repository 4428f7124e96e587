"""CG and GMRES against NumPy and SciPy, under both drivers."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import eps
from jax.tree_util import Partial

from jax_ngmres._linalg.basis import Plan
from jax_ngmres._linalg.cg import conjugate_gradients
from jax_ngmres._linalg.gmres import Pace, gmres
from jax_ngmres._linalg.krylov import Goal
from jax_ngmres._runtime.drivers import PYTHON, XLA, driven_by

SIZE = 60
both_drivers = pytest.mark.parametrize("chosen", [XLA, PYTHON], ids=["xla", "python"])
rng = np.random.default_rng(0)
B, BASIS = rng.uniform(-1, 1, SIZE), np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
SPD = BASIS * np.geomspace(0.01, 1, SIZE) @ BASIS.T
SKEWED = np.eye(SIZE) + 0.8 * rng.normal(size=(SIZE, SIZE)) / SIZE**0.5


def times(matrix, v):
    return (matrix @ v[0],)


def run(solver, chosen, matrix, *options, b=B, accuracy=0.0, products=1000, rounding=0.0, **more):
    goal = Goal(jnp.asarray(accuracy), jnp.asarray(rounding), jnp.int32(products))
    with driven_by(chosen):
        return solver(
            Partial(times, jnp.asarray(matrix)), (jnp.asarray(b),), goal, *options, **more
        )


@both_drivers
def test_cg_takes_scipys_steps(chosen, x64):
    weights = 1 / np.diag(SPD)
    end = run(conjugate_gradients, chosen, SPD, lambda v: (weights * v[0],), products=7)
    expected = scipy.sparse.linalg.cg(SPD, B, rtol=0, maxiter=7, M=np.diag(weights))[0]
    assert end.products == 7
    np.testing.assert_allclose(end.x[0], expected, atol=1e-11)
    np.testing.assert_allclose(end.fall, B @ expected, rtol=1e-11)


@both_drivers
def test_gmres_takes_scipys_steps(chosen, x64):
    (x,), steps = run(gmres, chosen, SKEWED, Plan(20, block=4), products=15)
    expected = scipy.sparse.linalg.gmres(SKEWED, B, rtol=0, restart=15, maxiter=1)[0]
    assert steps == 15
    np.testing.assert_allclose(x, expected, atol=1e-11)


@pytest.mark.slow
def test_cg_solves_and_keeps_its_best_iterate_where_it_cannot(dtype):
    end = run(conjugate_gradients, XLA, SPD, accuracy=10 * eps(dtype))
    expected = np.linalg.solve(SPD, B)
    assert np.linalg.norm(end.x[0] - expected) < 1e3 * eps(dtype) * np.linalg.norm(expected)
    singular = SPD - 0.01 * np.outer(BASIS[:, 0], BASIS[:, 0])
    end = run(conjugate_gradients, XLA, singular, rounding=eps(dtype))
    assert np.linalg.norm(singular @ end.best[0] - B) <= np.linalg.norm(B)


@pytest.mark.slow
@pytest.mark.parametrize("plan", [Plan(3), Plan(SIZE, sweeps=2), Plan(10, recalled=3, block=4)])
def test_gmres_solves_with_each_kind_of_basis(plan, dtype):
    (x,), _ = run(gmres, XLA, SKEWED, plan, accuracy=10 * eps(dtype))
    np.testing.assert_allclose(x, np.linalg.solve(SKEWED, B), atol=1e3 * eps(dtype))


@pytest.mark.slow
def test_a_restart_that_keeps_its_moves_beats_scipys_plain_one(x64):
    laplacian, norms = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1), []
    scipy.sparse.linalg.gmres(
        laplacian, B, rtol=1e-8, restart=12, callback=norms.append, callback_type="pr_norm"
    )
    (x,), steps = run(gmres, XLA, laplacian, Plan(12, recalled=3), accuracy=1e-8, products=9999)
    assert np.linalg.norm(laplacian @ x - B) < 2e-8 * np.linalg.norm(B)
    assert steps < len(norms) / 2


@pytest.mark.slow
def test_gmres_gets_past_stagnation_unless_it_must_keep_a_pace(x64):
    shift, b = np.roll(np.eye(8), 1, 0), np.eye(8)[0]  # no progress until the last step
    (x,), steps = run(gmres, XLA, shift, Plan(9), b=b, accuracy=1e-10)
    np.testing.assert_allclose(x, np.eye(8)[-1], atol=1e-12)
    assert steps == 8 and run(gmres, XLA, shift, Plan(9), b=b, pace=Pace(4, 0.5))[1] == 4


@pytest.mark.slow
def test_gmres_takes_a_preconditioner_that_is_not_linear(x64):
    def rough(v):
        size = abs(v[0]).max()
        return (size * jnp.round(8 * jnp.linalg.solve(SPD, v[0] / size)) / 8,)

    (x,), steps = run(gmres, XLA, SPD, Plan(20), rough, accuracy=1e-10)
    np.testing.assert_allclose(x, np.linalg.solve(SPD, B), atol=1e-7)
    assert steps < 12
