"""A message gives no advice that the run already follows, or cannot take."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

import jax_ngmres as ng


def messages(result):
    return " ".join(dataclasses.replace(result, status=jnp.arange(len(ng.Status))).message)


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.slow
def test_advice_fits_the_dtype_and_the_options(dtype, tol):
    text = messages(ng.minimize(jnp.cosh, 1.0, tol=tol))
    assert ("float64" in text) == (dtype == "float32")
    assert ("`tol`" in text) == (tol is not None)
    assert "state=result.state" in text


@pytest.mark.slow
def test_a_decomposition_has_no_state_to_resume_from():
    assert "state=" not in messages(ng.cp.decompose(jnp.ones((2, 2, 4)), 1))


def test_results_with_and_without_a_tol_have_one_structure():
    results = [jax.eval_shape(lambda t=t: ng.minimize(jnp.cosh, 1.0, tol=t)) for t in (None, 1e-3)]
    assert jax.tree.structure(results[0]) == jax.tree.structure(results[1])
