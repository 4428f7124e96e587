"""Makes a fit: on the host in float64, or in JAX under a transformation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._arguments.functions import call
from jax_ngmres._curve_fit.data import Data
from jax_ngmres._curve_fit.hosted import Hosted
from jax_ngmres._curve_fit.parameters import Parameters, with_free
from jax_ngmres._gauss_newton import least_squares
from jax_ngmres._solve.status import Status
from jax_ngmres._uncertainty import uncertainty
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.spread import Spread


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
    whitened: Any  # residuals: model less data. In JAX a missing point has 0
    count: Any  # of points
    curve: Any
    spread: Spread  # as in SciPy, it ignores bounds


def on_the_host(hosted: Hosted, noise: Noise, max_evals: int, callback: Any) -> Found:
    x, result = hosted.solve(noise.cost, max_evals, callback)
    found = hosted.spread(x, noise)
    status = np.int32(result.status)
    return Found(x, status, hosted.residuals(x), hosted.count, hosted.model.curve(x), found)


def in_jax(
    settings: Settings, parameters: Parameters, data: Data, noise: Noise, omits: bool, callback: Any
) -> Found:
    free, shape = (
        np.array(settings.free),
        data.matched(_first_curve(settings, parameters, data).shape),
    )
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
    count = jnp.sum(is_present)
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
    whitened = data.whitened(misfits[:, None])[:, 0]
    return whitened, (whitened, curve.ravel())
