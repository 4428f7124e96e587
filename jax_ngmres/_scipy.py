"""A custom method for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jax_ngmres import _checks as check
from jax_ngmres import _host
from jax_ngmres._minimize import minimize
from jax_ngmres._monitor import Progress
from jax_ngmres._result import Status
from jax_ngmres.methods._fused import Fused
from jax_ngmres.methods._method import Method

_DEFAULT_METHOD = Fused()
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
    method: Method = _DEFAULT_METHOD,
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

    function = _Function(fun, jac, args)
    bridge = _idle_bridges.pop() if _idle_bridges else _Bridge()
    bridge.function, bridge.report = function, report
    try:
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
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
    finally:
        del bridge.function, bridge.report
        _idle_bridges.append(bridge)

    status = Status(int(result.status))
    message = result.message.replace("max_steps", "maxiter").replace("max_evals", "maxfun")
    message = message.replace("resume with `state=result.state`", "start again from `result.x`")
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


class _Function:
    """The user's value and gradient, however they are given."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: Any) -> None:
        self._fun, self._jac = fun, jac
        self._args = args if isinstance(args, tuple) else (args,)
        self.num_calls = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._jac is True:
            value, grad = self._call(x)
        else:
            value = self._call(x)
            grad = self._jac(x.copy(), *self._args) if callable(self._jac) else self._differences(x)
        if np.size(grad) != x.size:
            raise ValueError(f"`jac` must return {x.size} numbers, not shape {np.shape(grad)}.")
        return _scalar(value), np.asarray(grad, float).ravel()

    def _call(self, x: np.ndarray) -> Any:
        self.num_calls += 1
        return self._fun(x.copy(), *self._args)

    def _differences(self, x: np.ndarray) -> np.ndarray:
        """Central, or one-sided where the other side is not finite."""
        grad = np.empty_like(x)
        for i, width in enumerate(np.finfo(float).eps ** (1 / 3) * np.maximum(abs(x), 0.01)):
            ends = []
            for end in (x[i] - width, x[i] + width):
                moved = x.copy()
                moved[i] = end
                value = _scalar(self._call(moved))
                ends.append((end, value) if np.isfinite(value) else (x[i], _scalar(self._call(x))))
            (a, at_a), (b, at_b) = ends
            grad[i] = (at_b - at_a) / (b - a) if b > a else np.nan
        return grad


class _Bridge:
    """A loss and a callback that keep their identity from call to call, and so their program."""

    function: _Function
    report: Callable[[Progress], bool]

    def __init__(self) -> None:
        self.guard = _host.Guard()

        def on_host(x: np.ndarray) -> tuple[float, np.ndarray]:
            # After an exception nothing is finite, which ends the solve.
            return self.guard.attempt(lambda: self.function(x), (np.nan, np.full_like(x, np.nan)))

        def value_and_grad(x: Array) -> tuple[Array, Array]:
            return _host.call(on_host, (x[0], x), x)

        loss = jax.custom_vjp(lambda x: value_and_grad(x)[0])
        loss.defvjp(value_and_grad, lambda grad, cotangent: (cotangent * grad,))
        self.loss = loss

    def callback(self, progress: Progress) -> bool:
        return self.guard.attempt(lambda: self.report(progress), True)


_idle_bridges: list[_Bridge] = []  # more than one only for nested or concurrent calls


def _scalar(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError(f"`fun` must return a scalar, not shape {np.shape(value)}.")
    return float(np.asarray(value).item())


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
