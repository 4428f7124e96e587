"""A custom method for `scipy.optimize.minimize`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.data import as_array
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._minimize.entry import pose, solve
from jax_ngmres._runtime import host, interpreter
from jax_ngmres._runtime.cpu import float64_on_cpu
from jax_ngmres._runtime.settings import with_current_settings
from jax_ngmres._scipy import options
from jax_ngmres._scipy.callbacks import is_stopped_by
from jax_ngmres._scipy.differences import Differences, Steps
from jax_ngmres._scipy.numpy_loss import NumpyFunction, numpy_loss
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import Progress, watching
from jax_ngmres._solve.status import Status
from jax_ngmres.methods._fused import DEFAULT_METHOD, with_product
from jax_ngmres.methods._method import Method, check_method

_STOP_ITERATION = 99  # SciPy's status for it


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    *,
    tol: float | None = None,
    gtol: float | None = None,
    ftol: float | None = None,
    maxiter: int | None = None,
    maxfun: int | None = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    disp: bool = False,
    iprint: int | None = None,
    workers: Any = None,
    method: Method = DEFAULT_METHOD,
    **unknown_options: Any,
) -> Any:
    """Minimises plain NumPy code: pass it as `method` to `scipy.optimize.minimize`.

    It runs the solver of `minimize` in float64, and calls your functions on your own thread.
    Without `jac` it takes forward differences, and central ones near the end. `bounds` are a
    `Bounds` or a list of pairs, and no call is made outside them. The keyword arguments below are
    SciPy's `options`, named as for L-BFGS-B.

    Args:
        gtol: `minimize`'s `tol`. It overrides SciPy's `tol`, which means the same. If rounding
            puts it out of reach, `minimize`'s default test decides.
        ftol: `minimize`'s `loss_tol`.
        maxiter: The most steps; 15000 if None.
        maxfun: The most calls of the function. As in SciPy, a gradient once begun is finished.
        maxcor: The method's `window`.
        maxls: The most evaluations in one line search.
        eps: The step of the differences. It is lengthened if the function does not change.
        finite_diff_rel_step: The same, as a share of each entry.
        disp: Print the outcome, as does an `iprint` of 0 or more.
        workers: Ignored.
        method: An object from `jax_ngmres.methods`. The default is `Fused(window=None)`.

    Returns:
        An `OptimizeResult`, whose `status` is a `Status`, or 99 after a `StopIteration`. Its
        `hess_inv` is a `LinearOperator` with `todense()`.

    Examples:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=ng.scipy_method)
        >>> result.success, result.x.round(6).tolist()
        (True, [1.0, 1.0])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

    from jax_ngmres._scipy.inverse_hessian import inverse_hessian

    if constraints:
        raise ValueError(
            "`constraints` are not supported, only `bounds`. Reparametrise, or use SciPy's 'SLSQP'."
        )
    if unknown_options:
        names = ", ".join(unknown_options)
        warnings.warn(f"Unknown solver options: {names}", OptimizeWarning, stacklevel=3)
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real. For complex unknowns use `jax_ngmres.minimize`.")
    gtol = check.tolerance("tol", tol) if gtol is None else check.tolerance("gtol", gtol)
    ftol, method = check.tolerance("ftol", ftol), options.configured(method, maxcor, maxls)
    max_steps = options.count("maxiter", 15000 if maxiter is None else maxiter, 0)
    max_evals = options.count("maxfun", maxfun, 1)
    start = np.array(as_array("x0", x0), float).ravel()
    limits = options.limits(bounds, start.size)
    check_method(method, limits)
    method = with_product(method, lambda product: lambda v, x, _: product(v, x, *args))
    steps = Steps(
        options.difference_steps("eps", eps, start.size),
        options.difference_steps("finite_diff_rel_step", finite_diff_rel_step, start.size),
    )

    def report(progress: Progress) -> bool:
        assert callback is not None
        return is_stopped_by(callback, x=progress.params, fun=float(progress.value))

    differences = functools.partial(Differences, steps=steps, limits=limits, size=start.size)
    function = NumpyFunction(fun, jac, args, differences, gtol, max_evals)
    hosted = with_current_settings(function)
    reporting = None if callback is None else with_current_settings(report)
    with (
        float64_on_cpu(),
        host.reachable(hosted) as handle,
        watching(False, reporting) as (monitor, _),
    ):
        problem = pose(numpy_loss, as_unknowns(start), (handle,), limits, method, packed=True)
        budgets = Options.checked(ftol, max_steps, max_evals, False, monitor)
        result = interpreter.call(solve, problem, gtol, budgets, None)
        # As in L-BFGS-B, a minimum is a success even where rounding keeps the gradient over `gtol`.
        if gtol and result.status in (Status.PRECISION_LIMIT, Status.STALLED):
            function.tol, steps_taken = None, result.num_steps
            budgets = budgets._replace(
                max_steps=budgets.max_steps - steps_taken,
                max_evals=budgets.max_evals - result.num_evals,
            )
            result = interpreter.call(
                solve, problem._replace(params=result.params), None, budgets, result.state
            )
            result = dataclasses.replace(result, num_steps=steps_taken + result.num_steps)

    if function.is_over_budget:
        result = dataclasses.replace(
            result, status=cast(Any, np.int32(Status.MAX_EVALS)), _levelled=None
        )
    status, message = Status(int(result.status)), options.in_scipys_words(result.message)
    x = np.array(result.params)
    value, grad = function.found.get(x.tobytes(), (float(result.value), np.array(result.grad)))
    if disp or (iprint is not None and iprint >= 0):
        print(message)
    return OptimizeResult(
        x=x,
        fun=value,
        jac=grad,
        nit=int(result.num_steps),
        nfev=function.num_calls,
        njev=function.num_gradients,
        status=_STOP_ITERATION if status == Status.STOPPED else status,
        success=status == Status.CONVERGED,
        message=message,
        hess_inv=inverse_hessian(method, jax.device_get(result.state.memory), start.size),
    )
