"""What a Newton step costs, in calls of the user's step. Like all such prices it is an estimate."""

import math
from typing import Any

from jax_ngmres._jacobian.dense import DenseSource
from jax_ngmres._linalg.on_host import HostFactor
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.cost import duration

# In nanoseconds, as `cost.duration` has them.
_TURN, _TURN_ON_HOST = 5e4, 3e6  # the solver's own work, whatever the size
_BY_UNKNOWN = 40  # for the vector algebra of one Krylov iteration, or of a few trials
_DENSE_FLOP, _SPARSE_FLOP, _FACTOR_ENTRY = 0.03, 0.3, 30
_UNSEEN_CALL, _UNSEEN_UNKNOWN = 1e5, 5e3  # code on the host: as much as a factor on a small mesh
_LEAST_CALL = 10

_PRODUCT = 2  # evaluations of F, for a product with J
_SURROUNDING = 25  # products that scale J, bend the step and check it
_KRYLOV, _PRECONDITIONED = 300, 10  # iterations for one step


def price_of_newton(source: Any, step: Closed) -> float:
    size = source.layout.size
    newton, own = _newton(source), max(duration(step.program.jaxpr), _LEAST_CALL)
    return newton / (min(newton, _unseen(size)) if math.isinf(own) else own)


def price_of_measuring(source: Any, step: Closed) -> float:
    """That is, of evaluating F."""
    size = source.layout.size
    return _duration(source.residuals.values, size) / _duration(step, size)


def _newton(source: Any) -> float:
    size = source.layout.size
    product = _PRODUCT * _duration(source.residuals.values, size)
    if isinstance(source, DenseSource):
        return _TURN + size * product + _DENSE_FLOP * size**3
    iteration, factor = product + _BY_UNKNOWN * size, source.factor
    always = _TURN + _SURROUNDING * product + _BY_UNKNOWN * size
    if source.preconditioner is not None:
        return always + _PRECONDITIONED * (iteration + _duration(source.preconditioner, size))
    by_krylov = min(size, _KRYLOV) * iteration
    if factor is None:
        return always + by_krylov
    if not isinstance(factor, HostFactor):
        return always + min(by_krylov, size * product + _DENSE_FLOP * factor.flops)
    return always + _TURN_ON_HOST + _SPARSE_FLOP * factor.flops + _FACTOR_ENTRY * factor.entries


def _duration(function: Closed, size: int) -> float:
    own = duration(function.program.jaxpr)
    return _unseen(size) if math.isinf(own) else max(own, _LEAST_CALL)


def _unseen(size: int) -> float:
    return _UNSEEN_CALL + _UNSEEN_UNKNOWN * size
