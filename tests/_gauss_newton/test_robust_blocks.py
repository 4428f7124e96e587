"""`robust_axis`, against SciPy on the blocks' norms, complex residuals, and repeated draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import eps

import jax_ngmres as ng

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
MAPS = RNG.normal(size=(40, 2, 3))
SEEN = MAPS @ [1, 2, 3] + 0.1 * RNG.normal(size=(40, 2))
SEEN[::7, 0] += 5


def misfits(x, seen=SEEN):
    return MAPS.copy() @ x - seen.copy()


def scipys(loss, seen=SEEN):
    def norms(x):
        return np.append(np.linalg.norm(MAPS @ x - seen, axis=1), x[0] - 2)

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point", "max_nfev": 10**4}
    return scipy.optimize.least_squares(norms, [1, 2, 3.1], loss=loss, f_scale=0.3, **tight)


@slow
@pytest.mark.parametrize(
    ("loss", "kind"), [("huber", "dense"), ("cauchy", "sparse"), ("soft_l1", "matrix_free")]
)
def test_the_loss_acts_on_each_norm(loss, kind, dtype):
    options = {"robust": loss, "robust_scale": 0.3, "robust_axis": 0, "jacobian": kind}
    result = ng.least_squares(lambda x: (misfits(x).T, x[0] - 2), jnp.zeros(3), **options)
    expected = scipys(loss)
    assert result.success and result.value == pytest.approx(expected.cost, rel=1e3 * eps(dtype))
    np.testing.assert_allclose(result.params, expected.x, rtol=1e-7 + 100 * eps(dtype))


@slow
def test_a_derivative_passes_a_block_that_is_zero(x64):
    def first(seen):
        options = {"robust": "cauchy", "robust_scale": 0.3, "robust_axis": -1}
        residuals = lambda x: (misfits(x, seen), x[0] - 2, 0 * x)  # noqa: E731
        return ng.least_squares(residuals, jnp.ones(3), **options).params[0]

    push = np.random.default_rng(1).normal(size=SEEN.shape)
    above, below = (scipys("cauchy", SEEN + h * push).x[0] for h in (1e-3, -1e-3))
    np.testing.assert_allclose(np.sum(jax.grad(first)(SEEN) * push), (above - below) / 2e-3, 1e-3)


@slow
@pytest.mark.parametrize("options", [{}, {"sandwich": True}, {"absolute_sigma": True}], ids=str)
def test_errors_are_those_of_complex_residuals_and_of_repeated_draws(options, x64):
    maps, loss = np.tile(MAPS, (5, 1, 1)), {"robust": "cauchy", "robust_scale": 1.5}
    draws = np.random.default_rng(2).normal(size=(3000, 200, 2))

    def errors(seen):
        def residuals(x):
            return maps @ x - seen

        x = ng.least_squares(residuals, jnp.zeros(3), robust_axis=-1, **loss).params
        paired = ng.uncertainty(
            x, residuals=lambda x: residuals(x) @ np.array([1, 1j]), **loss, **options
        )
        found = ng.uncertainty(x, residuals=residuals, robust_axis=-1, **loss, **options)
        return x, found.stderr, paired.stderr

    x, found, paired = jax.jit(jax.vmap(errors))(draws)
    np.testing.assert_allclose(found, paired, rtol=1e-9)
    np.testing.assert_allclose(found.mean(0), x.std(0), rtol=0.05)


@pytest.mark.parametrize(("axis", "words"), [(2, r"shape \(40, 2\)"), ("last", "an integer")])
def test_a_bad_axis(axis, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ng.least_squares(misfits, jnp.zeros(3), robust="huber", robust_axis=axis)
