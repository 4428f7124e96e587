"""Solves with a sparse matrix as a pure function of its entries, remembering the latest factors."""

import collections
import contextlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from jax_ngmres._sparse.structure import Structure

_SPARE_ENTRIES, _MOST_FACTORS = 2**23, 64  # kept beside the newest, for the lanes of a `vmap`
_NUDGES = 0, 1e-13, 1e-8, 1e-3  # of the largest entry, tried in turn while the matrix is singular
_LEAST_PIVOT = 1e-6  # of its column. Leaving the diagonal costs fill, and Krylov steps mend errors


class _Factor(NamedTuple):
    structure: Structure
    entries: np.ndarray
    shift: np.ndarray
    lu: Any


_factors: collections.deque[_Factor] = collections.deque()
# SciPy frees a factor only on the thread that made it, and XLA calls from several.
_thread = ThreadPoolExecutor(1, "jax_ngmres_superlu")


def solve(
    structure: Structure, entries: np.ndarray, shift: np.ndarray, b: np.ndarray, transposes: bool
) -> np.ndarray:
    """With J + diag(`shift`) if the structure is square, and otherwise JᵀJ + diag(`shift`)."""
    return _thread.submit(_solve, structure, entries, shift, b, transposes).result()


def _solve(
    structure: Structure, entries: np.ndarray, shift: np.ndarray, b: np.ndarray, transposes: bool
) -> np.ndarray:
    if not b.any() or not np.isfinite(entries.sum() + shift.sum()):
        return 0 * b
    assert structure.ordering is not None
    order, x = structure.ordering.order, np.empty_like(b)
    lu = _remembered(structure, entries, shift)
    x[order] = lu.solve(b[order].astype(float), "T" if transposes else "N")
    return x


def _remembered(structure: Structure, entries: np.ndarray, shift: np.ndarray) -> Any:
    def is_alike(known: _Factor) -> bool:
        arrays = (known.shift, shift), (known.entries, entries)
        return known.structure is structure and all(np.array_equal(*pair) for pair in arrays)

    if known := next(filter(is_alike, reversed(_factors)), None):
        return known.lu
    while len(_factors) >= _MOST_FACTORS or sum(f.lu.nnz for f in _factors) > _SPARE_ENTRIES:
        _factors.popleft()
    _factors.append(_Factor(structure, entries, shift, _factored(structure, entries, shift)))
    return _factors[-1].lu


def _factored(structure: Structure, entries: np.ndarray, shift: np.ndarray) -> Any:
    """In float64, whatever the entries were."""
    assert structure.ordering is not None
    pattern, order = structure.pattern, structure.ordering.order
    columns = np.argsort(order).astype(np.int32)[pattern.indices]
    matrix = sparse.csr_matrix((entries.astype(float), columns, pattern.indptr), pattern.shape)
    matrix = matrix[order] if structure.is_square else matrix.T @ matrix
    least = (_LEAST_PIVOT if structure.pivots_on_diagonal else 1) * structure.is_square
    options = {"SymmetricMode": structure.pivots_on_diagonal, "Equil": False}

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
