"""Sparse LDLᵀ in float64, by the `feral` library, for the normal equations and symmetric systems.

Its solvers keep their analysis of a pattern, and must stay on one thread. They do not fail on a
singular matrix: a zero pivot is skipped.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import feral
import numpy as np
from scipy import sparse
from scipy.sparse import csc_array, csr_array

from jax_ngmres._linalg.on_host import HostFactor, Solve

MOST_ENTRIES = 2**27  # of a triangular factor, which then takes 2 to 4 GB to make
_ORDERING = "amf"  # approximate minimum fill: on meshes and pose graphs the quickest to factor


class Symmetric(NamedTuple):
    """A symmetric pattern, and its order of elimination."""

    lower: csc_array  # with all of the diagonal
    order: np.ndarray
    parents: np.ndarray  # in the elimination tree, by place in that order
    counts: np.ndarray  # of the entries in each of the factor's columns

    @classmethod
    def of(cls, graph: Any) -> "Symmetric":
        lower = csc_array(sparse.tril(graph) + sparse.eye_array(graph.shape[0]), dtype=bool)
        lower.sort_indices()
        found = feral.analyze(_as_feral(lower), ordering=_ORDERING)
        return cls(lower, found.perm, found.etree_parent, found.col_counts)

    @property
    def entries(self) -> int:
        return int(self.counts.sum())

    @property
    def flops(self) -> float:
        return float(np.sum(self.counts**2.0))

    def factoriser(self) -> Callable[[np.ndarray], Solve]:
        """From the values of `lower`. Each factor takes the place of the last."""
        matrix = _as_feral(self.lower)
        solver = _new_solver()

        def factored(values: np.ndarray) -> Solve:
            solver.factor(matrix.set_values(values))
            return lambda b, transposes: solver.solve(b)

        return factored


def is_too_long(rows: csr_array) -> bool:
    """Whether one row alone gives BᵀB too many entries."""
    return float(np.diff(rows.indptr).max(initial=0)) ** 2 > MOST_ENTRIES


def _new_solver() -> Any:
    """Our matrices come scaled."""
    return feral.Solver(ordering=_ORDERING, scaling="none", fma=True)


def _as_feral(lower: csc_array) -> Any:
    indices = (part.astype(np.int64) for part in (lower.indptr, lower.indices))
    return feral.CscMatrix(lower.shape[0], *indices, np.ones(lower.nnz))


@dataclasses.dataclass(frozen=True, eq=False)
class NormalLDL(HostFactor):
    """Of AᵀA + CᵀC + diag(shift), where C is the long rows of B, and A the others.

    CᵀC would be dense. So C is a border: this factors [[AᵀA + diag(shift), Cᵀ], [C, −I]].
    """

    pattern: csr_array
    is_long: np.ndarray
    symmetric: Symmetric

    @classmethod
    def analyse(cls, pattern: csr_array, is_long: np.ndarray) -> "NormalLDL | None":
        short, long = pattern[~is_long], pattern[is_long]
        if is_too_long(short):
            return None
        symmetric = Symmetric.of(sparse.block_array([[short.T @ short, long.T], [long, None]]))
        return cls(pattern, is_long, symmetric) if symmetric.entries <= MOST_ENTRIES else None

    @property
    def entries(self) -> int:
        return self.symmetric.entries

    @property
    def flops(self) -> float:
        return self.symmetric.flops

    def factoriser(self) -> Callable[..., Solve]:
        lower, size = self.symmetric.lower, self.pattern.shape[1]
        factor, border = self.symmetric.factoriser(), np.zeros(lower.shape[0] - size)
        numbered = with_values(self.pattern, np.arange(self.pattern.nnz))
        short, long = numbered[~self.is_long], numbered[self.is_long].tocoo()
        transposed, known = short.T.tocsr(), _Places(lower)
        places = known.of(long.row + size, long.col)

        def factored(entries: np.ndarray, shift: np.ndarray, _: Any = None) -> Solve:
            entries = entries.astype(float, copy=False)
            left, right = (with_values(part, entries[part.data]) for part in (transposed, short))
            values = known.values(left @ right)
            values[places] = entries[long.data]
            values[lower.indptr[:-1]] += np.append(shift, border - 1)
            solve = factor(values)
            return lambda b, transposes: solve(np.append(b, border), transposes)[:size]

        return factored


class _Places:
    """Where entries lie among those of a lower triangle."""

    def __init__(self, lower: csc_array) -> None:
        self._size, entries = lower.shape[0], lower.tocoo()
        self._keys = entries.col.astype(np.int64) * self._size + entries.row
        self._last: tuple[np.ndarray, ...] = ()

    def of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, columns.astype(np.int64) * self._size + rows)

    def values(self, matrix: csr_array) -> np.ndarray:
        """Of a symmetric matrix. SciPy's product leaves out its zeros, so its form may change."""
        form = matrix.indptr, matrix.indices
        if not self._last or not all(map(np.array_equal, form, self._last)):
            entries = matrix.tocoo()
            kept = np.flatnonzero(entries.col >= entries.row)
            self._last = *form, kept, self.of(entries.col[kept], entries.row[kept])
        values = np.zeros(len(self._keys))
        values[self._last[3]] = matrix.data[self._last[2]]
        return values


def with_values(pattern: Any, values: np.ndarray) -> Any:
    return type(pattern)((values, pattern.indices, pattern.indptr), pattern.shape)


def positive_root(matrix: csr_array) -> csr_array:
    """B, where BᵀB is the symmetric `matrix` without the pivots that are not positive."""
    lower = csc_array(sparse.tril(matrix))
    lower.sort_indices()
    solver = _new_solver()
    solver.factor(_as_feral(lower).set_values(lower.data))
    factors = solver.factors()
    (starts, columns, values), (pivots, beside) = factors.l_csc(), factors.d_blocks()
    is_paired = np.convolve(beside != 0, [1, 1])[: len(pivots)] > 0  # in an indefinite 2 × 2 block
    sizes = np.sqrt(np.where(is_paired, 0, np.maximum(pivots, 0)))
    values = values * np.repeat(sizes, np.diff(starts))
    return csr_array((values, factors.perm[columns], starts), matrix.shape)
