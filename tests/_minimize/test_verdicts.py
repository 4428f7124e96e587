"""The default stopping rule's decisions, each from a few scalars."""

import jax.numpy as jnp
import pytest

from jax_ngmres._minimize.probe import Measured, predicted_reduction, slope_holds
from jax_ngmres._minimize.stopping import allowed_reduction, is_minimum

YES, NO = jnp.bool_(True), jnp.bool_(False)


def measured(**fields):
    return Measured(*(jnp.float32(fields.get(name, 0)) for name in Measured._fields))


def test_a_newton_step_predicts_the_whole_fall_of_a_parabola():
    """Of 3(t − 5)², from t = 0, by a probe of length 0.01."""
    slope, curvature = jnp.float32(-30 * 0.01), jnp.float32(6 * 0.01**2)
    assert predicted_reduction(75.0, slope, curvature, NO, 1e-8) == pytest.approx(75)


def test_without_curvature_the_prediction_ends_at_the_trust_regions_edge():
    slope = jnp.float32(-1e-4)
    assert predicted_reduction(1.0, slope, jnp.float32(0), NO, 1e-8) == pytest.approx(1)
    assert predicted_reduction(1.0, slope, jnp.float32(1), YES, 1e-8) == pytest.approx(1)
    assert predicted_reduction(100.0, slope, jnp.float32(1), YES, 1e-8) == pytest.approx(5e-9)


@pytest.mark.parametrize("is_outward", [YES, NO])
def test_a_slope_holds_on_an_asymptote_and_not_at_a_wall(is_outward):
    assert slope_holds(jnp.float32(-1), jnp.float32(0.01), is_outward)
    assert not slope_holds(jnp.float32(-1), jnp.float32(2), is_outward)


@pytest.mark.parametrize("fault", ["reduction", "steepness", "slope_left", "slope_error"])
def test_each_test_alone_refuses_a_minimum(fault):
    assert is_minimum(measured(reduction=0.4), 0.5)
    assert not is_minimum(measured(**{fault: 1}), 0.5)


def test_probes_that_do_not_span_need_a_margin_which_grows_with_the_solve():
    def allowed(spans=False, value=1e9, attempts=5, **fields):
        return allowed_reduction(measured(**fields), spans, jnp.float32(value), jnp.int32(attempts))

    assert allowed(True, noise=2, resolution=1, attempts=5000) == 2
    assert allowed(noise=2) < 0.02
    assert allowed(resolution=1) == 1 > 100 * allowed(resolution=1, attempts=5000)
    assert allowed(resolution=1, attempts=5000, value=10) == 1
