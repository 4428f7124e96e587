"""The window that a plain `minimize` chooses."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from flax import serialization
from helpers import rosenbrock
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression

import jax_ngmres as ng
from jax_ngmres._linalg import ring
from jax_ngmres._runtime.transforms import num_lanes
from jax_ngmres._window.length import Workload, affordable_window
from jax_ngmres.methods import Fused

WINE, CULTIVARS = load_wine(return_X_y=True)
WINE = np.c_[WINE, np.ones(len(WINE))]


def softmax(w):
    logits = WINE @ w.reshape(14, 3)
    return optax.softmax_cross_entropy_with_integer_labels(logits, CULTIVARS).mean() + 5e-5 * w @ w


def regression(w, x):
    return jnp.sum(jnp.tanh(x @ w) ** 2)


def window(size, rows, lanes=(), **options):
    def solve(w, x):
        return ng.minimize(regression, w, args=(x,), **options).state.memory.whitener

    for _ in lanes:
        solve = jax.vmap(solve, (0, None))
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((*lanes, size), (rows, size)))
    return jax.eval_shape(solve, *shapes).shape[-1]


def test_the_window_follows_the_cost_of_the_loss_within_the_budget():
    assert (window(100, 3), window(100, 10_000), window(200_000, 10_000)) == (20, 160, 20)


@pytest.mark.slow
def test_a_number_is_kept_and_lanes_share_the_budget():
    assert window(100, 10_000, method=Fused()) == 20
    assert window(100, 10_000, method=Fused(33)) == 33
    assert (window(100, 10_000, (4,)), window(100, 10_000, (40, 40))) == (160, 20)


def test_a_longer_window_is_within_32_mib_and_comes_with_a_costlier_loss():
    for size in (1, 10, 300, 5000, 30_000, 10**6):
        lengths = [affordable_window(Workload(size, 10**power)) for power in range(2, 11)]
        assert lengths == sorted(lengths) and lengths[0] == (12 if size > 50_000 else 20)
        assert lengths[-1] == 20 or 2 * lengths[-1] * (size + lengths[-1]) * 8 <= 32 << 20


@pytest.mark.parametrize(("size", "pairs"), [(100, 12), (18, 20)])
def test_a_cheap_loss_uses_12_of_its_20_pairs_unless_they_would_span_it(size, pairs):
    result = ng.minimize(rosenbrock, -jnp.ones(size), tol=0, max_steps=40)
    assert (result.state.memory.secants.num_pairs, len(result.state.memory.whitener)) == (pairs, 20)


@pytest.mark.slow
def test_a_large_cheap_problem_stores_12_pairs_and_trades_states_with_a_window_of_20():
    scales = jnp.linspace(1, 100, 60_000)

    def solve(x, **options):
        return ng.minimize(lambda x: jnp.sum(scales * (x - 1) ** 2), x, tol=0, **options)

    methods = {12: {}, 20: {"method": ng.methods.Fused()}}
    begun = {m: solve(0 * scales, max_steps=25, **method) for m, method in methods.items()}
    for (pairs, first), other in zip(begun.items(), (20, 12), strict=True):
        raw = serialization.to_state_dict(first.state)
        state = ng.upgrade_state(raw, like=begun[other].state)
        chex.assert_trees_all_equal(state, first.state)
        later = solve(first.params, state=state, max_steps=60, **methods[other])
        for result in (first, later):
            assert len(result.state.memory.whitener) == pairs
        assert abs(later.params - 1).max() < 1e-3


def test_lanes_are_counted_through_nested_maps():
    counts = []
    jax.vmap(jax.vmap(lambda x: counts.append(num_lanes(x))))(jnp.zeros((3, 5)))
    assert (counts, num_lanes(jnp.zeros(3))) == ([15], 0)


@pytest.mark.parametrize("head", [0, 2, 7, 11])
def test_the_newest_entries_fold_into_a_shorter_ring_and_back(head):
    head = jnp.int32(head)
    line = 1.0 + ring.ages(head, 12)
    short = ring.newest(line, head, 4)
    np.testing.assert_array_equal(short, 1 + ring.ages(head % 4, 4))
    np.testing.assert_array_equal(ring.among_older(short, head, 12), np.where(line < 5, line, 0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # older releases have no other name
def test_a_plain_minimize_fits_unscaled_wine(x64):
    exact = LogisticRegression(
        C=1 / (1e-4 * len(WINE)), solver="newton-cholesky", tol=1e-13, fit_intercept=False
    ).fit(WINE, CULTIVARS)
    result = ng.minimize(softmax, jnp.zeros(42))
    assert result.success and result.num_evals < 300  # SciPy's BFGS needs 225 for eight digits
    np.testing.assert_allclose(result.params, exact.coef_.T.ravel(), atol=1e-5)


@pytest.mark.slow
def test_scipy_method_chooses_by_size_unless_maxcor_is_given(x64):
    def pairs(size, **options):
        start, options = np.linspace(-2, -1, size), {"maxiter": 60, **options}
        rosen, slopes = scipy.optimize.rosen, scipy.optimize.rosen_der
        result = scipy.optimize.minimize(rosen, start, (), ng.scipy_method, slopes, options=options)
        return result.hess_inv.n_corrs

    assert pairs(100) > 40
    assert (pairs(100, maxcor=7), pairs(20_000)) == (7, 20)


@pytest.mark.slow
def test_a_long_window_resumes_as_if_there_had_been_no_stop(x64):
    """The stop comes after the ring of trusted pairs has wrapped."""
    first = ng.minimize(softmax, jnp.zeros(42), max_steps=45)
    rest = ng.minimize(softmax, first.params, max_steps=5, state=first.state)
    straight = ng.minimize(softmax, jnp.zeros(42), max_steps=50)
    assert len(first.state.memory.whitener) > 45
    assert abs(rest.value - straight.value) < 1e-6 * (first.value - straight.value)


@pytest.mark.slow
def test_the_default_and_a_window_of_20_take_each_others_states(x64):
    for one, other in ((Fused(), Fused(None)), (Fused(None), Fused())):
        first = ng.minimize(softmax, jnp.zeros(42), method=one, max_steps=30)
        rest = ng.minimize(softmax, first.params, method=other, state=first.state)
        assert rest.value < first.value and (rest.success or other.window)
        assert jax.tree.map(jnp.shape, rest.state) == jax.tree.map(jnp.shape, first.state)


@pytest.mark.slow
def test_ngmres_keeps_20_unless_it_is_asked_to_choose():
    x = -jnp.ones(50)
    assert len(ng.ngmres().init(x).memory.whitener) == 20
    optimizer = ng.ngmres(Fused(None))
    state = optimizer.init(x)
    for _ in range(30):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        move, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        x += move
    assert len(state.memory.whitener) == 160 and state.memory.secants.num_pairs > 20
    assert rosenbrock(x) < 50
