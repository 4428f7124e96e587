"""The report and the plot of one fit. Each `fit` is a `CurveFit` in NumPy."""

import itertools
from typing import Any

import numpy as np

from jax_ngmres._curve_fit import intervals
from jax_ngmres._curve_fit.dates import is_dated
from jax_ngmres._plot import pyplot
from jax_ngmres._uncertainty.report import aligned, error_text

_STRONG = 0.7  # a correlation


def report(fit: Any) -> str:
    names, is_fixed = fit._settings.names, fit._spread.is_fixed
    rows = [
        (name, _value_text(value, error), error_text(error, fixed, fixed))
        for name, value, error, fixed in zip(names, fit.popt, fit._stderr, is_fixed, strict=True)
    ]
    lines = [] if fit.success else [f"The fit failed. {fit.message}"]
    lines += aligned([("parameter", "value", "standard error"), *rows])
    lines += [
        "",
        f"χ² = {fit.chi_square:.6g}, with {fit.dof} degrees of freedom; "
        f"reduced χ² = {fit.reduced_chi_square:.4g}",
        f"AIC = {fit.aic:.5g}, BIC = {fit.bic:.5g}",
    ]
    if fit._settings.robust:
        lines.append(f"The loss was {fit._settings.robust!r}, but χ² counts outliers in full.")
    with np.errstate(all="ignore"):
        correlation = fit._spread.errors()[1]
    pairs = [
        p for p in itertools.combinations(range(len(names)), 2) if abs(correlation[p]) > _STRONG
    ]
    pairs.sort(key=lambda pair: -abs(correlation[pair]))
    lines += [
        f"correlation of {names[i]} and {names[j]}: {correlation[i, j]:+.3f}" for i, j in pairs
    ]
    for name, error in fit.stderr.items():
        if fit.on_bound[name]:
            lines.append(f"Warning: {name} is on a bound, which the errors do not allow for.")
        if np.isinf(error):
            lines.append(f"Warning: the data do not determine {name}.")
    return "\n".join(lines)


def _value_text(value: float, error: float) -> str:
    """With as many digits as its error has meaning for, and at least 6."""
    is_known = 0 < error < np.inf and value != 0 and np.isfinite(value)
    return f"{value:.{int(np.clip(np.log10(abs(value) / error) + 3, 6, 16)) if is_known else 6}g}"


def plot(fit: Any, level: float, axes: Any) -> Any:
    """With several predictors the points are drawn in their order. Complex ones show both parts."""
    x, y = fit._data.x, fit._data.at_present_points(fit._data.y)
    y = np.broadcast_to(y, fit.residuals.shape).ravel()
    if axes is None:
        axes = pyplot().subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    above, below = axes
    if has_one := np.ndim(x if hasattr(x, "shape") else 0) == 1 and np.size(x) == fit._data.y.size:
        places = np.asarray(x, None if is_dated(x) else float)
        places = fit._data.at_present_points(places.reshape(fit._data.y.shape)).ravel()
        between = places.min() + np.linspace(0, 1, 400) * (places.max() - places.min())
        grid = np.union1d(between, places[:: 1 + y.size // 400])
    else:
        places = grid = np.arange(y.size)
    lower, upper = map(np.ravel, intervals.band(fit, grid if has_one else None, level, 0.0))
    curve = np.ravel(intervals.curve_at(fit, grid if has_one else None).value) + np.zeros(len(grid))

    sigma = intervals.point_sigmas(fit).ravel()
    sigma, handles = sigma * (1 + 1j) if sigma.dtype.kind == "f" else sigma, []
    parts: Any = [(np.real, "data", "fit", "k")]
    if fit._data.is_complex:
        parts = [(np.real, "real", None, "C0"), (np.imag, "imaginary", None, "C1")]
    for part, label, curve_label, colour in parts:
        errors = None if np.all(part(sigma) == 1) else abs(part(sigma))
        style = {"yerr": errors, "fmt": ".", "color": colour, "elinewidth": 0.7}
        handles.append(above.errorbar(places, part(y), label=label, **style))
        (line,) = above.plot(grid, part(curve), label=curve_label)
        handles += [line] * bool(curve_label)
        band = above.fill_between(grid, part(lower), part(upper), alpha=0.25)
        if not below.lines:
            below.axhline(0, color=line.get_color(), linewidth=1)
        below.errorbar(places, part(fit.residuals).ravel(), **style)
    band.set_label(f"{100 * level:g}% confidence")
    above.legend(handles=[*handles, band], frameon=False)
    above.set_ylabel("y")
    below.set(xlabel=(getattr(x, "name", None) or "x") if has_one else "point", ylabel="residual")
    return axes
