"""`root` with a step, against SciPy and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import compilations

import jax_ngmres as ng

slow = pytest.mark.slow
N = 40
SECOND = (N + 1) ** 2 * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))
INVERSE = np.linalg.inv(SECOND)


def bratu(u, heat=3.0):
    """−u″ = heat · exp u, which has no root above 3.51."""
    return -((len(u) + 1) ** 2) * jnp.diff(jnp.pad(u, 1), 2) - heat * jnp.exp(u)


def picard(u, heat=3.0):
    return INVERSE.astype(u.dtype) @ (heat * jnp.exp(u))


def jacobi(u, heat=3.0):
    return u - bratu(u, heat) / (2 * (len(u) + 1) ** 2)


class ByScipy:
    """Picard's step, which JAX can neither trace nor differentiate."""

    def __init__(self):
        self.calls = 0

    def solve(self, b):
        self.calls += 1
        return scipy.linalg.solve(SECOND, np.asarray(b)).astype(b.dtype)

    def __call__(self, u, heat=3.0):
        return jax.pure_callback(self.solve, u, heat * jnp.exp(u), vmap_method="sequential")


@functools.cache
def solution(heat=3.0):
    found = scipy.optimize.root(lambda u: u - INVERSE @ (heat * np.exp(u)), np.zeros(N), tol=1e-14)
    return found.x


def assert_solved(result, heat=3.0):
    assert result.success, result.message
    # F may keep four roundings, and J's condition number is about 2000. In float32 Newton's step
    # must have confirmed it.
    rtol = min(8000 * np.finfo(result.params.dtype).eps, 3e-5)
    np.testing.assert_allclose(result.params, solution(heat), rtol)


def start():
    return jnp.zeros(N)


def test_picards_step_with_args_and_a_history():
    result = ng.root(bratu, start(), args=(3.0,), step=picard, history=True, max_steps=50)
    assert_solved(result)
    assert isinstance(result, ng.Result) and "num_step_calls" in str(result)
    values = result.history.value
    first = [bratu(u) @ bratu(u) / 2 for u in (start(), picard(start()))]
    np.testing.assert_allclose(values[:2], first, 1e-3)
    assert (
        values[result.num_steps] == result.value
        and result.history.num_evals[-1] == result.num_evals
    )


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"jacobian": "dense", "step": jacobi},
        {"jacobian": "sparse", "step": jacobi},
        {"jacobian": "matrix_free", "step": picard},
        {"preconditioner": lambda v, u: INVERSE.astype(v.dtype) @ v, "step": jacobi},
    ],
    ids=["dense", "sparse", "matrix-free", "preconditioned"],
)
def test_every_kind_of_jacobian(options, dtype):
    assert_solved(ng.root(bratu, start(), **options))


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
def test_a_step_in_scipy_is_counted_and_needs_no_derivative(wrap, x64):
    step = ByScipy()
    solve = wrap(lambda heat: ng.root(bratu, start(), args=(heat,), step=step, jacobian="sparse"))
    assert_solved(result := solve(3.0))
    assert 0 < result.num_step_calls == step.calls < 10  # Picard's alone takes 45
    u = solution()
    expected = np.linalg.solve(SECOND - 3 * np.diag(np.exp(u)), np.exp(u))
    assert jax.grad(lambda heat: solve(heat).params.sum())(3.0) == pytest.approx(expected.sum())


@slow
@pytest.mark.parametrize("jacobian", ["dense", "matrix_free"])
def test_derivatives_of_a_root_that_the_sweeps_alone_have_found(jacobian, dtype):
    def solve(c):
        options = {"step": lambda x, c: (x + c / x) / 2, "jacobian": jacobian, "tol": 1e-5}
        result = ng.root(lambda x, c: x**2 - c, jnp.ones(3), args=(c,), **options)
        return result.params.sum(), result

    c = jnp.array([2.0, 3, 4])
    slopes, result = jax.jit(jax.grad(solve, has_aux=True))(c)
    assert result.success and result.state.memory.newton.radius == 0  # it formed no Jacobian
    np.testing.assert_allclose(slopes, c**-0.5 / 2, 1e-4)
    np.testing.assert_allclose(result.grad, 2 * result.params * (result.params**2 - c), atol=2e-6)


@slow
def test_lanes_of_which_one_has_no_root(dtype):
    heats = jnp.array([0.5, 3.0, 4.0, 3.45])
    results = jax.vmap(lambda heat: ng.root(bratu, start(), args=(heat,), step=picard))(heats)
    assert results.success.tolist() == [True, True, False, True]
    for lane in (0, 1):
        assert_solved(jax.tree.map(lambda leaf, i=lane: leaf[i], results), float(heats[lane]))
    assert "not a root" in results.message[2] and "without it" in results.message[2]


BAD_STEPS = {
    "stalls": lambda u, heat: u,
    "creeps": lambda u, heat: u + 1e-9 * (picard(u, heat) - u),
    "diverges": lambda u, heat: u + bratu(u, heat),
    "drifts": lambda u, heat: u + 1,
    "runs away": lambda u, heat: -1e9 * abs(u) - 1,
    "cycles": lambda u, heat: 1 - u,
    "is NaN": lambda u, heat: u * jnp.nan,
    "turns NaN": lambda u, heat: jnp.where(u.max() > 0.4, jnp.nan, picard(u, heat)),
    "leaves the domain": lambda u, heat: u + 1e3,
    "has another fixed point": lambda u, heat: picard(u, heat / 2),
    "has one very near": lambda u, heat: picard(u, heat * (1 - 1e-3)),
}


@functools.partial(jax.jit, static_argnums=2)
def with_bad_step(index, heat, tol):
    def step(u, heat):
        return jax.lax.switch(index, list(BAD_STEPS.values()), u, heat)

    # With these Newton's step is dear, and so the step is trusted for longest.
    return ng.root(bratu, start(), args=(heat,), step=step, tol=tol, jacobian="matrix_free")


@slow
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_bad_step_neither_hides_a_root_nor_makes_one(tol, dtype):
    for index, name in enumerate(BAD_STEPS):
        found, absent = (with_bad_step(index, heat, tol) for heat in (3.0, 4.0))
        assert found.success and not absent.success, name
        assert abs(bratu(found.params)).max() <= (tol or 1e4 * np.finfo(dtype).eps), name
        np.testing.assert_allclose(found.params, solution(), 1e-3, err_msg=name)
        assert absent.value <= bratu(start(), 4.0) @ bratu(start(), 4.0) / 2, name


@slow
@pytest.mark.parametrize(
    ("function", "step"),
    [
        (lambda x: x**2 + 1e-12, lambda x: x / 2),
        (lambda x: jnp.exp(-x), lambda x: x + jnp.exp(-x)),
        (lambda x: jnp.tan(x) + 1 / jnp.tan(x), lambda x: (x + jnp.pi / 2) / 2),
    ],
    ids=["a near miss", "an asymptote", "a pole"],
)
def test_a_step_that_leads_to_what_is_no_root(function, step, x64):
    assert not ng.root(function, 1.0, step=step).success
    assert ng.root(lambda x: function(x) - function(1.2), 1.0, step=step).success


@slow
def test_a_time_step_whose_start_is_within_rounding_still_moves():
    count, dt = 3000, 1e-5
    first = jnp.sin(jnp.pi * jnp.arange(1, count + 1) / (count + 1))

    def implicit(u, old):
        return u - old - dt * (count + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)

    def advance(u, _):
        result = ng.root(implicit, u, args=(u,), step=lambda u, old: u)
        return result.params, result.success

    last, successes = jax.lax.scan(advance, first, length=100)
    assert successes.all()
    assert last.max() == pytest.approx((1 + dt * np.pi**2) ** -100, abs=1e-4)


@slow
def test_a_tree_with_complex_leaves_bounds_and_aux(x64):
    def function(p):
        return (p["z"] ** 2 - 2j, p["x"] ** 2 - 4), p["x"] + 1

    def step(p):
        return {"z": (p["z"] + 2j / p["z"]) / 2, "x": p["x"] - 3 * (p["x"] ** 2 - 4)}

    bounds = {"z": None, "x": 0.5}, None
    result = ng.root(function, {"z": 2 + 1j, "x": 3.0}, step=step, bounds=bounds, has_aux=True)
    assert result.success
    np.testing.assert_allclose([result.params["z"], result.params["x"], result.aux], [1 + 1j, 2, 3])


@slow
@pytest.mark.parametrize("jacobian", ["dense", "sparse"])
def test_budgets_callbacks_and_resuming(jacobian, x64):
    options = {"step": picard, "jacobian": jacobian, "args": (3.45,)}
    solve, seen = functools.partial(ng.root, bratu, **options), []
    whole = solve(start(), callback=lambda now: seen.append(now.num_steps), progress=True)
    assert seen == list(range(1, whole.num_steps + 1))
    assert solve(start(), callback=lambda now: True).status == ng.Status.STOPPED
    with pytest.raises(KeyError, match="mine"):
        solve(start(), callback=lambda now: {}["mine"])
    short = solve(start(), max_evals=2)
    assert (short.status, short.num_evals) == (ng.Status.MAX_EVALS, 2)

    result, count = solve(start(), max_steps=0), 0
    assert result.num_step_calls == 0
    while result.status == ng.Status.MAX_STEPS and count < 50:
        result, count = solve(result.params, state=result.state, max_steps=2), count + 1
    assert result.success and count > 2
    np.testing.assert_allclose(result.params, solution(3.45), 1e-10)
    with compilations() as compiled:
        assert_solved(solve(result.params, state=result.state, args=(2.0,)), 2.0)
    assert not compiled


def multigrid(u):
    """A cycle of FAS for `bratu` on 2ᵏ − 1 points."""

    def cycle(u, target):
        def smoothed(u, count):
            diagonal = 3 * (len(u) + 1) ** 2
            return jax.lax.fori_loop(0, count, lambda _, u: u - (bratu(u) - target) / diagonal, u)

        def restricted(v):
            return (v[:-2:2] + 2 * v[1::2] + v[2::2]) / 4

        if len(u) <= 7:
            return smoothed(u, 200)
        coarse = restricted(u := smoothed(u, 2))
        change = jnp.pad(cycle(coarse, bratu(coarse) + restricted(target - bratu(u))) - coarse, 1)
        return smoothed(
            u + jnp.stack([(change[:-1] + change[1:]) / 2, change[1:]], 1).ravel()[:-1], 2
        )

    return cycle(u, 0)


@slow
def test_multigrid_takes_as_many_cycles_on_any_mesh_and_no_factor(x64):
    coarse, fine = (ng.root(bratu, jnp.zeros(n), step=multigrid, tol=1e-6) for n in (511, 8191))
    assert coarse.success and fine.success and fine.state.memory.newton.radius == 0
    assert fine.num_step_calls <= coarse.num_step_calls + 2 <= 16
    theta = scipy.optimize.brentq(lambda t: t - 6**0.5 * np.cosh(t / 4), 0, 4)
    assert fine.params.max() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-6)


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda u: u[1:], "`step`.*shape"),
        (lambda u: (u, u), "`step`"),
        (lambda u: u.astype("float16"), "`step` must keep each dtype.*float16"),
        (lambda u: u + 0j, "`step`.*complex"),
        (lambda u: np.exp(u), "`step`"),
        (3, "`step`"),
    ],
)
def test_a_step_that_does_not_fit_is_refused(step, words):
    with pytest.raises(TypeError, match=words):
        ng.root(bratu, np.zeros(N, "float32"), step=step)


@slow
def test_a_bad_start_and_a_state_from_a_solve_with_no_step():
    with pytest.raises(ValueError, match="not finite"):
        ng.root(bratu, start() + jnp.nan, args=(3.0,), step=picard, history=True, max_steps=50)
    with pytest.raises(ValueError, match="has a `step`"):
        ng.root(bratu, start(), step=picard, state=ng.root(bratu, start(), max_steps=0).state)
