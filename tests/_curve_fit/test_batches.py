"""A batch of fits: its lanes, and its tables."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jax_ngmres as ng

X = np.linspace(0, 4, 12)
LINES = np.arange(12)[:, None] * X + np.random.default_rng(0).normal(size=(12, 12))
LINES[3, 5] = LINES[7] = LINES[11] = np.nan


def fit_line(y):
    return ng.curve_fit(lambda x, a, b: a + b * jnp.asarray(x), X, y, nan_policy="omit")


@functools.cache
def batch():
    return jax.jit(jax.vmap(fit_line))(LINES)


def regression(lane):
    is_present = ~np.isnan(LINES[lane])
    return scipy.stats.linregress(X[is_present], LINES[lane, is_present])


@pytest.mark.parametrize("place", [lambda fits: fits, jax.device_get], ids=["JAX", "NumPy"])
def test_a_lane_has_its_report_bands_and_profiles(place):
    lane, expected = place(batch())[3], regression(3)
    popt, pcov = lane
    np.testing.assert_allclose(
        [popt[1], pcov[1, 1] ** 0.5], [expected.slope, expected.stderr], 1e-5
    )
    assert "with 9 degrees of freedom" in str(lane) and lane[0] is lane.popt
    half = scipy.stats.t.ppf(0.975, 9) * np.array([-1, 1])
    slopes = expected.slope + half * expected.stderr
    np.testing.assert_allclose(lane.profile_interval("b"), slopes, 1e-4)
    intercepts = expected.intercept + half * expected.intercept_stderr
    np.testing.assert_allclose(np.ravel(lane.confidence_band([0])), intercepts, 1e-4)
    assert lane.prediction_band()[0].shape == (11,)


def test_a_batch_is_indexed_as_an_array_is():
    fits = batch()
    popt, pcov = fits
    assert (len(fits), popt.shape, pcov.shape) == (12, (12, 2), (12, 2, 2))
    for index in (-2, slice(2, 9, 3), [4, 0], fits.success, np.int64(1)):
        np.testing.assert_array_equal(fits[index].popt, np.asarray(popt)[index])
    np.testing.assert_array_equal(jax.jit(lambda fits, i: fits[i].popt)(fits, 4), popt[4])
    assert "The fit failed" in str(fits[7])
    with pytest.raises(IndexError):
        fits[12]
    with pytest.raises(TypeError, match=r"fits\[0\]"):
        fits.plot()


def test_a_batch_prints_briefly_and_counts_its_failures():
    title, header, *rows = str(batch()).splitlines()
    assert title == "12 fits, of which 2 failed: 2 NON_FINITE"
    assert header.split()[:3] == ["lane", "a", "b"]
    assert [row.split()[0] for row in rows] == ["0", "1", "2", "3", "…", "8", "9", "10", "11"]
    assert f"{regression(2).stderr:.2g}" in rows[2] and rows[-1].endswith("NON_FINITE")
    assert str(batch()[:3]).startswith("3 fits, of which none failed")
    assert str(batch()[:0]).startswith("0 fits")


def test_a_dataframe_has_a_row_for_each_lane():
    table = batch().to_dataframe()
    assert table.index[~table.success].tolist() == [7, 11] and table.status[7] == "NON_FINITE"
    expected = [(r.slope, r.stderr) for r in map(regression, table.index[table.success])]
    np.testing.assert_allclose(table[table.success][["b", "b_stderr"]], expected, 1e-5, 1e-6)
    assert table.dof[3] == 9
    assert fit_line(LINES[3]).to_dataframe().b.tolist() == pytest.approx([regression(3).slope])


def test_an_image_of_fits():
    image = jax.tree.map(lambda leaf: leaf.reshape(3, 4, *leaf.shape[1:]), batch())
    assert str(image[1, 2]) == str(image[1][2]) == str(batch()[6])
    assert image[..., 0].status.shape == (3,) and "\n2, 3 " in str(image)
    assert image.to_dataframe().b[1, 2] == batch().popt[6, 1]


@pytest.mark.slow
def test_pandas_is_not_needed():
    program = """
import sys; sys.modules["pandas"] = None
import jax, jax.numpy as jnp, jax_ngmres as ng
fits = jax.vmap(lambda y: ng.curve_fit(lambda x, a: a * x, jnp.arange(3.0), y))(jnp.eye(3) + 1)
assert "3 fits" in str(fits) and "χ²" in str(fits[0])
"""
    subprocess.run([sys.executable, "-c", program], check=True)
