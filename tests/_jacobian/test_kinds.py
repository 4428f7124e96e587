"""Each kind of Jacobian, under each driver, against the matrix written out."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

from jax_ngmres._jacobian.choice import Preference, chosen_source
from jax_ngmres._jacobian.residuals import Function, Residuals
from jax_ngmres._runtime.drivers import PYTHON, XLA, driven_by

pytestmark = pytest.mark.slow
SIZE = 30
rng = np.random.default_rng(0)
X, V, R, WEIGHTS = rng.uniform(0.5, 2, (4, SIZE))
MATRIX = np.diag(np.roll(X, 1) * np.cos(X)) + np.sin(X)[:, None] * np.roll(np.eye(SIZE), 1, 0)


def ring_of_products(x):
    return jnp.sin(x) * jnp.roll(x, 1)


def weighted_jacobian(kind, chosen):
    x = jnp.asarray(X)
    function = Function("function", ring_of_products, x, (), has_aux=False)
    source = chosen_source(function, Residuals.of(function), Preference(kind), seeks_root=True)
    with driven_by(chosen):
        jacobian = source.jacobian((x,), source.residuals.at((x,))[0], None)
    return jacobian.weighted((jnp.asarray(WEIGHTS),), 2.0), WEIGHTS[:, None] * MATRIX / 2


@pytest.mark.parametrize("chosen", [XLA, PYTHON], ids=["xla", "python"])
@pytest.mark.parametrize(
    "kind", ["dense", "sparse", "matrix_free", np.eye(SIZE, dtype=bool)], ids=lambda k: str(k)[:6]
)
def test_products_are_exact_and_sizes_near(kind, chosen, dtype):
    """The last pattern is wrong."""
    jacobian, matrix = weighted_jacobian(kind, chosen)
    v, r, close = (jnp.asarray(V),), (jnp.asarray(R),), {"atol": 30 * eps(dtype)}
    np.testing.assert_allclose(jacobian.times(v)[0], matrix @ V, **close)
    np.testing.assert_allclose(jacobian.transposed_times(r)[0], R @ matrix, **close)

    found = (
        jacobian.absolute_times(v),
        jacobian.absolute_transposed_times(r),
        jacobian.column_norms(),
    )
    ratios = np.squeeze(found) / [abs(matrix) @ V, R @ abs(matrix), np.linalg.norm(matrix, axis=0)]
    is_exact = isinstance(kind, str) and kind != "matrix_free"
    # An estimate is of the 2-norm of two terms, from eight samples.
    assert abs(np.log(ratios)).max() < (30 * eps(dtype) if is_exact else np.log(5))
