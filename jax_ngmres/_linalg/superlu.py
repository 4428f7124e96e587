"""A sparse `Factor`: SciPy's SuperLU, on the host and in float64.

A program cannot hold SciPy's object. So it holds the entries, and the host remembers the latest
factors by those.
"""

import collections
import contextlib
import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu

from jax_ngmres._linalg.ordering import Ordering, ordering_of, widest_front
from jax_ngmres._runtime import host
from jax_ngmres._runtime.drivers import PYTHON, driver

_MOST_ENTRIES = 2**27  # of a triangular factor; SuperLU then takes about 4 GB
_SPARE_ENTRIES, _MOST_FACTORS = 2**23, 64  # kept beside the newest, for the lanes of a `vmap`
_NUDGES = 0, 1e-13, 1e-8, 1e-3  # of the largest entry, tried in turn while the matrix is singular
_LEAST_PIVOT = 1e-6  # of its column. Leaving the diagonal costs fill, and Krylov steps mend errors


@dataclasses.dataclass(frozen=True, eq=False)
class SuperLU:
    """Its entries are in the order of the pattern's `data`."""

    pattern: csr_array
    is_square: bool
    pivots_on_diagonal: bool
    ordering: Ordering

    @classmethod
    def analyse(
        cls, pattern: csr_array, is_square: bool, widest: float = math.inf
    ) -> "SuperLU | None":
        """A mesh with a front beyond the `widest` is not even ordered, since that is slow too."""
        if float(np.diff(pattern.indptr).max()) ** 2 > _MOST_ENTRIES:
            return None
        # With any pivots, the LU of B fits within the Cholesky factor of BᵀB (George and Ng, 1987).
        on_diagonal = not is_square or bool(pattern.diagonal().all())
        graph = csr_array(pattern + pattern.T if is_square and on_diagonal else pattern.T @ pattern)
        if graph.shape[0] > widest and widest_front(graph) > widest:
            return None
        ordering = ordering_of(graph)
        fits = ordering.entries <= _MOST_ENTRIES
        return cls(pattern, is_square, on_diagonal, ordering) if fits else None

    @property
    def flops(self) -> float:
        return self.ordering.flops

    def factor(self, entries: Array, shift: Array) -> tuple[Array, Array]:
        return entries, shift

    def solve(self, factored: tuple[Array, Array], b: Array) -> Array:
        def on_host(transposes: bool, _: Any, b: Array) -> Array:
            job = functools.partial(_on_its_thread, transposes=transposes)
            return host.call(host.lasting(self), job, np.zeros(b.shape, b.dtype), *factored, b)

        forward, backward = (functools.partial(on_host, each) for each in (False, True))
        if driver() is PYTHON:  # which takes no derivatives
            return forward(None, b)
        return lax.custom_linear_solve(lambda v: v, b, forward, backward)


class _Factor(NamedTuple):
    analysis: SuperLU
    entries: np.ndarray
    shift: np.ndarray
    lu: Any


_factors: collections.deque[_Factor] = collections.deque()
# SciPy frees a factor only on the thread that made it, and XLA calls from several.
_thread = ThreadPoolExecutor(1, "jax_ngmres_superlu")


def _on_its_thread(*args: Any, **options: Any) -> np.ndarray:
    return _thread.submit(_solve, *args, **options).result()


def _solve(
    analysis: SuperLU, entries: np.ndarray, shift: np.ndarray, b: np.ndarray, transposes: bool
) -> np.ndarray:
    if not b.any() or not np.isfinite(entries.sum() + shift.sum()):
        return 0 * b
    order, x = analysis.ordering.order, np.empty_like(b)
    lu = _remembered(analysis, entries, shift)
    x[order] = lu.solve(b[order].astype(float), "T" if transposes else "N")
    return x


def _remembered(analysis: SuperLU, entries: np.ndarray, shift: np.ndarray) -> Any:
    def is_alike(known: _Factor) -> bool:
        arrays = (known.shift, shift), (known.entries, entries)
        return known.analysis is analysis and all(np.array_equal(*pair) for pair in arrays)

    if known := next(filter(is_alike, reversed(_factors)), None):
        return known.lu
    while len(_factors) >= _MOST_FACTORS or sum(f.lu.nnz for f in _factors) > _SPARE_ENTRIES:
        _factors.popleft()
    _factors.append(_Factor(analysis, entries, shift, _factored(analysis, entries, shift)))
    return _factors[-1].lu


def _factored(analysis: SuperLU, entries: np.ndarray, shift: np.ndarray) -> Any:
    """In float64, whatever the entries were."""
    pattern, order = analysis.pattern, analysis.ordering.order
    columns = np.argsort(order).astype(np.int32)[pattern.indices]
    matrix = sparse.csr_matrix((entries.astype(float), columns, pattern.indptr), pattern.shape)
    matrix = matrix[order] if analysis.is_square else matrix.T @ matrix
    least = (_LEAST_PIVOT if analysis.pivots_on_diagonal else 1) * analysis.is_square
    options = {"SymmetricMode": analysis.pivots_on_diagonal, "Equil": False}

    matrix = matrix + sparse.diags(shift[order].astype(float))
    # Irregular, so that the nudges of two rows do not cancel.
    sizes = abs(matrix.data).max(initial=1) * np.random.default_rng(0).uniform(1, 2, len(order))
    for nudge in _NUDGES:
        nudged = (matrix + sparse.diags(nudge * sizes) if nudge else matrix).tocsc()
        # SuperLU reads out of bounds where a column is left with no entry to pivot on.
        if nudged.diagonal().all() or csgraph.structural_rank(nudged) == len(order):
            with contextlib.suppress(RuntimeError):  # "exactly singular"
                return splu(nudged, "NATURAL", diag_pivot_thresh=least, options=options)
    return splu(sparse.diags(sizes).tocsc(), "NATURAL")
