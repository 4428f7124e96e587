"""Derived errors, bands and profiles, on the host. Each `fit` is a `CurveFit` in NumPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special

from jax_ngmres._arguments import checks as check
from jax_ngmres._curve_fit.data import paired, predictors
from jax_ngmres._curve_fit.fitting import least
from jax_ngmres._curve_fit.misfits import Misfits
from jax_ngmres._curve_fit.model import Model, with_usable_x
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._problem.robust import Cost
from jax_ngmres._scipy.jacobians import JacobianByDifferences
from jax_ngmres._solve.status import Status
from jax_ngmres._uncertainty.derived import Derived

_MOST_DOUBLINGS = 30


def _on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that calls the model far from the answer, where an overflow is no news."""

    @functools.wraps(function)
    def in_float64(*args: Any) -> Any:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            return function(*args)

    return in_float64


@_on_host
def propagated(fit: Any, function: Callable[[np.ndarray], Any]) -> Derived:
    """By differences, so that `function` may be in NumPy."""
    free, (leaves, tree) = list(fit._settings.free), jax.tree.flatten(function(fit.popt))
    leaves = [np.array(leaf, complex if np.iscomplexobj(leaf) else float) for leaf in leaves]

    def flat(x: np.ndarray) -> np.ndarray:
        found = function(np.array(with_free(fit.popt, fit._settings.free, x)))
        pairs = zip(jax.tree.leaves(found), leaves, strict=True)
        return np.concatenate([paired(np.asarray(new, old.dtype).ravel()) for new, old in pairs])

    x, (lower, upper) = fit.popt[free], fit._bounds
    differences, value = JacobianByDifferences(flat, (lower[free], upper[free])), flat(x)
    slopes = np.transpose([differences.central(x, value, i) for i in range(len(x))])
    errors = fit._spread.errors_of(changes := slopes @ fit._spread.factor[free])
    parts = np.split(errors, np.cumsum([paired(leaf.ravel()).size for leaf in leaves])[:-1])
    stderr = [p.view(x.dtype).reshape(x.shape)[()] for p, x in zip(parts, leaves, strict=True)]
    found = Derived(*(jax.tree.unflatten(tree, each) for each in ([x[()] for x in leaves], stderr)))
    return found.with_covariance(lambda: fit._spread.covariance_of(changes))


def band(fit: Any, xdata: Any, level: float, sigma: Any) -> tuple[np.ndarray, np.ndarray]:
    curve = curve_at(fit, xdata)
    scatter = 1 if fit._settings.absolute_sigma else fit._spread.scale

    @np.errstate(invalid="ignore")
    def width(errors: Any, sigma: Any) -> np.ndarray:
        return _quantile(fit, level) * np.hypot(errors, np.where(sigma == 0, 0, scatter * sigma))

    half = width(curve.stderr.real, np.real(sigma))
    if fit._data.is_complex:  # each part has its own band
        half = np.array(half, complex)
        half.imag = width(curve.stderr.imag, np.imag(sigma) if np.iscomplexobj(sigma) else sigma)
    return curve.value - half, curve.value + half


@_on_host
def curve_at(fit: Any, xdata: Any) -> Derived:
    return propagated(fit, _curve(fit, xdata))


@_on_host
def require_same_model(fit: Any, eps: float) -> None:
    """A model may read a variable that has changed since, as one that is defined in a loop does."""
    if fit._settings.f is None:
        raise ValueError(
            "This fit was exported without its model. Use `propagate`, with the model."
        )
    fitted = fit._data.at_present_points(fit._data.y) - fit.residuals
    allowed = eps**0.5 * abs(fitted).max() + np.sqrt(np.mean(abs(fit.residuals) ** 2)) / 100
    if np.isfinite(allowed) and not np.all(abs(_curve(fit, None)(fit.popt) - fitted) <= allowed):
        raise ValueError(
            "`f` no longer gives the curve that was fitted: something that it reads has changed, "
            "such as a loop's variable. Bind that with `functools.partial`, and fit again."
        )


def _curve(fit: Any, xdata: Any) -> Callable[[np.ndarray], np.ndarray]:
    """As a function of the parameters. None stands for the points that were fitted."""
    f, data = fit._settings.f, fit._data

    def usable(x: Any) -> Any:
        f(x, *fit.popt)
        return x

    x = with_usable_x(usable, data.x if xdata is None else predictors(xdata), data.x)
    if xdata is None:
        return lambda p: data.at_present_points(np.asarray(f(x, *p)))
    return lambda p: np.asarray(f(x, *p))


def new_sigma(fit: Any, xdata: Any, sigma: Any) -> np.ndarray:
    if sigma is not None:
        return np.asarray(sigma) * 1.0
    own = point_sigmas(fit)
    if xdata is not None and np.any(own != own.flat[0]):
        raise ValueError("The data's `sigma` varies, so pass `sigma` for the points of `xdata`.")
    return own if xdata is None else own.flat[0]


def point_sigmas(fit: Any) -> np.ndarray:
    data, shape = fit._data, fit.residuals.shape
    sigma = np.linalg.norm(data.sigma, axis=1) if data.has_covariance else data.sigma.ravel()
    sigma = data.at_present_points(sigma.reshape(data.y.shape if sigma.size > 1 else ()))
    return np.broadcast_to(sigma, shape)


@_on_host
def profile(fit: Any, index: int, level: float) -> tuple[float, float]:
    """Where χ² has risen by s²t² (Bates and Watts, "Nonlinear Regression Analysis", 1988)."""
    from scipy.optimize import brentq  # slow to import

    settings, best = fit._settings, fit.popt[index]
    if settings.robust is not None:
        raise ValueError("`profile_interval` is for least squares. Fit without `robust`.")
    quantile, scale = _quantile(fit, level), fit._spread.scale
    others, known = tuple(i for i in settings.free if i != index), {best: fit.popt}

    def excess(value: float) -> float:
        """Nearly linear in `value`, and zero at an end of the interval."""
        start = known[min(known, key=lambda near: abs(near - value))].copy()
        start[index] = value
        lower, upper = fit._bounds
        parameters = Parameters(settings.names, start, lower, upper, others)
        model = Model(settings.f, fit._data, parameters, settings.jac)
        misfits, x = Misfits(model, fit._data), model.start
        if others and np.isfinite(misfits.at(x)).all():
            x, status, _ = least(misfits, Cost(), settings.max_evals)
            if status == Status.MAX_EVALS:
                raise RuntimeError(f"A fit at {value:g} did not converge. Raise `maxfev`.")
        rise = np.sum(misfits.at(x) ** 2) - fit.chi_square
        if not np.isfinite(rise):
            return 1e6
        known[value] = np.array(with_free(start, others, x))
        return float(np.sqrt(max(rise, 0)) / scale - quantile)

    def end(side: int) -> float:
        bound, error = fit._bounds[side][index], fit._stderr[index]
        step = (2 * side - 1) * (
            quantile * error if np.isfinite(error) else max(abs(best), 1) / 100
        )
        inner = best
        for doublings in range(_MOST_DOUBLINGS):
            outer = np.clip(best + step * 2.0 ** (doublings - 1), *sorted([best, bound]))
            if outer != inner and excess(outer) > 0:
                return float(brentq(excess, inner, outer, xtol=1e-7 * abs(outer - best)))
            inner = outer
        return float(bound)

    if not 0 < scale < np.inf:
        return (best, best) if scale == 0 else (fit._bounds[0][index], fit._bounds[1][index])
    return end(0), end(1)


def _quantile(fit: Any, level: float) -> float:
    """Student's, unless the noise is known."""
    check.between("level", level, 0, 1)
    if fit._settings.absolute_sigma:
        return scipy.special.ndtri((1 + level) / 2)
    return scipy.special.stdtrit(max(fit.dof, 1), (1 + level) / 2)
