"""`uncertainty`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.bounds import by_label, leaf_bounds
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._jacobian.choice import Preference, chosen_source
from jax_ngmres._jacobian.dense import MOST_RANK, DenseSource, is_too_large
from jax_ngmres._jacobian.products import ProductSource
from jax_ngmres._jacobian.residuals import Function, Residuals
from jax_ngmres._problem.box import Bounds
from jax_ngmres._problem.robust import Cost
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._solve.result import Result
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree, num_unknowns
from jax_ngmres._uncertainty import functions, spread
from jax_ngmres._uncertainty.large import LargeUncertainty
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.problem import Large
from jax_ngmres._uncertainty.report import Uncertainty
from jax_ngmres._uncertainty.spread import Estimate


def uncertainty(
    params: PyTree,
    *,
    residuals: Callable[..., Any] | None = None,
    neg_log_likelihood: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    absolute_sigma: bool = False,
    has_aux: bool = False,
    mask: PyTree = None,
    robust: str | None = None,
    robust_scale: float = 1.0,
    robust_axis: int | None = None,
    sandwich: bool = False,
    jacobian: Any = None,
) -> Uncertainty | LargeUncertainty:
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
        has_aux: Whether the function returns `(residuals, aux)` or `(value, aux)`.
        mask: True for the residuals that count: a tree like theirs, or a prefix that broadcasts.
        robust: The loss of the fit, if it was robust.
        robust_scale: Likewise.
        robust_axis: Likewise.
        sandwich: Allow for noise whose size varies from point to point (HC1).
        jacobian: As for `least_squares`. None is "dense" up to 2000 unknowns.

    Returns:
        An object with `stderr`, shaped as `params`; `blocks`, the covariances within each row of a
        leaf; `covariance` and `correlation`, as matrices over the flattened entries; `dof`; and
        `propagate`. It prints as a table. The error of an entry is infinite if the data do not
        determine it, and NaN if it is on a bound. Unless the Jacobian is dense, each is computed
        when it is first read.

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
    options = {"mask": mask, "robust": robust, "jacobian": jacobian}
    options |= {"absolute_sigma": absolute_sigma or None, "sandwich": sandwich or None}
    for option, value in options.items():
        if value is not None and residuals is None:
            raise ValueError(f"`{option}` is for `residuals`, not for a likelihood. Leave it out.")
    if absolute_sigma and sandwich:
        raise ValueError("`sandwich` measures the noise itself. Leave `absolute_sigma` out.")
    if isinstance(params, Result):
        raise TypeError("`params` must be the fitted parameters. Pass `result.params`.")
    bounds, params = by_label(bounds, params), as_unknowns(params)
    sides, preference = leaf_bounds(bounds, params), Preference.checked(jacobian, None)
    noise = Noise(
        Cost.checked(robust, robust_scale, robust_axis), bool(absolute_sigma), bool(sandwich)
    )
    mask, is_large = functions.checked_mask(mask), num_unknowns(params) > MOST_RANK

    def traced(args: tuple[Any, ...]) -> Any:
        given = Function(name, function, params, args, bool(has_aux))
        if residuals is None:
            return functions.hessian_products(given, 1 if is_large else None)
        counted = functions.counted(given, mask)
        values = Residuals.of(counted)
        if jacobian is None and not is_large and not is_too_large(counted, values):
            return DenseSource.of(counted, values)
        source = chosen_source(counted, values, preference, seeks_root=False)
        if isinstance(source, ProductSource):
            return source._replace(first_budget=0)  # its factor will serve many solves
        return source

    def sparse_hessian(args: tuple[Any, ...]) -> ProductSource | None:
        return functions.sparse_hessian(Function(name, function, params, args, bool(has_aux)))

    limits, program = sides and Bounds(*sides), with_usable_args(traced, args)
    if not isinstance(program, Closed):
        noise = noise._replace(cost=noise.cost.for_leaves(program.residuals.leaves))
    if isinstance(program, ProductSource) or (isinstance(program, Closed) and is_large):
        hessian = None if residuals is not None else with_usable_args(sparse_hessian, args)
        return LargeUncertainty(Large(program, params, limits, noise, hessian))
    return programs.call(_formed, program, params, limits, noise)


def _formed(function: Any, params: PyTree, bounds: Bounds | None, noise: Noise) -> Uncertainty:
    layout = Layout.of(params, packed=True)
    estimate = Estimate.of(params, bounds, layout)
    if isinstance(function, Closed):

        def products(x: Array, basis: Array) -> tuple[Array, Array]:
            inside = estimate.box.drawn_in((x,), (jnp.bool_(True),), layout) if bounds else (x,)
            return function((inside[0], basis))

        found = spread.of_likelihood(estimate, products, layout.eps)
    else:
        residuals = function.residuals
        (rows, count), eps = residuals.at(estimate.x), max(layout.eps, residuals.eps)
        columns = function.jacobian(estimate.inside, rows, bounds and estimate.box).columns
        found = spread.of_residuals(estimate, rows, columns, count, eps, noise)
    stderr, correlation, covariance = found.errors()
    errors = layout.unpack((stderr,)), covariance, correlation
    return Uncertainty(params, *errors, found.is_held, found.dof, found)
