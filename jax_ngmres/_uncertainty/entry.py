"""`uncertainty`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.bounds import leaf_bounds
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._arguments.functions import call_loss
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._gauss_newton.columns import LIMITS, DenseSource, is_too_large
from jax_ngmres._gauss_newton.residuals import Function, Residuals, as_vector, start_of
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.closure import Closed, close
from jax_ngmres._runtime.settings import replicated
from jax_ngmres._solve.result import Result
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree, num_unknowns
from jax_ngmres._uncertainty import spread
from jax_ngmres._uncertainty.report import Uncertainty


def uncertainty(
    params: PyTree,
    *,
    residuals: Callable[..., Any] | None = None,
    neg_log_likelihood: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    absolute_sigma: bool = False,
) -> Uncertainty:
    """Standard errors, covariance and correlation of fitted parameters.

    From `residuals` the covariance is s²(JᵀJ)⁻¹, where s² is the sum of squares over its degrees of
    freedom. From `neg_log_likelihood` it is the inverse Hessian. Give one of the two. It works
    under `jit` and `vmap`.

    Args:
        params: The fitted parameters, such as `result.params`.
        residuals: `residuals(params, *args)`, as for `least_squares`.
        neg_log_likelihood: `neg_log_likelihood(params, *args)`: a sum over the data, not a mean.
        args: Further arguments of that function.
        bounds: Those of the fit. An entry on one is taken as fixed there.
        absolute_sigma: Whether the residuals are already divided by known errors, so that s is 1.
            This is `curve_fit`'s option of that name.

    Returns:
        An object with `stderr`, shaped as `params`, and with `covariance` and `correlation`, as
        matrices over the flattened entries. It prints as a table. The error of an entry is
        infinite if the data do not determine it, and NaN if it is on a bound.

    Examples:
        >>> x, y = jnp.arange(4.0), jnp.array([1.0, 2.0, 2.0, 4.0])
        >>> def residuals(p):
        ...     return p["offset"] + p["slope"] * x - y
        >>> fit = ng.least_squares(residuals, {"offset": 0.0, "slope": 0.0})
        >>> errors = ng.uncertainty(fit.params, residuals=residuals)
        >>> round(float(errors.stderr["slope"]), 3)
        0.265
    """
    given = {"residuals": residuals, "neg_log_likelihood": neg_log_likelihood}
    chosen = [(name, function) for name, function in given.items() if function is not None]
    if len(chosen) != 1:
        raise TypeError("Pass exactly one of `residuals` and `neg_log_likelihood`.")
    name, function = chosen[0]
    check.function(name, function, f"{name}(params, *args)")
    check.arguments(args)
    if absolute_sigma and residuals is None:
        raise ValueError("`absolute_sigma` is for `residuals`: a likelihood has its own scale.")
    if isinstance(params, Result):
        raise TypeError("`params` must be the fitted parameters. Pass `result.params`.")
    params = as_unknowns(params)
    sides = leaf_bounds(bounds, params)

    def traced(args: tuple[Any, ...]) -> Any:
        bound = Function(name, function, params, args, has_aux=False)
        if num_unknowns(params) <= 2000:
            if residuals is None:
                return _trace_hessian(bound)
            if not is_too_large(bound, values := Residuals.of(bound)):
                return values, DenseSource.of(bound, values)
        raise ValueError(
            f"`params` may have {LIMITS}. Move those that are of no interest to `args`."
        )

    limits, program = sides and Bounds(*sides), with_usable_args(traced, args)
    return programs.call(_report, program, params, limits, bool(absolute_sigma))


def _report(
    function: Any, params: PyTree, bounds: Bounds | None, absolute_sigma: bool
) -> Uncertainty:
    layout, x = Layout.of(params, packed=True), as_vector(params)[0]
    box = Box((x - jnp.inf,), (x + jnp.inf,))
    if bounds is not None:
        box = Box.of(replicated(bounds), layout, (x,))
    limits = box.lower[0], box.upper[0]

    def inside(x: Array) -> Array:
        return x if bounds is None else box.drawn_in((x,), (jnp.bool_(True),), layout)[0]

    if not isinstance(function, Closed):
        residuals, source = function
        rows, eps = residuals.at((x,))[0], max(layout.eps, residuals.eps)
        columns = source.jacobian(residuals, (inside(x),), rows, bounds and box).columns
        found = spread.of_residuals(x, rows, columns, limits, eps, absolute_sigma)
    else:
        program, captured = function
        found = spread.of_likelihood(
            x, lambda x, basis: program((inside(x), basis), captured), limits, layout.eps
        )
    stderr, correlation = found.errors()
    covariance = stderr[:, None] * correlation * stderr
    covariance = jnp.fill_diagonal(covariance, stderr**2, inplace=False)
    return Uncertainty(params, layout.unpack((stderr,)), covariance, correlation, found.is_held)


def _trace_hessian(function: Function) -> Closed:
    try:
        return close(_hessian_products, _with_basis, function, True)
    except TypeError:  # a `custom_vjp`, as in `odeint`, has no forward mode
        return close(_hessian_products, _with_basis, function, False)


def _with_basis(function: Function, _: bool) -> tuple[Array, Array]:
    x = start_of(function)[0]
    return x, jnp.diag(x)


def _hessian_products(
    at: tuple[Array, Array], function: Function, is_forward: bool
) -> tuple[Array, Array]:
    x, basis = at
    layout = Layout.of(function.params, packed=True)

    def loss(x: Array) -> Array:
        params = layout.unpack((x,), function.params)
        return call_loss(function.function, params, function.args, False, function.name)[0]

    if is_forward:
        grad, times = jax.linearize(jax.grad(loss), x)
        return grad, jax.vmap(times, 1, 1)(basis)
    grad, pull_back = jax.vjp(jax.grad(loss), x)
    return grad, jax.vmap(pull_back, 1, 1)(basis)[0]
