"""Makes a fit: on the host in float64, or in JAX under a transformation."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg.blas import dnrm2

from jax_ngmres._arguments.functions import call
from jax_ngmres._curve_fit import hosted
from jax_ngmres._curve_fit.data import Data
from jax_ngmres._curve_fit.misfits import Misfits
from jax_ngmres._curve_fit.model import require_numbers
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._gauss_newton import in_numpy, least_squares
from jax_ngmres._linalg.qr import triangle_in_numpy
from jax_ngmres._problem.box import Box
from jax_ngmres._problem.robust import Cost
from jax_ngmres._problem.rows import safe_norms
from jax_ngmres._runtime.cpu import float64_on_cpu
from jax_ngmres._solve.status import Status
from jax_ngmres._trees.vector import inverse_or_zero
from jax_ngmres._uncertainty import uncertainty
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.spread import Spread, inverse_factor


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that is no array."""

    f: Callable[..., Any]
    jac: Callable[..., Any] | None
    names: tuple[str, ...]
    free: tuple[int, ...]
    absolute_sigma: bool
    robust: str | None
    max_evals: int


class Found(NamedTuple):
    x: Any  # the free parameters
    status: Any
    chi_square: Any
    count: Any  # of the real numbers that are fitted
    curve: Any
    spread: Spread  # as in SciPy, it ignores bounds


@np.errstate(all="ignore")
def on_the_host(misfits: Misfits, noise: Noise, max_evals: int, callback: Any) -> Found:
    x, status, triangle = least(misfits, noise.cost, max_evals, callback)
    if triangle is None:
        triangle = triangle_in_numpy(misfits.linearised(x)[:-1])
    per_norm = inverse_or_zero(safe_norms(triangle, np))
    factor, is_null = inverse_factor(triangle, per_norm, misfits.accuracy)
    dof, norm = np.int32(misfits.count - np.count_nonzero(~is_null)), dnrm2(misfits.at(x))
    scale: Any = np.float64(1 if noise.absolute_sigma else norm / dof**0.5 if dof > 0 else np.inf)
    if noise.cost.robust is not None:
        scale = hosted.robust_scale(misfits, x, noise, dof)
    curve = misfits.model.curve(x).view(complex if misfits.parts == 2 else float)
    none: Any = np.zeros(len(x), bool)
    spread = Spread(x, factor + (0 * triangle).sum(), is_null, none, none, scale, None, dof)
    return Found(x, status, np.square(norm), misfits.count, curve, spread)


def least(misfits: Misfits, cost: Cost, max_evals: int, callback: Any = None) -> tuple[Any, ...]:
    """The answer, its status, and J's triangle if that is at hand. NumPy's warnings must be off."""
    model, start = misfits.model, misfits.model.start
    with contextlib.nullcontext() if model.compiled is None else float64_on_cpu():
        if cost.robust is None and callback is None:
            x, spent, is_near, triangle = _plainly(misfits, max_evals)
            if triangle is not None or spent >= max_evals:
                return (
                    x,
                    np.int32(Status.MAX_EVALS if triangle is None else Status.CONVERGED),
                    triangle,
                )
            # The solver judges a point by the way that led there, so it must see all of that.
            start, max_evals = x if is_near else start, max_evals - spent
        if model.compiled is not None and not model.compiled.is_fresh:
            model.trace_again()
        return *hosted.solved(misfits, start, cost, max_evals, callback), None


def _plainly(misfits: Misfits, max_evals: int) -> in_numpy.Outcome:
    model, (lower, upper) = misfits.model, misfits.model.limits
    box: Any = Box((lower,), (upper,)) if model.is_bounded else None
    found = in_numpy.fitted(misfits, model.start, box, max_evals)
    if model.is_outdated_at(found.x):
        model.trace_again()
        found = in_numpy.fitted(misfits, model.start, box, max_evals)
    return found


def in_jax(
    settings: Settings, parameters: Parameters, data: Data, noise: Noise, omits: bool, callback: Any
) -> Found:
    free, first = np.array(settings.free), _first_curve(settings, parameters, data)
    require_numbers(first, data)
    shape = data.matched(first.shape)
    is_present = ~jnp.isnan(jnp.broadcast_to(data.y, shape)).ravel() | (not omits)
    args = settings.f, settings.free, parameters.start, data, is_present
    loss = {"robust": settings.robust, "robust_scale": noise.cost.scale if settings.robust else 1.0}
    bounds = (parameters.lower[free], parameters.upper[free]) if parameters.is_bounded else None
    run: Any = {
        "max_steps": settings.max_evals,
        "max_evals": settings.max_evals,
        "callback": callback,
    }
    options: Any = {"args": args, "has_aux": True, "jacobian": "dense", **loss}
    fit = least_squares(
        _residuals, jnp.asarray(parameters.start[free]), bounds=bounds, **run, **options
    )
    options |= {"mask": is_present, "absolute_sigma": settings.absolute_sigma}
    errors: Any = uncertainty(jax.lax.stop_gradient(fit.params), residuals=_residuals, **options)
    count = jnp.sum(is_present) * (1 + data.is_complex)
    status = jnp.where(count < len(free), jnp.int32(Status.NON_FINITE), fit.status)
    return Found(fit.params, status, fit.aux[0], count, fit.aux[1], errors._spread)


def _first_curve(settings: Settings, parameters: Parameters, data: Data) -> Any:
    return call(
        "f", lambda p: jnp.asarray(settings.f(data.x, *p)), jnp.asarray(parameters.start), ()
    )


def _residuals(
    x: Array, f: Any, free: tuple[int, ...], values: Array, data: Data, is_present: Array
) -> tuple[Array, tuple[Array, Array]]:
    curve = jnp.asarray(f(data.x, *with_free(values, free, x)))
    misfits = jnp.where(is_present, jnp.ravel(curve - data.y), 0)
    whitened = data.whitened(misfits)
    return whitened, (jnp.sum(abs(whitened) ** 2), curve.ravel())
