"""Estimates what a traced function costs. A clock would make a solve differ from run to run."""

import math
from typing import Any

from jax.extend import core

# For work that a jaxpr does not show: about 0.1 ms on a CPU, as much as a call to Python takes.
UNSEEN_WORK = 2**19
_LEAST_WORK = 64  # for an equation, however small its operands
_CALLBACKS = "pure_callback", "io_callback", "pause"

# Nanoseconds for each entry of an equation's largest array, on two cores of a recent CPU.
_STREAMED = 0.07  # arithmetic, rearrangement and the operands of a product
_BY_ENTRY = {
    0.15: "div sqrt rsqrt",
    0.3: "reduce reduce_sum reduce_max reduce_min reduce_prod reduce_window_sum reduce_window_max",
    0.5: "exp exp2 expm1 tanh logistic",
    1: "log log1p pow sin cos tan atan2 erf erfc erf_inv argmax argmin cumsum cumprod cumlogsumexp",
    5: "fft lgamma digamma bessel_i0e bessel_i1e threefry2x32 random_bits tridiagonal_solve",
    30: "sort top_k igamma igammac regularized_incomplete_beta",
}
_RATES = {name: rate for rate, names in _BY_ENTRY.items() for name in names.split()}
_MOVED = 0.5  # for each entry that is gathered or scattered
_MULTIPLY_ADD = 0.025  # in a product of matrices
# For each entry times the order of the matrix, beside a microsecond for the call to LAPACK.
_FACTORS = {"cholesky": 0.05, "triangular_solve": 0.05, "lu": 0.1, "qr": 0.3, "geqrf": 0.3}
_FACTORS |= {"eigh": 2, "svd": 4, "eig": 10, "schur": 10}
_UNKNOWN_PASSES = 100  # of a `while_loop`, such as an inner solve
_OPAQUE = *_CALLBACKS, "debug_callback", "debug_print", "ffi_call", "pallas_call"


def work(jaxpr: core.Jaxpr | None, of_callback: int = UNSEEN_WORK) -> int:
    """The count of the numbers that it reads and writes.

    A loop of unknown length counts as one pass, and `UNSEEN_WORK` for the others.
    """
    if jaxpr is None:  # under `jax.disable_jit`
        return UNSEEN_WORK

    def of(eqn: Any) -> int:
        name, params = eqn.primitive.name, eqn.params
        if inner := sum(work(part, of_callback) for part in core.jaxprs_in_params(params)):
            return inner * params.get("length", 1) + UNSEEN_WORK * (name == "while")
        return max(sum(_sizes(eqn)), _LEAST_WORK) + of_callback * (name in _CALLBACKS)

    return sum(map(of, jaxpr.eqns))


def duration(jaxpr: core.Jaxpr | None, lanes: int = 1) -> float:
    """In nanoseconds, to within a factor of about three. Infinite if it calls code unseen.

    It is that of one of the `lanes` of a `vmap`, which are taken to share their matrices.
    """
    return math.inf if jaxpr is None else sum(_duration(eqn, lanes) for eqn in jaxpr.eqns)


def _duration(eqn: Any, lanes: int) -> float:
    name, params = eqn.primitive.name, eqn.params
    if name in _OPAQUE:
        return math.inf
    if name == "gather" or name.startswith("scatter"):
        return _MOVED * _sizes(eqn)[-1 if name == "gather" else 2]
    if name == "custom_linear_solve":
        return duration(next(core.jaxprs_in_params({"solve": params["jaxprs"].solve})), lanes)
    if name not in _RATES and (parts := list(core.jaxprs_in_params(params))):
        passes = _UNKNOWN_PASSES if name == "while" else params.get("length", 1)
        return passes * sum(duration(part, lanes) for part in parts) if passes else 0
    entries: float = max(_sizes(eqn), default=0)
    if name in _FACTORS:
        return 1000 + _FACTORS[name] * entries * min(eqn.invars[0].aval.shape[-2:])
    entries /= lanes if name == "dot_general" else 1
    return 1 + _RATES.get(name, _STREAMED) * entries + _MULTIPLY_ADD * _multiply_adds(eqn)


def _multiply_adds(eqn: Any) -> int:
    if eqn.primitive.name == "dot_general":
        (contracted, _), _ = eqn.params["dimension_numbers"]
        return _sizes(eqn)[-1] * math.prod(eqn.invars[0].aval.shape[axis] for axis in contracted)
    if eqn.primitive.name == "conv_general_dilated":
        channels = eqn.invars[1].aval.shape[eqn.params["dimension_numbers"].rhs_spec[0]]
        return _sizes(eqn)[-1] * _sizes(eqn)[1] // max(channels, 1)
    return 0


def _sizes(eqn: Any) -> list[int]:
    return [getattr(atom.aval, "size", 0) for atom in (*eqn.invars, *eqn.outvars)]
