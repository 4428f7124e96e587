"""The sparse `Factor` of a square system: SciPy's SuperLU, unless the matrix is symmetric."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu

from jax_ngmres._linalg.ldl import MOST_ENTRIES, NormalLDL, Symmetric, with_values
from jax_ngmres._linalg.on_host import HostFactor, Solve

_MOST_GIVEN = 2**31 // 30  # SuperLU counts room for thirty times the entries, in 32 bits
_LEAST_PIVOT = 1e-6  # of its column. Leaving the diagonal costs fill, and Krylov steps mend errors
_LONG_ROW = 2.0**-40  # its weight. As an early pivot it would fill every later row
_NUDGE = 1e-13  # of the largest entry, to give a singular matrix a factor
_SOUND = 1e-3  # the share of a right-hand side that a solve may miss, and the inverse of its growth
_ASYMMETRY = 1e-6  # of an entry: float32's rounding


@dataclasses.dataclass(frozen=True, eq=False)
class SuperLU(HostFactor):
    pattern: csr_array
    is_long: np.ndarray
    rows: np.ndarray  # the equation that stands at each place of the diagonal
    pivots_on_diagonal: bool
    symmetric: Symmetric

    @classmethod
    def analyse(cls, pattern: csr_array, is_long: np.ndarray) -> "SuperLU | None":
        size, rows = pattern.shape[0], _aligned(pattern, is_long)
        aligned, short = pattern[rows], pattern[~is_long]
        if pattern.nnz + size > _MOST_GIVEN:
            return None
        on_diagonal = bool(np.all(aligned.diagonal() | is_long[rows]))
        # With any pivots, the LU of B fits within the Cholesky factor of BᵀB (George and Ng, 1987).
        symmetric = Symmetric.of(aligned + aligned.T if on_diagonal else short.T @ short)
        fits = symmetric.entries <= MOST_ENTRIES
        return cls(pattern, is_long, rows, on_diagonal, symmetric) if fits else None

    @property
    def entries(self) -> int:
        return self.symmetric.entries

    @property
    def flops(self) -> float:
        return 2 * self.symmetric.flops

    def factoriser(self) -> Callable[..., Solve]:
        size, rng = len(self.rows), np.random.default_rng(0)
        probe, nudges = rng.normal(size=size), _NUDGE * rng.uniform(1, 2, size)
        ldl = functools.cache(self.symmetric.factoriser)
        normal = functools.cache(lambda: _pseudo_inverse(self.pattern, self.is_long))

        def candidates(matrix: csr_array, balance: Any) -> Iterator[Solve]:
            if balance is not None and (values := self._lower_half(matrix, balance)) is not None:
                yield functools.partial(_balanced, ldl()(values), balance / balance.max())
            # Irregular, so that the nudges of two rows do not cancel.
            nudge = sparse.diags_array(nudges * abs(matrix.data).max(initial=0))
            yield from self._lu(matrix)
            yield from self._lu(matrix + nudge) if self.pivots_on_diagonal else ()

        def factored(entries: np.ndarray, shift: np.ndarray, balance: Any = None) -> Solve:
            """The first candidate that is sound on a consistent system, or else least squares."""
            matrix = plain = with_values(self.pattern, entries[: self.pattern.nnz].astype(float))
            matrix = matrix + sparse.diags_array(shift) if shift.any() else matrix
            b, norm = (matrix @ probe).astype(entries.dtype).astype(float), _largest
            for solve in candidates(matrix, balance):
                x = solve(b, False)
                if norm(matrix @ x - b) <= _SOUND * norm(b) and _SOUND * norm(x) <= norm(probe):
                    return solve
            return normal()(plain)

        return factored

    def _lower_half(self, matrix: csr_array, balance: np.ndarray) -> np.ndarray | None:
        """With its rows multiplied by `balance`, if that makes it symmetric."""
        if (mirror := self._mirror) is None or matrix.nnz != self.pattern.nnz:
            return None
        values = matrix.data * np.repeat(balance / balance.max(), np.diff(matrix.indptr))
        is_alike = np.all(abs(values - values[mirror[0]]) <= _ASYMMETRY * abs(values))
        return values[mirror[1]] if is_alike else None

    @functools.cached_property
    def _mirror(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The place of each entry's mirror image, and of each entry of the lower half."""
        numbered = with_values(self.pattern, np.arange(self.pattern.nnz))
        transposed, entries = numbered.T.tocsr(), numbered.tocoo()
        is_plain = not self.is_long.any() and self.pivots_on_diagonal
        if is_plain and np.array_equal(transposed.indices, numbered.indices):
            return transposed.data, entries.data[entries.col >= entries.row]
        return None

    def _lu(self, matrix: csr_array) -> Iterator[Solve]:
        """None, if it is singular."""
        columns = self.symmetric.order
        rows = self.rows[columns]
        weights = np.where(self.is_long[rows], _LONG_ROW, 1)
        ordered = sparse.csc_matrix((sparse.diags_array(weights) @ matrix[rows])[:, columns])
        ordered.indices, ordered.indptr = map(np.int32, (ordered.indices, ordered.indptr))
        # SuperLU reads out of bounds where a column is left with no entry to pivot on.
        if not ordered.diagonal().all() and csgraph.structural_rank(ordered) < len(rows):
            return
        least = _LEAST_PIVOT if self.pivots_on_diagonal else 1
        options = {"SymmetricMode": self.pivots_on_diagonal, "Equil": False}
        try:
            lu = splu(ordered, "NATURAL", diag_pivot_thresh=least, options=options)
        except RuntimeError:  # "exactly singular"
            return

        def solve(b: np.ndarray, transposes: bool) -> np.ndarray:
            x = np.empty_like(b)
            if transposes:
                x[rows] = weights * lu.solve(b[columns], "T")
            else:
                x[columns] = lu.solve(weights * b[rows])
            return x

        yield solve


def _aligned(pattern: csr_array, is_long: np.ndarray) -> np.ndarray:
    """The long rows face the longest columns, wherever the user has put either."""
    rows = np.arange(len(is_long))
    if is_long.any() and not np.all(pattern.diagonal() | is_long):
        lengths = np.bincount(pattern[~is_long].indices, minlength=len(rows))
        faces = np.isin(rows, np.argsort(-lengths, kind="stable")[: is_long.sum()])
        rows[faces], rows[~faces] = np.flatnonzero(is_long), np.flatnonzero(~is_long)
    return rows


def _largest(v: np.ndarray) -> float:
    return float(abs(v).max())


def _balanced(solve: Solve, balance: np.ndarray, b: np.ndarray, transposes: bool) -> np.ndarray:
    return balance * solve(b, True) if transposes else solve(balance * b, False)


def _pseudo_inverse(pattern: csr_array, is_long: np.ndarray) -> Callable[[csr_array], Solve]:
    """(BᵀB + a nudge)⁻¹Bᵀ; or Bᵀ alone, if that factor would not fit."""
    normal = NormalLDL.analyse(pattern, is_long)
    factor = normal.factoriser() if normal else lambda *_: lambda b, _: b

    def factored(matrix: csr_array) -> Solve:
        shift = np.full(matrix.shape[1], _NUDGE * abs(matrix.data).max(initial=1) ** 2)
        solve = factor(matrix.data, shift)
        return lambda b, back: matrix @ solve(b, back) if back else solve(matrix.T @ b, back)

    return factored
