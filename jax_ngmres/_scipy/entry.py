"""A custom method for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jax_ngmres._arguments import checks as check
from jax_ngmres._minimize import minimize
from jax_ngmres._scipy.numpy_loss import NumpyFunction, bridged
from jax_ngmres._solve.monitor import Progress
from jax_ngmres._solve.status import Status
from jax_ngmres.methods._fused import DEFAULT_METHOD
from jax_ngmres.methods._method import Method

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
    maxiter: int | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    method: Method = DEFAULT_METHOD,
    **unknown_options: Any,
) -> Any:
    """Minimises plain NumPy code: pass it as `method` to `scipy.optimize.minimize`.

    It runs the solver of `minimize` in float64, whatever JAX's settings. Without `jac` it takes
    central differences. The keyword arguments below are SciPy's `options`.

    Args:
        gtol: `minimize`'s `tol`. It overrides SciPy's `tol`, which means the same.
        maxiter: The most steps; 15000 if None.
        maxfun: The most evaluations of the function with its gradient.
        disp: Print the outcome.
        method: An object from `jax_ngmres.methods`.

    Returns:
        An `OptimizeResult`, whose `status` is a `Status`, or 99 after a `StopIteration`.

    Example:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=ng.scipy_method)
        >>> result.success, result.x.round(6).tolist()
        (True, [1.0, 1.0])
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # slow to import

    for name, given in (("bounds", bounds is not None), ("constraints", bool(constraints))):
        if given:
            raise ValueError(
                f"`{name}` are not supported: N-GMRES is unconstrained. Reparametrise, or use "
                f"SciPy's 'L-BFGS-B' or 'SLSQP'."
            )
    ignored = [*unknown_options, *(["hess"] if hess is not None or hessp is not None else [])]
    if ignored:
        warnings.warn(
            f"Unknown solver options: {', '.join(ignored)}", OptimizeWarning, stacklevel=3
        )
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real. For complex unknowns use `jax_ngmres.minimize`.")
    gtol = check.tolerance("tol", tol) if gtol is None else check.tolerance("gtol", gtol)
    max_steps, max_evals = _budget("maxiter", maxiter, 0), _budget("maxfun", maxfun, 1)

    def report(progress: Progress) -> bool:
        assert callback is not None
        try:
            if _wants_result(callback):
                so_far = OptimizeResult(x=progress.params, fun=float(progress.value))
                callback(intermediate_result=so_far)
            else:
                callback(progress.params)
        except StopIteration:
            return True
        return False

    function, cpu = NumpyFunction(fun, jac, args), jax.local_devices(backend="cpu")[0]
    with bridged(function, report) as bridge, jax.enable_x64(True), jax.default_device(cpu):
        result = bridge.guard.run(
            lambda: minimize(
                bridge.loss,
                np.array(x0, float).ravel(),
                method=method,
                tol=gtol,
                max_steps=15000 if max_steps is None else max_steps,
                max_evals=max_evals,
                callback=None if callback is None else bridge.callback,
            )
        )

    status = Status(int(result.status))
    message = result.message.replace("max_steps", "maxiter").replace("max_evals", "maxfun")
    message = message.replace("resume with `state=result.state`", "start again from `result.x`")
    message = message.replace(" To stop when the loss levels off, set `loss_tol`.", "")
    if disp:
        print(message)
    return OptimizeResult(
        x=np.array(result.params),
        fun=float(result.value),
        jac=np.array(result.grad),
        nit=int(result.num_steps),
        nfev=function.num_calls,
        njev=int(result.num_evals),
        status=_STOP_ITERATION if status == Status.STOPPED else int(status),
        success=status == Status.CONVERGED,
        message=message,
    )


def _budget(name: str, value: Any, least: int) -> int | None:
    """SciPy's users write budgets such as 1e4."""
    if isinstance(value, float) and (value.is_integer() or value == np.inf):
        value = int(min(value, check.NO_LIMIT))
    if value is not None:
        check.count(name, value, least)
    return value


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        return False
