"""Sparse and matrix-free steps, against SciPy, closed forms and dense algebra in float64."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import compilations, eps, status
from scipy import sparse

import jax_ngmres as ng
from jax_ngmres._jacobian import probing

slow = pytest.mark.slow
both_kinds = pytest.mark.parametrize("kind", ["sparse", "matrix_free"])
T = np.linspace(0, 3, 12)
N = 400
LAPLACIAN = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N)).toarray()


def curves(p, y, xp=jnp):
    own = p[1:].reshape(-1, 2)
    return (own[:, :1] * xp.exp(-p[0] * T) + own[:, 1:] - y).ravel()


def data(count):
    rng = np.random.default_rng(0)
    truth = np.append(1.3, rng.uniform(0.5, 2, 2 * count))
    return curves(truth, 0.02 * rng.normal(size=(count, len(T))), np).reshape(count, -1)


def scipys(y, **options):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    start = np.ones(2 * len(y) + 1)
    return scipy.optimize.least_squares(curves, start, args=(y, np), **tight, **options)


def chain(u, load):
    return -jnp.diff(jnp.pad(u, 1), 2) + (u**3 - load) / 100


def test_a_large_system_needs_only_its_function():
    truth = jnp.sin(jnp.linspace(0, 9, 3000))
    result = ng.root(chain, jnp.zeros(3000), args=(100 * chain(truth, 0),))
    assert result.success and result.jacobian == "sparse"
    np.testing.assert_allclose(result.params, truth, atol=1e-2)


@slow
@both_kinds
def test_a_fit_is_scipys_and_resumes(kind, dtype):
    y, seen = data(30), []
    options = {"args": (y,), "jacobian": kind, "history": True, "callback": seen.append}
    result, expected = ng.least_squares(curves, jnp.ones(61), **options), scipys(y)
    assert result.success and result.jacobian == kind and len(seen) == result.num_steps < 30
    np.testing.assert_allclose(result.params, expected.x, rtol=1e-8 + 1e3 * eps(dtype))
    part = ng.least_squares(curves, jnp.ones(61), args=(y,), jacobian="dense", max_steps=2)
    rest = ng.least_squares(curves, part.params, state=part.state, **options)
    assert (
        rest.success
        and rest.state.records.scales.first_value == part.state.records.scales.first_value
    )
    np.testing.assert_allclose(rest.value, expected.cost, rtol=1e3 * eps(dtype))


@slow
@both_kinds
def test_bounds_a_robust_loss_and_lanes(kind, x64):
    y = data(20)
    spoilt = np.stack([y, y + 2 * (np.arange(y.size).reshape(y.shape) % 17 == 3)])
    options = {"bounds": (0.8, 1.7), "robust": "soft_l1", "robust_scale": 0.05, "jacobian": kind}
    result = jax.vmap(lambda y: ng.least_squares(curves, jnp.ones(41), args=(y,), **options))(
        spoilt
    )
    expected = [scipys(y, bounds=(0.8, 1.7), loss="soft_l1", f_scale=0.05) for y in spoilt]
    assert result.success.all()
    np.testing.assert_allclose(result.value, [e.cost for e in expected], rtol=1e-9)
    np.testing.assert_allclose(result.params, [e.x for e in expected], rtol=1e-5)


@slow
@both_kinds
def test_derivatives_of_a_fit_and_of_a_root(kind, dtype):
    y, close = data(10), {"atol": 1e-6 + 1e4 * eps(dtype)}
    push = np.random.default_rng(1).normal(size=y.shape)
    rate = jax.grad(
        lambda y: ng.least_squares(curves, jnp.ones(21), args=(y,), jacobian=kind).params[0]
    )
    expected = (scipys(y + 1e-3 * push).x[0] - scipys(y - 1e-3 * push).x[0]) / 2e-3
    np.testing.assert_allclose(np.sum(rate(y) * push), expected, **close)

    def solve(load):
        return ng.root(chain, jnp.zeros(N), args=(load,), jacobian=kind).params

    u, slopes = jax.jit(lambda load: jax.jvp(solve, (load,), (jnp.ones(N),)))(jnp.ones(N))
    matrix = 100 * LAPLACIAN + np.diag(3 * np.float64(u) ** 2)
    np.testing.assert_allclose(slopes, np.linalg.solve(matrix, np.ones(N)), **close)


def heat(u, load):
    return -jnp.diff(jnp.pad(u, 1), 2) - (jnp.exp(u) + load) / (len(u) + 1) ** 2


def green(v, *_):
    """The Laplacian's inverse."""
    rising = jnp.cumsum(jnp.cumsum(jnp.pad(v, (1, 0))))
    return rising[-1] * jnp.arange(1, len(v) + 1) / (len(v) + 1) - rising[:-1]


@slow
def test_a_preconditioner_makes_the_products_independent_of_the_mesh(x64):
    def products(size):
        calls = []

        def counted(v, *_):
            jax.debug.callback(lambda _: calls.append(1), v[0])
            return green(v)

        result = ng.root(heat, jnp.zeros(size), args=(0.0,), preconditioner=counted)
        assert result.success and result.jacobian == "matrix_free"
        np.testing.assert_allclose(result.params.max(), 0.140539, rtol=1e-4)  # Bratu's closed form
        return len(calls)

    assert products(30_001) <= products(301) + 2 < 25

    def peak(load):
        return ng.root(heat, jnp.zeros(3001), args=(load,), preconditioner=green).params[1500]

    np.testing.assert_allclose(jax.grad(peak)(0.0), (peak(1e-3) - peak(-1e-3)) / 2e-3, rtol=1e-5)


@slow
@pytest.mark.parametrize("solver", [ng.root, ng.least_squares])
def test_a_wrong_pattern_or_preconditioner_gives_no_false_success(solver, dtype):
    truth = np.sin(np.linspace(0, 9, 60))
    load = 100 * chain(truth, 0)

    def masked(v, u, load, mask):
        return mask * v

    def solve(mask):
        args = load, mask
        return solver(lambda u, b, _: chain(u, b), jnp.zeros(60), args=args, preconditioner=masked)

    masks = np.stack([np.ones(60), np.zeros(60), np.arange(60) % 2, 1e-9 ** np.linspace(0, 1, 60)])
    results = jax.jit(jax.vmap(solve))(masks)
    errors = abs(results.params - truth).max(axis=1)
    assert results.success[0] and not results.success[1:3].any()
    assert np.all(errors[results.success] < 1e4 * eps(dtype))
    gappy = sparse.diags_array(np.arange(60) % 7 > 0, dtype=bool).tocsr()
    result = solver(chain, jnp.zeros(60), args=(load,), jacobian=gappy)
    assert not result.success or abs(result.params - truth).max() < 1e4 * eps(dtype)


@slow
@both_kinds
def test_a_graph_that_nothing_pins_down(kind, dtype):
    rng = np.random.default_rng(0)
    ends = np.c_[np.arange(900) % 300, (np.arange(900) + 1 + np.arange(900) // 300 * 7) % 300]
    gaps = rng.normal(size=900)
    result = ng.least_squares(
        lambda x: x[ends[:, 0]] - x[ends[:, 1]] - gaps, jnp.zeros(300), jacobian=kind
    )
    incidence = np.eye(300)[ends[:, 0]] - np.eye(300)[ends[:, 1]]
    best = incidence @ np.linalg.lstsq(incidence, gaps)[0]
    assert result.success and abs(result.params).max() < 100
    np.testing.assert_allclose(incidence @ np.float64(result.params), best, atol=eps(dtype) ** 0.4)


@slow
def test_a_singular_system_has_a_root_only_if_it_is_consistent(dtype):
    def insulated(u, load):
        return jnp.diff(jnp.pad(u, 1, "edge"), 2) + load

    load = np.cos(np.pi * (np.arange(N) + 0.5) / N * 40)
    result = ng.root(insulated, jnp.zeros(N), args=(load,))
    assert result.success and abs(insulated(result.params, load)).max() < 1e3 * eps(dtype)
    assert not ng.root(insulated, jnp.zeros(N), args=(load + 0.01,)).success


@slow
@both_kinds
def test_a_large_root_within_bounds(kind):
    truth = 1 + np.sin(np.linspace(0, 9, N)) / 2

    def squares(u):
        return u**2 - jnp.diff(jnp.pad(u, 1), 2) / 10

    def solve(upper):
        options = {"bounds": (0, upper), "jacobian": kind}
        return ng.root(lambda u: squares(u) - squares(truth), jnp.full(N, 0.1), **options)

    result = solve(2.0)
    assert result.success and status(solve(1.2)) == "STALLED"
    np.testing.assert_allclose(result.params, truth, rtol=1e-5)


def burgers(u):
    padded, h = jnp.pad(u, 1), 1 / (len(u) + 1)
    c, w, e, s, n = u, padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return 4 * c - w - e - s - n + 30 * h * c * (e - w + n - s) - 1000 * h**2


@slow
def test_a_flow_goes_uphill_and_resumes_from_its_own_point(dtype):
    start = jnp.full((60, 60), 1e-7)
    whole = ng.root(burgers, start, history=True)
    assert whole.success and abs(burgers(whole.params)).max() < 1e3 * eps(dtype)
    assert np.any(np.diff(whole.history.value) > 0)
    part = ng.root(burgers, start, max_steps=0)
    for _ in range(whole.num_steps):
        value, state = part.value, pickle.loads(pickle.dumps(part.state))
        part = ng.root(burgers, part.params, state=state, max_steps=2)
        assert part.value <= value or part.success
    assert part.success


@slow
def test_complex_and_permuted_equations_and_a_root_that_repels(x64):
    order, truth = np.random.default_rng(0).permutation(N), np.exp(1j * np.linspace(0, 5, N))

    def waves(z):
        return (jnp.diff(jnp.pad(z, 1), 2) + (0.3 + 0.01j) * z + 0.01 * z * abs(z) ** 2)[order]

    result = ng.root(lambda z: waves(z) - waves(truth), jnp.full(N, 0.5 + 0j))
    assert result.success and result.jacobian == "sparse"
    np.testing.assert_allclose(result.params, truth, atol=1e-10)


@slow
@pytest.mark.parametrize("stiffness", [1e-2, 1e4], ids=["easy", "needs its factor"])
@pytest.mark.parametrize("solver", [ng.root, ng.least_squares])
def test_dense_coupling(solver, stiffness, x64):
    def coupled(u):
        return u + u.mean() ** 3 - stiffness * jnp.diff(jnp.pad(u, 1), 2)

    truth = jnp.cos(jnp.linspace(0, 5, 500))
    result = solver(lambda u: coupled(u) - coupled(truth), jnp.zeros(500))
    assert result.success and result.jacobian == "matrix_free" and result.num_steps < 40
    np.testing.assert_allclose(result.params, truth, atol=1e-9)


@slow
def test_a_pattern_is_found_once_and_is_never_stale(monkeypatch):
    def pairs(x, partners, y):
        return 3 * x + x[partners] ** 2 - y

    searches, search = [], probing.pattern_of
    monkeypatch.setattr(probing, "pattern_of", lambda *a: searches.append(1) or search(*a))
    partners, y = np.roll(np.arange(N), 1), np.linspace(1, 2, N)
    ng.root(pairs, jnp.zeros(N), args=(partners, y))
    with compilations() as seen:
        assert ng.root(pairs, np.ones(N, "float32"), args=(partners, 2 * y)).success
    assert len(searches) == 1 and len(seen) <= 1  # of the products, for a start from NumPy
    assert ng.root(pairs, jnp.zeros(N), args=(partners[::-1], y)).num_steps < 6
    assert len(searches) == 2

    def under_jit(jacobian):
        solve = lambda *args: ng.root(pairs, jnp.zeros(N), args=args, jacobian=jacobian)  # noqa: E731
        return jax.jit(solve)(partners, y)

    with pytest.raises(ValueError, match=r"`sparsity\(...\)` outside `jit`"):
        under_jit("sparse")
    assert under_jit(ng.sparsity(pairs, jnp.zeros(N), args=(partners, y))).success


def test_sparsity_sees_through_zero_slopes_and_both_sides_of_a_where():
    matrix = sparse.random_array((70, 90), density=0.05, rng=np.random.default_rng(0)).tocoo()

    def function(x):
        return jax.ops.segment_sum(x[matrix.col] ** 2, matrix.row, 70)

    np.testing.assert_array_equal(
        ng.sparsity(function, np.zeros(90)).toarray(), matrix.toarray() > 0
    )
    upwind = ng.sparsity(lambda u: jnp.where(u[1:-1] > 0, u[:-2], u[2:]), np.zeros(50))
    np.testing.assert_array_equal(upwind.toarray(), np.eye(48, 50) + np.eye(48, 50, 2))


@slow
def test_a_factor_that_would_not_fit_is_foreseen():
    partners = np.random.default_rng(0).integers(0, 70_000, (3, 70_000))

    def tangled(x):
        return 5 * x + jnp.sin(x[partners]).sum(0) - 1

    result = ng.root(tangled, jnp.zeros(70_000))
    assert result.success and result.jacobian == "matrix_free"
    with pytest.raises(ValueError, match="would not fit in memory"):
        ng.least_squares(tangled, jnp.ones(70_000), jacobian="sparse")


@slow
def test_a_large_fit_with_only_a_reverse_mode():
    @jax.custom_vjp
    def grow(x):
        return jnp.sinh(x)

    grow.defvjp(lambda x: (jnp.sinh(x), x), lambda x, pull: (pull * jnp.cosh(x),))
    target = jnp.linspace(0, 1, 5000)
    result = ng.least_squares(lambda x: grow(x) - target, jnp.zeros(5000), robust="huber")
    assert status(result) == "CONVERGED" and result.aux is None
    np.testing.assert_allclose(result.params, np.arcsinh(target), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"jacobian": "banded"}, "`jacobian` must be one of"),
        ({"jacobian": jnp.cos}, "`jacobian` must be"),
        ({"jacobian": sparse.eye_array(3)}, r"shape \(3, 3\), but there are 2001 residuals"),
        ({"jacobian": "dense"}, "2000 on its shorter side"),
        ({"jacobian": "sparse", "preconditioner": green}, "Leave `jacobian` out"),
        ({"preconditioner": 1}, "`preconditioner` must be a function"),
        ({"preconditioner": lambda v, x: v[1:]}, "`preconditioner` changed the shape"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ng.root(jnp.sin, jnp.ones(2001), **options)
