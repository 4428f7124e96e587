import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import rosenbrock

import jax_ngmres as ng

START = np.array([-1.2, 1.0], np.float32)


def test_plot_draws_each_history_on_the_given_axes():
    def solve(x):
        return ng.minimize(rosenbrock, x, tol=1e-2, max_steps=100, history=True)

    lanes = jax.jit(jax.vmap(solve))(jnp.stack([START, 0 * START]))
    one = jax.tree.map(lambda leaf: leaf[0], lanes)
    count, ax = int(one.num_steps) + 1, plt.subplots()[1]
    assert ng.plot({"one": one, "lanes": lanes}, f_star=-1, ax=ax) is ax
    assert len(ax.lines) == 3
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "lanes"]
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), one.history.num_evals[:count])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), one.history.value[:count] + 1, rtol=1e-6)
    (line,) = ng.plot(one, x="steps", y="grad_norm").lines
    np.testing.assert_array_equal(line.get_data(), [range(count), one.history.grad_norm[:count]])


@pytest.mark.slow
def test_plot_says_what_is_missing(monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        ng.plot(ng.accelerate(jnp.cos, START))
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        ng.plot(ng.accelerate(jnp.cos, START, history=True))
