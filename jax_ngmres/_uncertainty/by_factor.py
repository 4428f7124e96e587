"""The errors of a sparse fit, from a factor on the host. Under a trace that is a callback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

from jax_ngmres._jacobian.choice import with_true_pattern
from jax_ngmres._linalg.blocks import LARGEST_BLOCK
from jax_ngmres._linalg.ldl import positive_root
from jax_ngmres._problem.rows import Rows, broadcast_like, flattened
from jax_ngmres._runtime import host, programs
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.drivers import call_in_python, stage
from jax_ngmres._runtime.transforms import is_deferred
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_free, is_traced
from jax_ngmres._uncertainty import blocks
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.problem import Large, Summary
from jax_ngmres._uncertainty.sparse_inverse import SparseInverse
from jax_ngmres._uncertainty.spread import RANK_ULPS, Estimate

_CHUNK = 2**22  # numbers, in the gradients that are solved for together


class _System(NamedTuple):
    """J, with columns of length 1; or a likelihood's Hessian, with a diagonal of 1."""

    rows: Any
    columns: Any
    values: Any  # NaN if the pattern does not hold
    weights: Any  # of J's rows
    sizes: Any  # of their noise, for a sandwich
    units: Any  # of the unknowns: 0 for one that a bound holds
    is_held: Any


class _Linearised(NamedTuple):
    system: _System
    residuals: Rows
    num_data: Any  # None for a likelihood
    is_fixed: Array
    holds: Array | None


class ByFactor:
    def __init__(self, problem: Large) -> None:
        source: Any = problem.source
        self._problem, self._dtype = problem, problem.layout.dtype
        self._tables = blocks.tables_of(problem.layout)
        self._host = _Host(self._tables, max(problem.layout.eps, source.residuals.eps))
        self._at = call_in_python(programs.call, _linearised, problem)

    @property
    def has_wrong_pattern(self) -> bool:
        holds = self._at.holds
        return holds is not None and not is_traced(holds) and not jax.device_get(holds)

    def summary(self) -> Summary:
        if (dof := self._at.num_data) is not None:
            dof -= self._call(_Host.rank, np.zeros((), dof.dtype))
        return Summary(self._at.system.is_held, self._at.is_fixed, dof)

    def entry_errors(self, count: int) -> Array:
        return self._call(
            _Host.entry_errors, self._zeros(self._problem.layout.size), self._scale()
        )[:count]

    def blocks(self) -> tuple[Array, list[Array]]:
        like = [self._zeros(*table.shape, table.shape[1]) for table in self._tables]
        return self._call(
            _Host.blocks, (self._zeros(self._problem.layout.size), like), self._scale()
        )

    def errors(self, gradient: Closed, count: int) -> Array:
        length, scale = min(count, max(_CHUNK // self._problem.layout.size, 1)), self._scale()

        def chunk(first: Any) -> Array:
            gradients = programs.call(_gradients, self._problem, gradient, first, length)
            return self._call(_Host.errors, self._zeros(length), scale, gradients)

        firsts = np.arange(0, count, length)
        if is_deferred():
            return lax.map(chunk, firsts).ravel()[:count]
        return jnp.concatenate(list(map(chunk, firsts)))[:count]

    def covariance(self, gradient: Closed, count: int) -> tuple[Array, Array]:
        gradients = programs.call(_gradients, self._problem, gradient, np.int32(0), count)
        like = self._zeros(count), self._zeros(count, count)
        return self._call(_Host.covariance, like, self._scale(), gradients)

    def _scale(self) -> Any:
        if (at := self._at).num_data is None:
            return np.ones((), self._dtype)
        return programs.call(
            Noise.scale, self._problem.noise, at.residuals, at.num_data, self.summary().dof
        )

    def _zeros(self, *shape: int) -> np.ndarray:
        return np.broadcast_to(np.zeros((), self._dtype), shape)

    def _call(self, job: Callable[..., Any], like: Any, *args: Any) -> Any:
        args = self._at.system, *args

        def run(target: _Host, system: _System, *args: Any) -> Any:
            if not np.isfinite(system.values.sum()):
                return jax.tree.map(lambda x: x + np.nan if x.dtype.kind == "f" else x, like)
            with np.errstate(all="ignore"):
                return jax.tree.map(
                    lambda x, y: np.asarray(x, y.dtype), job(target, system, *args), like
                )

        if is_deferred() or any(map(is_traced, jax.tree.leaves(args))):
            found = host.call(host.lasting(self._host), run, like, *lax.stop_gradient(args))
            return _without_derivative(found, args)
        return jax.device_put(run(self._host, *jax.device_get(args)))


def _linearised(problem: Large) -> _Linearised:
    source: Any = problem.source
    estimate = _estimate(problem)
    (rows, count), box = source.residuals.at(estimate.x), problem.bounds and estimate.box
    jacobian = with_true_pattern(source.jacobian(estimate.inside, rows, box), box)
    if problem.hessian is None:
        system = _of_residuals(jacobian, estimate, rows, problem.noise)
    else:
        system = _of_likelihood(jacobian, estimate, rows)
    return _Linearised(system, rows, count, _fixed(estimate), jacobian.holds)


@stage
def _estimate(problem: Large) -> Estimate:
    return problem.estimate


@stage
def _fixed(estimate: Estimate) -> Array:
    return estimate.is_fixed[0]


@stage
def _of_residuals(jacobian: Any, estimate: Estimate, rows: Rows, noise: Noise) -> _System:
    per_norm = vec.inverse_or_zero(jacobian.column_norms()[0])
    system = _scaled(jacobian, estimate, per_norm, jacobian.transposed_times(noise.pulls(rows))[0])
    return system._replace(
        weights=flattened(broadcast_like(noise.weights(rows), rows)),
        sizes=flattened(broadcast_like(noise.sizes(rows), rows)) if noise.sandwich else None,
    )


@stage
def _of_likelihood(hessian: Any, estimate: Estimate, grad: Rows) -> _System:
    per_norm = vec.inverse_or_zero(jnp.sqrt(abs(hessian.diagonal()[0])))
    system = _scaled(hessian, estimate, per_norm, grad[0])
    return system._replace(values=system.values * hessian.source.colouring.by_row(system.units))


def _scaled(jacobian: Any, estimate: Estimate, per_norm: Array, grad: Array) -> _System:
    (is_held,), colouring = (
        estimate.holds((-grad * per_norm * per_norm,)),
        jacobian.source.colouring,
    )
    units = jnp.where(is_held, 0, jnp.where(per_norm > 0, per_norm, 1))
    values = jnp.where(jacobian.holds is None or jacobian.holds, jacobian.entries(units), jnp.nan)
    return _System(colouring.rows, colouring.columns, values, None, None, units, is_held)


@jax.custom_jvp
def _without_derivative(found: Any, given: Any) -> Any:
    """It is NaN, since 0 would be a wrong answer."""
    return found


@_without_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    change = sum(jnp.nan * jnp.sum(t) for t in jax.tree.leaves(tangents[1]) if is_free(t))
    return primals[0], jax.tree.map(lambda t: t + change if is_free(t) else t, tangents[0])


def _gradients(problem: Large, gradient: Closed, first: Array, count: int) -> Array:
    x = problem.estimate.inside
    return lax.map(lambda index: gradient((x, index))[0], first + jnp.arange(count))


class _Host:
    """Keeps the latest factor. All of its arrays are NumPy's."""

    def __init__(self, tables: list[np.ndarray], eps: float) -> None:
        self._tables, self._eps = tables, eps
        self._latest: tuple[list[Any], SparseInverse] | None = None

    def rank(self, system: _System) -> int:
        return self._inverse(system).rank

    def entry_errors(self, system: _System, scale: Any) -> np.ndarray:
        return _times(scale, _times(self._inverse(system).blocks([])[0], system.units))

    def blocks(self, system: _System, scale: Any) -> tuple[np.ndarray, list[np.ndarray]]:
        errors, found = self._inverse(system, has_all_blocks=True).blocks(self._tables)
        units = [scale * system.units[table].astype(float) for table in self._tables]
        found = [u[:, None] * b * u[..., None] for u, b in zip(units, found, strict=True)]
        return _times(scale, _times(errors, system.units)), found

    def errors(self, system: _System, scale: Any, gradients: np.ndarray) -> np.ndarray:
        return _times(scale, self._inverse(system).errors(_in_units(system, gradients)))

    def covariance(self, system: _System, scale: Any, gradients: np.ndarray) -> Any:
        root = scale * self._inverse(system).root(_in_units(system, gradients))
        return self.errors(system, scale, gradients), root.T @ root

    def _inverse(self, system: _System, has_all_blocks: bool = False) -> SparseInverse:
        """Its factor makes room for large blocks only when they are asked for."""
        tables = [
            t
            for t in self._tables
            if t.shape[1] > 1 and (has_all_blocks or t.shape[1] <= LARGEST_BLOCK)
        ]
        key = [len(tables), *jax.tree.leaves(system)]
        if (latest := self._latest) is None or not all(map(np.array_equal, key, latest[0])):
            shape = (
                len(system.units if system.weights is None else system.weights),
                len(system.units),
            )
            matrix = csr_array((system.values.astype(float), (system.rows, system.columns)), shape)
            weights, sizes = jax.tree.map(np.float64, (system.weights, system.sizes))
            eps = self._eps
            if weights is None:  # a root has half the digits
                matrix, weights, eps = (
                    positive_root(matrix),
                    np.ones(shape[0]),
                    (eps / RANK_ULPS) ** 0.5,
                )
            latest = self._latest = (
                key,
                SparseInverse(matrix, weights, sizes, system.is_held, tables, eps),
            )
        return latest[1]


def _in_units(system: _System, gradients: np.ndarray) -> np.ndarray:
    return _times(gradients.astype(float), system.units).T


def _times(a: Any, b: np.ndarray) -> np.ndarray:
    """What is exact stays so, even beside an infinite factor."""
    return np.where(b == 0, 0, a * b)
