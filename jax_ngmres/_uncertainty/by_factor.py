"""The errors of a sparse fit, from a factor on the host. Under a trace that is a callback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array

from jax_ngmres._jacobian.choice import with_true_pattern
from jax_ngmres._problem.rows import Rows, broadcast_like, flattened
from jax_ngmres._runtime import host, programs
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.drivers import call_in_python, stage
from jax_ngmres._runtime.transforms import is_deferred
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.leaves import is_traced
from jax_ngmres._uncertainty import blocks
from jax_ngmres._uncertainty.noise import Noise
from jax_ngmres._uncertainty.problem import Large, Summary
from jax_ngmres._uncertainty.sparse_inverse import SparseInverse
from jax_ngmres._uncertainty.spread import Estimate

_SMALL_BLOCK = 12  # entries; the factor makes room for larger ones only when they are asked for
_CHUNK = 2**22  # numbers, in the gradients that are solved for together


class _System(NamedTuple):
    """J, with columns of length 1."""

    rows: Array
    columns: Array
    values: Array  # NaN if the pattern does not hold
    weights: Array
    sizes: Array | None  # for a sandwich
    units: Array  # of the unknowns: 0 for one that a bound holds
    is_held: Array


class _Linearised(NamedTuple):
    system: _System
    residuals: Rows
    count: Array
    is_fixed: Array
    holds: Array


class ByFactor:
    def __init__(self, problem: Large) -> None:
        source: Any = problem.function
        self._problem, self._dtype = problem, problem.layout.dtype
        self._tables = blocks.tables_of(problem.layout)
        self._host = _Host(self._tables, max(problem.layout.eps, source.residuals.eps))
        self._at = call_in_python(programs.call, _linearised, problem)

    @property
    def has_wrong_pattern(self) -> bool:
        return not is_traced(self._at.holds) and not jax.device_get(self._at.holds)

    def summary(self) -> Summary:
        dof = self._at.count - self._call(_Host.rank, np.zeros((), self._at.count.dtype))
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

    def _scale(self) -> Array:
        at = self._at
        return programs.call(
            Noise.scale, self._problem.noise, at.residuals, at.count, self.summary().dof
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
            return host.call(host.lasting(self._host), run, like, *lax.stop_gradient(args))
        return jax.device_put(run(self._host, *jax.device_get(args)))


def _linearised(problem: Large) -> _Linearised:
    source: Any = problem.function
    estimate = _estimate(problem)
    (rows, count), box = source.residuals.at(estimate.x), problem.bounds and estimate.box
    jacobian = with_true_pattern(source.jacobian(estimate.inside, rows, box), box)
    return _scaled(jacobian, estimate, rows, count, problem.noise)


@stage
def _estimate(problem: Large) -> Estimate:
    return problem.estimate


@stage
def _scaled(
    jacobian: Any, estimate: Estimate, rows: Rows, count: Array, noise: Noise
) -> _Linearised:
    colouring, per_norm = jacobian.source.colouring, vec.inverse_or_zero(jacobian.column_norms()[0])
    (is_held,) = estimate.holds(
        (-jacobian.transposed_times(noise.pulls(rows))[0] * per_norm * per_norm,)
    )
    holds = jnp.bool_(True) if jacobian.holds is None else jacobian.holds
    system = _System(
        rows=colouring.rows,
        columns=colouring.columns,
        values=jnp.where(holds, jacobian.entries(jnp.where(is_held, 0, per_norm)), jnp.nan),
        weights=flattened(broadcast_like(noise.weights(rows), rows)),
        sizes=flattened(broadcast_like(noise.sizes(rows), rows)) if noise.sandwich else None,
        units=jnp.where(is_held, 0, jnp.where(per_norm > 0, per_norm, 1)),
        is_held=is_held,
    )
    return _Linearised(system, rows, count, estimate.is_fixed[0], holds)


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
        tables = [
            t
            for t in self._tables
            if t.shape[1] > 1 and (has_all_blocks or t.shape[1] <= _SMALL_BLOCK)
        ]
        key = [len(tables), *jax.tree.leaves(system)]
        if (latest := self._latest) is None or not all(map(np.array_equal, key, latest[0])):
            shape = len(system.weights), len(system.units)
            matrix = csr_array((system.values.astype(float), (system.rows, system.columns)), shape)
            sizes = None if system.sizes is None else system.sizes.astype(float)
            given = matrix, system.weights.astype(float), sizes, system.is_held, tables, self._eps
            latest = self._latest = key, SparseInverse(*given)
        return latest[1]


def _in_units(system: _System, gradients: np.ndarray) -> np.ndarray:
    return _times(gradients.astype(float), system.units).T


def _times(a: Any, b: np.ndarray) -> np.ndarray:
    """What is exact stays so, even beside an infinite factor."""
    return np.where(b == 0, 0, a * b)
