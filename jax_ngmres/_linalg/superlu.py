"""The sparse `Factor` of a square system: SciPy's SuperLU, unless the matrix is symmetric."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import splu

from jax_ngmres._linalg.factor import least_damping
from jax_ngmres._linalg.ldl import MOST_ENTRIES, NormalLDL, Symmetric, is_too_long, with_values
from jax_ngmres._linalg.on_host import HostFactor, Solve

_MOST_GIVEN = 2**31 // 30  # SuperLU counts room for thirty times the entries, in 32 bits
_LEAST_PIVOT = 1e-6  # of its column. Leaving the diagonal costs fill, and Krylov steps mend errors
_LONG_ROW = 2.0**-40  # its weight. As an early pivot it would fill every later row
_PROBES = 5
_LEAST_ROUNDING = 1e-14  # that of the factor itself
_PLAINLY_REGULAR = 0.01  # eps over the least singular value, as one probe shows it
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
        if pattern.nnz + len(is_long) > _MOST_GIVEN:
            return None
        rows = _aligned(pattern, is_long)
        aligned, short = pattern[rows], pattern[~is_long]
        on_diagonal = bool(np.all(aligned.diagonal() | is_long[rows]))
        if not on_diagonal and is_too_long(short):
            return None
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
        probes = np.random.default_rng(0).normal(size=(_PROBES, len(self.rows)))
        ldl = functools.cache(self.symmetric.factoriser)
        normal = functools.cache(lambda: _pseudo_inverse(self.pattern, self.is_long))

        def factored(entries: np.ndarray, shift: np.ndarray, balance: Any = None) -> Solve:
            """A singular matrix gets least squares, since Newton's equations may then conflict."""
            matrix = plain = with_values(self.pattern, entries[: self.pattern.nnz].astype(float))
            matrix = matrix + sparse.diags_array(shift) if shift.any() else matrix
            eps = float(np.finfo(entries.dtype).eps)
            solve: Solve | None = None
            if balance is not None and (values := self._lower_half(matrix, balance)) is not None:
                solve = functools.partial(_balanced, ldl()(values), balance / balance.max())
            solve = solve or self._lu(matrix)
            if solve is None or _is_singular(matrix, solve, probes, eps):
                return normal()(plain, least_damping(eps))
            return solve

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

    def _lu(self, matrix: csr_array) -> Solve | None:
        """None, if it is singular."""
        columns = self.symmetric.order
        rows = self.rows[columns]
        weights = np.where(self.is_long[rows], _LONG_ROW, 1)
        ordered = sparse.csc_matrix((sparse.diags_array(weights) @ matrix[rows])[:, columns])
        ordered.indices, ordered.indptr = map(np.int32, (ordered.indices, ordered.indptr))
        # SuperLU reads out of bounds where a column is left with no entry to pivot on.
        if not ordered.diagonal().all() and csgraph.structural_rank(ordered) < len(rows):
            return None
        least = _LEAST_PIVOT if self.pivots_on_diagonal else 1
        options = {"SymmetricMode": self.pivots_on_diagonal, "Equil": False}
        try:
            lu = splu(ordered, "NATURAL", diag_pivot_thresh=least, options=options)
        except RuntimeError:  # "exactly singular"
            return None

        def solve(b: np.ndarray, transposes: bool) -> np.ndarray:
            x = np.empty_like(b)
            if transposes:
                x[rows] = weights * lu.solve(b[columns], "T")
            else:
                x[columns] = lu.solve(weights * b[rows])
            return x

        return solve


def _aligned(pattern: csr_array, is_long: np.ndarray) -> np.ndarray:
    """The long rows face the longest columns, wherever the user has put either."""
    rows = np.arange(len(is_long))
    if is_long.any() and not np.all(pattern.diagonal() | is_long):
        lengths = np.bincount(pattern[~is_long].indices, minlength=len(rows))
        faces = np.isin(rows, np.argsort(-lengths, kind="stable")[: is_long.sum()])
        rows[faces], rows[~faces] = np.flatnonzero(is_long), np.flatnonzero(~is_long)
    return rows


def _is_singular(matrix: csr_array, solve: Solve, probes: np.ndarray, eps: float) -> bool:
    """Whether rounding its entries could change a solution entirely, whatever their scaling."""
    eps, x = max(eps, _LEAST_ROUNDING), solve(probes[0], False)
    if eps * np.linalg.norm(x) < _PLAINLY_REGULAR:
        return False
    errors = eps * (abs(matrix) @ abs(x))
    changes = [np.linalg.norm(solve(probe * errors, False)) for probe in probes[1:]]
    return not 2 * np.mean(changes) < np.linalg.norm(x)


def _balanced(solve: Solve, balance: np.ndarray, b: np.ndarray, transposes: bool) -> np.ndarray:
    return balance * solve(b, True) if transposes else solve(balance * b, False)


def _pseudo_inverse(pattern: csr_array, is_long: np.ndarray) -> Callable[[csr_array, float], Solve]:
    """(BᵀB + λ)⁻¹Bᵀ; or Bᵀ alone, if that factor would not fit."""
    normal = NormalLDL.analyse(pattern, is_long)
    factor = normal.factoriser() if normal else lambda *_: lambda b, _: b

    def factored(matrix: csr_array, damping: float) -> Solve:
        solve = factor(matrix.data, np.full(matrix.shape[1], damping))
        return lambda b, back: matrix @ solve(b, back) if back else solve(matrix.T @ b, back)

    return factored
