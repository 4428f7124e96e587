"""`decompose`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.data import as_array
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import watching
from jax_ngmres._solve.result import Asked
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_traced
from jax_ngmres.cp import _starts as starts
from jax_ngmres.cp._contractions import Factors
from jax_ngmres.cp._decomposition import Decomposition
from jax_ngmres.cp._dense import DenseTensor
from jax_ngmres.cp._fit import Fit, Plan, fit
from jax_ngmres.cp._inputs import Tensor, check_factors, checked_tensor, in_floats
from jax_ngmres.methods._method import Method


def decompose(
    tensor: Any,
    rank: int,
    *,
    init: Any = "svd",
    key: Array | int | None = None,
    mask: Any = None,
    nonnegative: bool = False,
    ridge: float | None = None,
    method: str | Method = "accelerated",
    num_starts: int = 1,
    tol: float | None = None,
    loss_tol: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> Decomposition:
    """Fits a sum of `rank` outer products to a tensor, by least squares.

    Args:
        tensor: A real or complex array with 3 or more axes. NaN counts as missing, except
            under `jit` or `vmap` with no `mask`. Or a sparse one, whose absent entries are zeros:
            JAX's `BCOO`, SciPy's `coo_array`, pydata's `COO` or pyttb's `sptensor`.
        rank: The number of components.
        init: `"svd"`, `"random"`, a list of factors, or a `(weights, factors)` pair such as a
            TensorLy `CPTensor` or an earlier result.
        key: A JAX key or integer seed for whatever is random. None is seed 0.
        mask: True or 1 where an entry is observed. For a sparse tensor, `"stored"` fits the
            stored entries alone.
        nonnegative: Keep the factors non-negative. Needs `"accelerated"` or `"als"`.
        ridge: Adds this times Σ‖factor‖² to the squared error, for the tensor scaled to unit norm.
            None adds nothing to a complete tensor. Where entries are missing, "accelerated" and
            "als" then learn a penalty from the data, which vanishes for an exact fit.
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

    Examples:
        >>> tensor, _ = ng.problems.collinear_tensor(size=10, noise=0)
        >>> fit = ng.cp.decompose(tensor, rank=3)
        >>> bool(fit.error < 1e-4), [round(float(w), 2) for w in fit.weights]
        (True, [1.0, 1.0, 1.0])
    """
    tensor = checked_tensor(tensor, mask)
    check.fixed_count("rank", rank, 1)
    check.fixed_count("num_starts", num_starts, 1)
    if not isinstance(method, Method):
        check.choice("method", method, ("accelerated", "als", "ngmres"))
    if nonnegative and (method not in ("accelerated", "als") or jnp.iscomplexobj(tensor.values)):
        raise ValueError("`nonnegative` needs a real tensor and `method` 'accelerated' or 'als'.")
    if isinstance(tensor, DenseTensor) and tensor.mask is None and _has_nan(tensor.values):
        tensor = tensor._replace(mask=np.ones((1,) * len(tensor.shape), bool))
    ridge = check.tolerance("ridge", ridge)
    penalty = ridge if is_traced(ridge) or ridge else None
    learns = ridge is None and tensor.mask is not None
    plan = Plan(int(rank), method, bool(nonnegative), int(num_starts), learns)
    init, key = (
        _checked_init(init, tensor, plan.rank),
        check.as_key("key", 0 if key is None else key),
    )
    tol = check.tolerance("tol", tol)
    with watching(progress, None) as (monitor, call):
        options = Options.checked(loss_tol, max_steps, max_evals, history, monitor)
        return call(_decompose, tensor, init, key, plan, penalty, tol, options)


def _has_nan(tensor: Any) -> bool:
    with jax.ensure_compile_time_eval():
        xp = np if isinstance(tensor, np.ndarray) else jnp
        return not is_traced(tensor) and bool(xp.isnan(xp.sum(tensor)))


def _checked_init(init: Any, tensor: Tensor, rank: int) -> Any:
    """A name, or `(weights, factors)`."""
    if isinstance(init, str) or not hasattr(init, "__iter__"):
        check.choice("init", init, ("svd", "random"))
        return init
    parts = list(init)  # a list of factors has 3 or more
    weights, factors = parts if len(parts) == 2 and np.ndim(parts[0]) < 2 else (None, parts)
    if weights is not None and np.shape(weights) != (rank,):
        raise ValueError(f"`init` must have {rank} weights, not shape {np.shape(weights)}.")
    factors = check_factors("init", factors, tensor.shape, rank)
    if any(map(jnp.iscomplexobj, factors)) and not jnp.iscomplexobj(tensor.values):
        raise ValueError("`init` is complex. Use real factors, or `tensor.astype(complex)`.")
    return None if weights is None else jnp.asarray(as_array("init", weights)), factors


def _decompose(
    tensor: Tensor, init: Any, key: Array, plan: Plan, ridge: Any, tol: Any, options: Options
) -> Decomposition:
    tensor, scale = _normalised(in_floats(tensor))
    data = lax.stop_gradient(tensor)
    ridge = None if ridge is None else jnp.asarray(ridge, scale.dtype)
    if isinstance(init, str):
        make = starts.svd_start if init == "svd" else starts.random_start
        first = make(data, plan.rank, key, plan.nonnegative)
    else:
        first = starts.given_start(init[0], init[1], data, scale)
        first = starts.revived(starts.turned_positive(first) if plan.nonnegative else first)
    first = [jnp.nan_to_num(factor, posinf=0, neginf=0) for factor in first]

    def fit_from(start: Factors) -> Fit:
        return fit(start, tensor, plan, ridge, tol, options)

    subject = "tensor" if plan.sweeps else "minimum"
    asked = Asked(tol is not None, options.loss_tol is not None, subject=subject)
    if plan.num_starts == 1:
        return _tidied(fit_from(first), tensor, scale, asked)
    keys = jax.random.split(key, plan.num_starts - 1)
    rest = jax.vmap(lambda key: starts.random_start(data, plan.rank, key, plan.nonnegative))(keys)
    # One after another: in a batch all would wait for the slowest, each with its own workspace.
    fits = lax.map(
        fit_from, [jnp.concatenate([a[None], b]) for a, b in zip(first, rest, strict=True)]
    )
    best = jnp.argmin(jnp.nan_to_num(fits.value, nan=jnp.inf))
    return _tidied(jax.tree.map(lambda leaf: leaf[best], fits), tensor, scale, asked)


def _normalised(tensor: Tensor) -> tuple[Tensor, Array]:
    """The tensor at unit norm, and what it was divided by. Its squares may not be representable."""
    peak = lax.stop_gradient(vec.largest([tensor.values]))
    peak = jnp.where((peak > 0) & jnp.isfinite(peak), peak, 1)
    squares = jnp.sum(jnp.abs(tensor.values / peak) ** 2)
    scale = peak * jnp.sqrt(jnp.where((squares > 0) & jnp.isfinite(squares), squares, 1))
    return tensor._replace(values=tensor.values / scale), scale


def _tidied(result: Fit, tensor: Tensor, scale: Array, asked: Asked) -> Decomposition:
    """Unit columns, sorted by weight. Sorting any earlier would spoil the window."""
    norms = [jnp.linalg.norm(factor, axis=0) for factor in result.factors]
    weights = jnp.prod(jnp.stack(norms), axis=0)
    order = jnp.argsort(-weights)
    factors = [
        jnp.where(norm[None, :] > 0, starts.unit_columns(factor), len(factor) ** -0.5)[:, order]
        for factor, norm in zip(result.factors, norms, strict=True)
    ]
    history = result.history
    if history is not None:
        history = history._replace(value=jnp.sqrt(2 * history.value))
    counts = result.status, result.num_steps, result.num_evals
    error = jnp.sqrt(2 * tensor.misfit(result.factors))
    return Decomposition(
        scale * weights[order], factors, error, *counts, history, result.levelled, asked
    )
