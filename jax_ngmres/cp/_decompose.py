"""`decompose`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._accelerate.fixed_point import Iteration, find_fixed_point, trace_step
from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.data import as_array
from jax_ngmres._minimize.entry import pose, solve
from jax_ngmres._runtime.loops import cond
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import watching
from jax_ngmres._solve.result import Result
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_traced
from jax_ngmres.cp import _starts as starts
from jax_ngmres.cp._als import misfit, sweep
from jax_ngmres.cp._contractions import Factors
from jax_ngmres.cp._decomposition import Decomposition
from jax_ngmres.cp._inputs import check_factors, check_tensor, observed_entries
from jax_ngmres.methods._classic import Classic
from jax_ngmres.methods._method import Method

_WINDOW = 10


class _Plan(NamedTuple):
    rank: int
    method: str | Method
    nonnegative: bool
    num_starts: int


def decompose(
    tensor: Array,
    rank: int,
    *,
    init: Any = "svd",
    key: Array | int | None = None,
    mask: Any = None,
    nonnegative: bool = False,
    method: str | Method = "accelerated",
    num_starts: int = 1,
    tol: float | None = None,
    loss_tol: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Decomposition:
    """Fits a sum of `rank` outer products to a dense tensor, by least squares.

    Args:
        tensor: A real or complex array with 3 or more axes. NaN counts as missing, except
            under `jit` or `vmap` with no `mask`.
        rank: The number of components.
        init: `"svd"`, `"random"`, a list of factors, or a `(weights, factors)` pair such as a
            TensorLy `CPTensor` or an earlier result.
        key: A JAX key or integer seed for whatever is random. None is seed 0.
        mask: True or 1 where an entry is observed.
        nonnegative: Keep the factors non-negative. Needs `"accelerated"` or `"als"`.
        method: `"accelerated"` is ALS under `accelerate`, `"als"` is plain ALS and `"ngmres"`
            the paper's N-GMRES-ALS. An object from `jax_ngmres.methods` minimises `cp.loss`.
        num_starts: Run from `init` and from `num_starts - 1` random starts, and keep the best.
        tol: As in `accelerate` or `minimize`, for the tensor scaled to unit norm.
        loss_tol: As in `minimize`, for the squared error.
        max_steps: The most steps from each start.
        max_evals: The most sweeps, or evaluations of the gradient, from each start.
        history: Record the relative error at each step.
        progress: Show a progress bar.

    Returns:
        A `Decomposition`.

    Example:
        >>> tensor, _ = ng.problems.collinear_tensor(size=10, noise=0)
        >>> fit = ng.cp.decompose(tensor, rank=3)
        >>> bool(fit.error < 1e-4), [round(float(w), 2) for w in fit.weights]
        (True, [1.0, 1.0, 1.0])
    """
    tensor, mask = check_tensor(tensor, mask)
    check.fixed_count("rank", rank, 1)
    check.fixed_count("num_starts", num_starts, 1)
    if not isinstance(method, Method):
        check.choice("method", method, ("accelerated", "als", "ngmres"))
    if nonnegative and (method not in ("accelerated", "als") or jnp.iscomplexobj(tensor)):
        raise ValueError("`nonnegative` needs a real tensor and `method` 'accelerated' or 'als'.")
    if mask is None and _has_nan(tensor):
        mask = np.ones((1,) * tensor.ndim, bool)
    plan = _Plan(int(rank), method, bool(nonnegative), int(num_starts))
    init, key = (
        _checked_init(init, tensor, plan.rank),
        check.as_key("key", 0 if key is None else key),
    )
    tol = check.tolerance("tol", tol)
    with watching(progress, None) as (monitor, call):
        options = Options.checked(loss_tol, max_steps, max_evals, history, monitor)
        return call(_decompose, tensor, mask, init, key, plan, tol, options)


def _has_nan(tensor: Any) -> bool:
    with jax.ensure_compile_time_eval():
        xp = np if isinstance(tensor, np.ndarray) else jnp
        return not is_traced(tensor) and bool(xp.isnan(xp.sum(tensor)))


def _checked_init(init: Any, tensor: Array, rank: int) -> Any:
    """A name, or `(weights, factors)`."""
    if isinstance(init, str) or not hasattr(init, "__iter__"):
        check.choice("init", init, ("svd", "random"))
        return init
    parts = list(init)  # a list of factors has 3 or more
    weights, factors = parts if len(parts) == 2 and np.ndim(parts[0]) < 2 else (None, parts)
    if weights is not None and np.shape(weights) != (rank,):
        raise ValueError(f"`init` must have {rank} weights, not shape {np.shape(weights)}.")
    factors = check_factors("init", factors, tensor.shape, rank)
    if any(map(jnp.iscomplexobj, factors)) and not jnp.iscomplexobj(tensor):
        raise ValueError("`init` is complex. Use real factors, or `tensor.astype(complex)`.")
    return None if weights is None else jnp.asarray(as_array("init", weights)), factors


def _decompose(
    tensor: Array,
    mask: Array | None,
    init: Any,
    key: Array,
    plan: _Plan,
    tol: Any,
    options: Options,
) -> Decomposition:
    tensor, mask = observed_entries(tensor, mask)
    tensor, scale = _normalised(tensor)
    data = lax.stop_gradient(tensor)
    if isinstance(init, str):
        make = starts.svd_start if init == "svd" else starts.random_start
        first = make(data, plan.rank, key, plan.nonnegative)
    else:
        first = starts.given_start(init[0], init[1], data, scale)

    first = [jnp.nan_to_num(factor, posinf=0, neginf=0) for factor in first]

    def fit(start: Factors) -> Decomposition:
        result = _fit(start, tensor, mask, plan, tol, options)
        return _tidied(result, 2 * misfit(result.params, tensor, mask), scale)

    if plan.num_starts == 1:
        return fit(first)
    keys = jax.random.split(key, plan.num_starts - 1)
    rest = jax.vmap(lambda key: starts.random_start(data, plan.rank, key, plan.nonnegative))(keys)
    # One after another: in a batch all would wait for the slowest, each with its own workspace.
    fits = lax.map(fit, [jnp.concatenate([a[None], b]) for a, b in zip(first, rest, strict=True)])
    best = jnp.argmin(jnp.nan_to_num(fits.error, nan=jnp.inf))
    return jax.tree.map(lambda leaf: leaf[best], fits)


def _normalised(tensor: Array) -> tuple[Array, Array]:
    """The tensor at unit norm, and what it was divided by. Its squares may not be representable."""
    peak = lax.stop_gradient(vec.largest([tensor]))
    peak = jnp.where((peak > 0) & jnp.isfinite(peak), peak, 1)
    squares = jnp.sum(jnp.abs(tensor / peak) ** 2)
    scale = peak * jnp.sqrt(jnp.where((squares > 0) & jnp.isfinite(squares), squares, 1))
    return tensor / scale, scale


def _fit(
    start: Factors, tensor: Array, mask: Array | None, plan: _Plan, tol: Any, options: Options
) -> Result:
    method, eps = plan.method, float(jnp.finfo(tensor.dtype).eps)
    if method == "ngmres":
        method = Classic(_sweep)
    if isinstance(method, Method):
        return solve(
            pose(_misfit, start, (tensor, mask), None, method, packed=True), tol, options, None
        )
    total = jnp.sum(jnp.abs(tensor) ** 2)

    @standard_promotion()
    def advance(factors: Factors) -> tuple[Factors, Array]:
        factors, explained, gain = sweep(factors, tensor, mask, plan.nonnegative)
        # The sweep gives the misfit for free, but only to about eps. Measure it when that matters.
        squared = total - explained
        blind = (jnp.minimum(gain, squared) < 100 * eps) & (squared < 0.1)
        return factors, cond(blind, lambda: misfit(factors, tensor, mask), lambda: squared / 2)

    iteration = Iteration(
        trace_step(advance, start, True),
        value=None,
        window=_WINDOW if method == "accelerated" else 0,
        is_ours=True,
        warm_up=10,  # the first sweeps choose the basin; extrapolating them gains nothing
        noise_level=eps ** (1 / 3),  # ill-conditioned solves jitter where the fit cannot feel it
        least_value=(4 * eps) ** 2 / 2,
    )
    return find_fixed_point(iteration, start, tol, options)


# These are ours, though they are traced as a user's functions are.
@standard_promotion()
def _misfit(factors: Factors, tensor: Array, mask: Array | None) -> Array:
    return misfit(factors, tensor, mask)


@standard_promotion()
def _sweep(factors: Factors, tensor: Array, mask: Array | None) -> Factors:
    return sweep(factors, tensor, mask, False).factors


def _tidied(result: Result, squared_error: Array, scale: Array) -> Decomposition:
    """Unit columns, sorted by weight. Sorting any earlier would spoil the window."""
    norms = [jnp.linalg.norm(factor, axis=0) for factor in result.params]
    weights = jnp.prod(jnp.stack(norms), axis=0)
    order = jnp.argsort(-weights)
    factors = [
        jnp.where(norm[None, :] > 0, starts.unit_columns(factor), len(factor) ** -0.5)[:, order]
        for factor, norm in zip(result.params, norms, strict=True)
    ]
    history = result.history
    if history is not None:
        history = history._replace(value=jnp.sqrt(2 * history.value))
    counts = result.status, result.num_steps, result.num_evals
    error = jnp.sqrt(squared_error)
    return Decomposition(
        scale * weights[order],
        factors,
        error,
        *counts,
        history,
        result._fixed_point,
        result._levelled,
        result._asked,
    )
