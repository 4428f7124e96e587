"""One fit, from one start, of a tensor of unit norm."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._accelerate.fixed_point import Iteration, find_fixed_point
from jax_ngmres._accelerate.traced_step import trace_step
from jax_ngmres._minimize.entry import pose, solve
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.loops import cond
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.result import Result
from jax_ngmres._trees import vector as vec
from jax_ngmres.cp._als import sweep
from jax_ngmres.cp._contractions import Factors, gram_product
from jax_ngmres.cp._inputs import Tensor
from jax_ngmres.cp._starts import irregular_start
from jax_ngmres.cp._watch import FREE, GUARDED, RESEEDED, Watch
from jax_ngmres.methods._classic import Classic
from jax_ngmres.methods._method import Method

_WINDOW = 10
_GUARD = 2  # times the strength of a Gaussian prior on the weights


def fit(
    start: Factors,
    tensor: Tensor,
    method: str | Method,
    nonnegative: bool,
    ridge: Array | None,
    tol: Any,
    options: Options,
) -> Result:
    if method == "ngmres":
        method = Classic(_swept)
    if isinstance(method, Method):
        return solve(
            pose(_loss, start, (tensor, ridge), None, method, packed=True), tol, options, None
        )
    eps, total = float(jnp.finfo(tensor.values.dtype).eps), jnp.sum(jnp.abs(tensor.values) ** 2)
    observed = tensor.num_observed
    share = None if observed is None else observed / float(math.prod(tensor.shape))

    @standard_promotion()
    def advance(params: tuple[Factors, Any]) -> tuple[tuple[Factors, Any], Array]:
        factors, stage = params
        guard = None
        if observed is not None:
            reseeds = stage % 3 == RESEEDED
            factors = vec.select(reseeds, irregular_start(factors, stage), factors)
            stage += reseeds
            # As a Gaussian prior would be: stronger with fewer entries for each unknown.
            strength = sum(factor.size for factor in factors) / float(math.prod(tensor.shape))
            guard = _GUARD * (stage % 3 == GUARDED) * strength
        factors, explained, gain = sweep(factors, tensor, nonnegative, ridge, guard)
        # The sweep gives the misfit for free, but only to about eps. Measure it when that matters.
        squared = total - explained
        if tensor.has_exact_misfit:
            blind = (jnp.minimum(gain, squared) < 100 * eps) & (squared < 0.1)
            value = cond(blind, lambda: tensor.misfit(factors), lambda: squared / 2)
        else:  # below its rounding all fits are alike, and the residual must tell them apart
            value = jnp.where(squared < 8 * eps, (8 * eps) ** 2, squared) / 2
        if guard is not None:  # this is what a guarded sweep lowers
            value *= jnp.exp(guard * jnp.trace(gram_product(factors)).real)
        return (factors, stage), _penalised(value, factors, ridge)

    params = start, None if observed is None else jnp.int32(FREE)
    params = varying.along(varying.axes_of(tensor), params)
    iteration = Iteration(
        trace_step(advance, params, True),
        value=None,
        window=_WINDOW if method == "accelerated" else 0,
        is_ours=True,
        warm_up=10,  # the first sweeps choose the basin; extrapolating them gains nothing
        noise_level=eps ** (1 / 3),  # ill-conditioned solves jitter where the fit cannot feel it
        least_value=(4 * eps) ** 2 / 2,
    )
    watched = functools.partial(Watch, share=lax.stop_gradient(share))
    result = find_fixed_point(iteration, params, tol, options, watched=watched)
    return dataclasses.replace(result, params=result.params[0])


def _penalised(value: Array, factors: Factors, ridge: Array | None) -> Array:
    if ridge is None:
        return value
    return value + ridge / 2 * sum(jnp.sum((f * f.conj()).real) for f in factors)


# These are ours, though they are traced as a user's functions are.
@standard_promotion()
def _loss(factors: Factors, tensor: Tensor, ridge: Array | None) -> Array:
    return _penalised(tensor.misfit(factors), factors, ridge)


@standard_promotion()
def _swept(factors: Factors, tensor: Tensor, ridge: Array | None) -> Factors:
    return sweep(factors, tensor, False, ridge).factors
