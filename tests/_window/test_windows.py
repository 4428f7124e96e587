"""The incrementally kept windows against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import eps

import jax_ngmres as ng
from jax_ngmres._linalg import ring
from jax_ngmres._problem.point import Point
from jax_ngmres._search.chord import Pair
from jax_ngmres._window import trust
from jax_ngmres._window.least_squares import Window
from jax_ngmres._window.scaling import Scaling
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods import _fused

N, W = 12, 4


def parts(v):
    return jnp.asarray(v[:4]), jnp.asarray(v[4:]).reshape(2, 4)


def flat(v):
    return np.concatenate([np.ravel(part) for part in v])


@pytest.mark.parametrize("galerkin", [False, True])
def test_coefficients_equal_dense_solve_after_wrap_and_restart(dtype, galerkin):
    rng = np.random.default_rng(0)
    window, pairs = Window.empty(parts(np.zeros(N)), W), []
    push = jax.jit(lambda w, move, change: w.advance().with_newest(move, change, galerkin))
    solve = jax.jit(lambda w, r: (w.coefficients(r, galerkin), w.recombine(r, galerkin)))
    for index in range(14):
        if index == 9:
            window, pairs = window.cleared(True), []
        move = rng.normal(size=N) * 10.0 ** rng.integers(-4, 4)
        change, residual = move * rng.uniform(1, 2, N), rng.normal(size=N)
        window, pairs = push(window, parts(move), parts(change)), [(move, change), *pairs][:W]

        moves, changes = map(np.array, zip(*pairs, strict=True))
        if galerkin:
            expected = np.linalg.solve(moves @ changes.T, -moves @ residual)
        else:
            expected = np.linalg.lstsq(changes.T, -residual)[0]
        weights, move = solve(window, parts(residual))
        slots = (int(window.head) - np.arange(len(pairs))) % W
        tol = 30 * eps(dtype) ** 0.8
        np.testing.assert_allclose(weights[slots], expected * window.scales[slots], atol=tol)
        np.testing.assert_allclose(flat(move), expected @ moves, atol=tol)
        assert np.count_nonzero(weights) == len(pairs)


@pytest.mark.slow
def test_repeated_zero_and_non_finite_pairs_do_no_harm(dtype):
    v = np.arange(N, dtype=float)
    window = Window.empty(parts(v), 6)
    for change in (v, v, 0 * v, np.nan * v, np.where(v == 3, np.inf, v), 2 * v):
        window = window.advance().with_newest(parts(change), parts(change))
    np.testing.assert_allclose(flat(window.recombine(parts(v))), -v, rtol=1e-3)


@pytest.mark.parametrize("knows_products", [True, False])
def test_direction_equals_dense_recombination_then_bfgs(x64, knows_products):
    rng = np.random.default_rng(1)
    root = rng.normal(size=(N, N))
    hessian, x, diagonal = root @ root.T + np.eye(N), rng.normal(size=N), rng.uniform(1, 2, N)

    @jax.jit
    def learn(secants, whitener, pair, scale, usable, grad, y_dot_s):
        scaling = Scaling(usable, scale, scale, None, None)
        secants, border = secants.push(pair, scaling, grad, y_dot_s if knows_products else None)
        whitener = jnp.where(usable, trust.extend(whitener, *border, W, 0.3), whitener)
        alpha = trust.solve(whitener, -secants.s_dot_g)
        conjugate = secants.direction(grad, 0 * alpha, conjugate=True)
        return secants, whitener, secants.direction(grad, alpha).p, conjugate.p

    secants = Secants.empty(Point(parts(x), 0.0, None, None, None), W)
    secants, whitener, steps = secants._replace(diagonal=parts(diagonal)), jnp.zeros((W, W)), []
    # The trusted block starts again from two pairs when the ring overwrites its oldest.
    for index, trusted in enumerate([1, 2, 3, 4, 2, 3, 3, 4, 1, 2, 3]):
        if index == 8:
            secants, whitener, steps = secants.cleared(jnp.bool_(True)), 0 * whitener, []
        s, usable = rng.normal(size=N), index != 6
        y_dot_s = np.hstack([np.reshape(rows, (W, -1)) for rows in secants.y]) @ s
        pair, x = Pair(parts(s), parts(hessian @ s)), x + s
        scale, grad = (s @ hessian @ s) ** -0.5, parts(hessian @ x)
        secants, whitener, p, conjugate = learn(
            secants, whitener, pair, scale, usable, grad, y_dot_s
        )
        steps = [*steps, s][-W:] if usable else steps

        inverse = np.diag(diagonal)
        for s in steps:
            left = np.eye(N) - np.outer(s, hessian @ s) / (s @ hessian @ s)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ hessian @ s)
        basis = np.array(steps[-trusted:])
        move = np.linalg.solve(basis @ hessian @ basis.T, -basis @ hessian @ x) @ basis
        np.testing.assert_allclose(flat(p), move - inverse @ hessian @ (x + move), atol=1e-9)
        assert abs(steps[-1] @ hessian @ flat(conjugate)) < 1e-8


def whitened(cross):
    size, extend = len(cross), jax.jit(trust.extend, static_argnums=(4, 5))
    whitener = jnp.zeros_like(cross)
    for slot in range(size):
        ages = ring.ages(jnp.int32(slot), size)
        whitener = extend(whitener, cross[slot], cross[:, slot], ages, size, 0.3)
    return whitener


@pytest.mark.parametrize(
    ("other", "row", "column", "depth"),
    [(1, 0.1, 0.1, 4), (1, 0.5, -0.5, 2), (1, 1.2, 1.2, 2), (2, 0.5, -0.5, 1), (2, 1.2, 1.2, 1)],
)
def test_trust_starts_again_at_a_skew_or_indefinite_pair(other, row, column, depth):
    whitener = whitened(jnp.eye(4).at[3, other].set(row).at[other, 3].set(column))
    assert list(np.flatnonzero(np.any(whitener, axis=0))) == list(range(4 - depth, 4))


@pytest.mark.parametrize("size", [1, 2, 7, 40])
def test_the_whitener_inverts_the_cholesky_factor_of_a_symmetric_window(x64, size):
    cross = np.corrcoef(np.random.default_rng(size).normal(size=(size, 3 * size)))
    cross = jnp.asarray(cross).reshape(size, size)
    np.testing.assert_allclose(
        whitened(cross), np.linalg.inv(np.linalg.cholesky(cross)), atol=1e-10
    )


@pytest.mark.parametrize("shape", [(5,), (300, 300)])
def test_short_and_long_rows_combine_alike(shape):
    rows, weights = np.random.default_rng(0).random((3, *shape), "float32"), np.float32([1, -2, 3])
    (combined,) = jax.jit(ring.combine)((rows,), weights)
    np.testing.assert_allclose(combined, np.tensordot(weights, rows, 1), atol=1e-6)


@pytest.mark.parametrize("head", [0, 2, 5, 6])
def test_a_ring_shrinks_to_its_newest_rows_and_grows_without_loss(head):
    by_age = ring.ages(jnp.int32(head), 7) + 1.0
    shrink = ring.Resize.of(jnp.int32(head), 7, 3)
    small = shrink(by_age, 0)
    np.testing.assert_array_equal(small, ring.ages(shrink.head, 3) + 1)
    grow = ring.Resize.of(shrink.head, 3, 7)
    ages = ring.ages(grow.head, 7)
    np.testing.assert_array_equal(grow(small, 0), np.where(ages < 3, ages + 1, 0))
    np.testing.assert_array_equal(ring.Resize.of(grow.head, 7, 3)(grow(small, 0), 0), small)


@pytest.mark.slow
def test_a_small_problem_stores_a_whole_window_and_resumes_from_a_full_one(x64, monkeypatch):
    problem = ng.problems.get("D", 2)

    def solve(start, steps, state=None):
        method = ng.methods.Fused()
        return ng.minimize(problem.loss, start, method=method, tol=0, max_steps=steps, state=state)

    first = solve(np.array([-1.2, 1.0]), 11)
    assert first.state.memory.secants.s[0].shape == (20, 2)
    rest, straight = solve(first.params, 4, first.state), solve(np.array([-1.2, 1.0]), 15)
    np.testing.assert_allclose(rest.params, straight.params, rtol=1e-9)

    # As format 1 stored it: the four newest of many pairs must give the dense BFGS matrix.
    monkeypatch.setattr(_fused, "_SPARE_PAIRS", 20)
    jax.clear_caches()
    full = solve(np.array([-1.2, 1.0]), 11).state.memory
    monkeypatch.undo()
    jax.clear_caches()
    secants = full.secants
    inverse = np.diag(secants.diagonal[0])
    for slot in range(int(secants.head) - 3, int(secants.head) + 1):
        s, y = secants.s[0][slot], secants.y[0][slot]
        left = np.eye(2) - np.outer(s, y)
        inverse = left @ inverse @ left.T + np.outer(s, s)
    (product,) = full.resized(4, 4).secants.times((jnp.ones(2),))
    np.testing.assert_allclose(product, inverse.sum(axis=1), rtol=1e-8)
