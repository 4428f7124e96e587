"""`curve_fit`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

from jax_ngmres._arguments import checks as check
from jax_ngmres._curve_fit import fitting, missing
from jax_ngmres._curve_fit.data import Data, refuse_nan
from jax_ngmres._curve_fit.fitting import Settings
from jax_ngmres._curve_fit.misfits import Misfits
from jax_ngmres._curve_fit.model import Model
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._curve_fit.result import CurveFit
from jax_ngmres._problem.robust import Cost
from jax_ngmres._runtime.settings import with_current_settings
from jax_ngmres._runtime.transforms import is_deferred
from jax_ngmres._scipy.callbacks import is_stopped_by
from jax_ngmres._solve.monitor import Progress
from jax_ngmres._trees.leaves import is_traced
from jax_ngmres._uncertainty.noise import Noise

_MAX_EVALS = 2000
# SciPy's options for its own tolerances, differences and algebra.
_IGNORED = {
    *("ftol", "xtol", "gtol", "epsfcn", "diff_step", "factor", "diag", "x_scale"),
    *("tr_solver", "tr_options", "jac_sparsity", "verbose", "workers"),
}


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    fixed: Any = (),
    robust: str | None = None,
    robust_scale: float = 1.0,
    **kwargs: Any,
) -> Any:
    """Fits `ydata = f(xdata, *params)` by least squares, with the arguments of SciPy's `curve_fit`.

    A bare call computes in float64, whatever JAX's setting, and the model may be in NumPy or JAX.
    Under `jit` or `vmap` the model must be in JAX, and a failure is a status.

    Args:
        f: The model, `f(x, a, b, ...)`. Its parameters have the names in its signature.
        xdata: The predictors, with the points along the last axis; or any object that `f` takes.
        ydata: The data. Complex ones are fitted in both parts.
        p0: The start: a sequence, or a dict by name. What is not given is 1, or inside `bounds`.
        sigma: The data's errors: a number, one for each point, or their covariance matrix.
            Complex ones are those of the two parts.
        absolute_sigma: Whether `sigma` is the true size of the errors, and not only their ratios.
        check_finite: Whether to refuse an `xdata` that is NaN or infinite. As in SciPy, None is
            True unless there is a `nan_policy`.
        bounds: `(lower, upper)`, each a number, a sequence or a dict by name; or a dict of such
            pairs; or SciPy's `Bounds`.
        method: "lm", "trf" or "dogbox". It changes nothing in the fit.
        jac: `jac(x, *params)`, with a row for each point. Otherwise a JAX model is differentiated,
            and a NumPy one differenced. Under `jit` or `vmap` it is not used.
        full_output: Return SciPy's `(popt, pcov, infodict, mesg, ier)`.
        nan_policy: "omit" leaves out the points with a NaN in x, y or `sigma`, and "raise" refuses
            them. Masked points are always left out. The model still gets the whole of x.
        fixed: The parameters to hold: a dict of their values, or their names to keep their `p0`.
        robust: As for `least_squares`. SciPy's `loss` means the same.
        robust_scale: Likewise, in units of `sigma`. SciPy's `f_scale` means the same.
        **kwargs: `maxfev` or `max_nfev` limits the points that are tried, 2000 by default, not
            counting differences. `callback` is called after each step, as by SciPy's
            `least_squares`. SciPy's tolerances and step sizes are accepted and ignored.

    Returns:
        A `CurveFit`, which unpacks as `popt, pcov` and prints as a report.

    Raises:
        ValueError: If the data, the start or the bounds are unusable.
        RuntimeError: If the fit does not converge.

    Examples:
        >>> def decay(t, height, rate):
        ...     return height * np.exp(-rate * t)
        >>> popt, pcov = ng.curve_fit(decay, [0, 1, 2, 3], [5.1, 2.9, 1.9, 1.1])
        >>> popt.round(2).tolist(), np.sqrt(np.diag(pcov)).round(2).tolist()
        ([5.06, 0.51], [0.11, 0.02])
    """
    check.function("f", f, "f(xdata, *params)")
    for name, value, choices in (
        ("method", method, ("lm", "trf", "dogbox")),
        ("nan_policy", nan_policy, ("raise", "omit")),
        ("jac", None if callable(jac) else jac, ("2-point", "3-point", "cs")),
    ):
        if value is not None:
            check.choice(name, value, choices)
    robust = _either("robust", robust, None, "loss", kwargs)
    robust = None if robust == "linear" else robust
    cost = Cost.checked(robust, _either("robust_scale", robust_scale, 1.0, "f_scale", kwargs))
    parameters = Parameters.checked(f, p0, bounds, fixed)
    if method == "lm" and parameters.is_bounded:
        raise ValueError('As in SciPy, `method="lm"` takes no `bounds`. Leave `method` out.')
    jacobian, max_evals = _from_options(jac, kwargs)
    described = parameters.names, parameters.free, bool(absolute_sigma), robust, max_evals
    settings, noise = Settings(f, jacobian, *described), Noise(cost, bool(absolute_sigma), False)
    omits = nan_policy == "omit" or missing.has_masks((xdata, ydata, sigma))
    report = _reporter(kwargs.get("callback"), parameters)

    inputs = jax.tree.leaves((xdata, ydata, sigma, parameters[1:4], cost))
    if not is_deferred() and not any(map(is_traced, inputs)):
        if nan_policy == "raise":
            refuse_nan(xdata=xdata, ydata=ydata, sigma=sigma)
        checks = nan_policy is None if check_finite is None else bool(check_finite)
        data = Data.in_numpy(xdata, ydata, sigma, omits, checks)
        is_strict = method in (None, "lm") and not parameters.is_bounded
        with jax.enable_x64(True):
            output = _bare(settings, parameters, data, noise, report, is_strict, full_output)
        if output is not None:
            return output
    if full_output:
        raise ValueError(
            "Under `jit` or `vmap` there is no `full_output`. Read the result's fields."
        )
    data = Data.in_jax(xdata, ydata, sigma, omits)
    found = fitting.in_jax(settings, parameters, data, noise, omits, report)
    return CurveFit.of(found, data, parameters, settings)


def _from_options(jac: Any, options: dict[str, Any]) -> tuple[Any, int]:
    if "args" in options:
        raise ValueError("`args` is not taken. Bind them to `f` with `functools.partial`.")
    known = {*_IGNORED, "maxfev", "max_nfev", "loss", "f_scale", "col_deriv", "callback"}
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"`curve_fit` has no argument `{unknown[0]}`.")
    max_evals = int(
        _either("maxfev", options.get("maxfev") or None, None, "max_nfev", options) or _MAX_EVALS
    )
    check.count("maxfev", max_evals, 1)
    if callable(jac) and options.get("col_deriv"):
        return lambda *args: np.transpose(jac(*args)), max_evals
    return jac if callable(jac) else None, max_evals


def _either(name: str, value: Any, default: Any, synonym: str, options: dict[str, Any]) -> Any:
    """Of two names for one setting."""
    if options.get(synonym) is None:
        return value
    if is_traced(value) or value not in (default, options[synonym]):
        raise ValueError(f"`{name}` and `{synonym}` set the same thing. Pass only one.")
    return options[synonym]


def _reporter(callback: Any, parameters: Parameters) -> Callable[[Progress], bool] | None:
    if callback is None:
        return None
    check.function("callback", callback, "callback(intermediate_result)")
    free, values = parameters.free, parameters.start
    if is_traced(values) and len(free) < len(values):
        raise ValueError("`callback` cannot show `fixed` values that are traced. Leave it out.")

    def report(progress: Progress) -> bool:
        x, cost = np.array(with_free(values, free, progress.params)), float(progress.value)
        counts = {"nit": int(progress.num_steps), "nfev": int(progress.num_evals)}
        return is_stopped_by(callback, x=x, cost=cost, **counts)

    return with_current_settings(report)


def _bare(
    settings: Settings,
    parameters: Parameters,
    data: Data,
    noise: Noise,
    report: Callable[[Progress], bool] | None,
    is_strict: bool,
    full_output: bool,
) -> Any:
    """None if the model closes over a tracer."""
    model = Model(settings.f, data, parameters, settings.jac)
    if model.closes_over_a_tracer:
        return None
    with np.errstate(all="ignore"):
        misfits = Misfits(model, data)
        is_finite = np.isfinite(misfits.at(model.start))
    if is_strict and misfits.count < len(parameters.free):
        raise TypeError(
            f"There are {len(parameters.free)} parameters but only {misfits.count} points. Hold "
            f"some with `fixed`."
        )
    if not is_finite.all():
        raise ValueError(
            f"At `p0` the residual of point {np.argmin(is_finite) // misfits.parts} is NaN or "
            f"infinite. Check the data and `sigma` there, and start inside the domain of `f`."
        )
    found = fitting.on_the_host(misfits, noise, settings.max_evals, report)
    fit = CurveFit.of(found, data.copied(), parameters, settings)
    if not fit.success:
        reached = ", ".join(f"{name}={value:.6g}" for name, value in fit.params.items())
        raise RuntimeError(f"The fit did not converge. {fit.message} It stopped at {reached}.")
    if not np.isfinite(fit.pcov).all():
        from scipy.optimize import OptimizeWarning  # slow to import

        names = ", ".join(name for name, error in fit.stderr.items() if not np.isfinite(error))
        text = f"Covariance of the parameters could not be estimated: the data leave {names} free."
        warnings.warn(text, OptimizeWarning, stacklevel=3)
    if not full_output:
        return fit
    info = _as_minpack_reports(misfits, found.x)
    return fit.popt, fit.pcov, {"nfev": model.num_calls, **info}, fit.message, 1


@np.errstate(all="ignore")
def _as_minpack_reports(misfits: Misfits, x: np.ndarray) -> dict[str, np.ndarray]:
    both = misfits.at_present_points(misfits.linearised(x))
    basis, triangle, order = scipy.linalg.qr(
        both[:-1].T, mode="economic", pivoting=True, check_finite=False
    )
    padded = np.pad(triangle, [(0, misfits.count - len(triangle)), (0, 0)])
    return {"fvec": both[-1], "fjac": padded.T, "ipvt": order, "qtf": both[-1] @ basis}
