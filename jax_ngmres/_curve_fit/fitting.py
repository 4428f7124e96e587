"""Makes a fit: on the host in float64, or in JAX under a transformation."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jax_ngmres._solve.monitor import Progress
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
    if triangle is None or noise.cost.robust is not None:  # whose rows are weighted
        triangle = triangle_in_numpy(misfits.linearised(x)[:-1])
    misfits.release()
    per_norm = inverse_or_zero(safe_norms(triangle))
    factor, is_null = inverse_factor(triangle, per_norm, misfits.accuracy)
    factor += (0 * triangle).sum()  # no NaN may become an error of 0
    rows: Any = misfits.by_point(misfits.at(x))
    dof: Any = np.int32(misfits.count - np.count_nonzero(~is_null))
    none: Any = np.zeros(len(x), bool)
    scale = noise.scale((rows,), misfits.count, dof)[()]
    spread = Spread(x, factor, is_null, none, none, scale, None, dof)
    curve = misfits.by_point(misfits.model.curve(x))
    return Found(x, status, np.vdot(rows, rows).real, misfits.count, curve, spread)


def least(misfits: Misfits, cost: Cost, max_evals: int, callback: Any = None) -> tuple[Any, ...]:
    """The answer, its status, and J's triangle if that is at hand. NumPy's warnings must be off."""
    model, (lower, upper) = misfits.model, misfits.model.limits
    box: Any = Box((lower,), (upper,)) if model.is_bounded else None
    steps = functools.partial(in_numpy.fitted, misfits, cost, model.start, box, max_evals, callback)
    with contextlib.nullcontext() if model.compiled is None else float64_on_cpu():
        if callback is not None:  # it must not see the steps of another model
            model.trace_again()
        found = steps()
        if model.is_outdated_at(found.x):
            model.trace_again()
            found = steps()
        if found.status is not None:
            return found.x, np.int32(found.status), found.triangle
        model.trace_again()

    def counting_on(now: Progress) -> Any:
        counts = now.num_steps + found.num_steps, now.num_evals + found.num_evals
        return callback(now._replace(num_steps=counts[0], num_evals=counts[1]))

    start, left = found.x, max_evals - found.num_evals
    if not found.is_near:  # the solver judges a point by the way that led there, so it must see it
        start = model.start
        model.forget_steps()
    return *hosted.solved(misfits, start, cost, left, callback and counting_on), None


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
