"""A generalised inverse of BᵀB, in NumPy, for a sparse B whose columns have length 1 or 0.

It follows `spread.py`: a direction is null if its singular value is lost in rounding, and a
quantity with a part along one has no finite error.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from jax_ngmres._jacobian.colouring import long_rows_of
from jax_ngmres._linalg.ldl import Symmetric, with_values
from jax_ngmres._linalg.sparse_qr import Fronts, SparseQR
from jax_ngmres._uncertainty.spread import NULL_SHARE, RANK_ULPS

_PROBES = 32
_NULL_PIVOT = 0.15  # a null column's share is near 1, and the probes then show less once in 10⁷
_LEAST_FLOOR = 1e-13  # the rounding of a null vector, in float64
_PIECE = 8  # entries of a long row
_STEP = 1e-4  # of a difference in the weights, whose error is then its square


class SparseInverse:
    def __init__(
        self,
        matrix: csr_array,
        weights: np.ndarray,
        sizes: np.ndarray | None,
        is_held: np.ndarray,
        tables: Sequence[np.ndarray],
        eps: float,
    ) -> None:
        """B is `matrix`, with its rows times `weights`.

        Args:
            sizes: Of the rows' noise, if the covariance is a sandwich.
            tables: The blocks that may be asked for.
        """
        self._size, self._plain, self._sizes = matrix.shape[1], matrix, sizes
        self._matrix, self._origins = _with_blocks(*_stretched(matrix), tables)
        self._weights, self._fronts = weights, Fronts(self._matrix)
        floor, added = (
            RANK_ULPS * eps * max(_norm(matrix, weights), 1),
            self._matrix.shape[1] - self._size,
        )

        # With damping δ, column k of δR⁻¹ has a length near 1 if its pivot is null, or else near 0.
        damping = floor / 2
        self._damping = np.pad(np.where(is_held, 1, damping), (0, added), constant_values=damping)
        damped = self._factor = self._factored(weights)
        probes = np.random.default_rng(0).normal(size=(len(self._damping), _PROBES))
        is_null = np.mean((damping * damped.whitened(probes)) ** 2, axis=1) > _NULL_PIVOT
        self.rank = int(self._size - is_held.sum() - is_null.sum())
        self._null = np.zeros((self._size, 1))
        if is_null.any():  # to hold those columns is to choose a gauge
            null = damping**4 * damped.solve(damped.solve(probes))[: self._size]
            self._null = null / _PROBES**0.5 / max(floor, _LEAST_FLOOR)
            self._damping = np.where(is_null, 1, self._damping)
            self._factor = self._factored(weights)

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """Of quantities, each with its gradient as a column."""
        known = np.linalg.norm(self._factor.whitened(self._padded(gradients)), axis=0)
        errors = known if self._sizes is None else np.linalg.norm(self.root(gradients), axis=0)
        return _unless_null(errors, known, self._null.T @ gradients)

    def root(self, gradients: np.ndarray) -> np.ndarray:
        """Y, where YᵀY is their covariance."""
        if self._sizes is None:
            return self._factor.whitened(self._padded(gradients))
        solved = self._factor.solve(self._padded(gradients))[: self._size]
        return self._sizes[:, None] * (self._plain @ solved)

    def blocks(self, tables: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each entry's error, and the blocks. A sandwich is a derivative of the plain inverse."""
        tables = [np.arange(self._size)[:, None], *tables]
        found = plain = self._factor.inverse_blocks(tables)
        if self._sizes is not None:
            step = _STEP / (unit := max(self._sizes.max(), np.finfo(float).tiny ** 0.5)) ** 2
            nearby = (
                np.hypot(self._weights, (k * _STEP) ** 0.5 * self._sizes / unit) for k in (1, 2)
            )
            once, twice = (self._factored(weights).inverse_blocks(tables) for weights in nearby)
            found = [
                (3 * a - 4 * b + c) / (2 * step) for a, b, c in zip(plain, once, twice, strict=True)
            ]
        errors, known = (np.sqrt(np.maximum(each[0].ravel(), 0)) for each in (found, plain))
        return _unless_null(errors, known, self._null.T), found[1:]

    def _factored(self, weights: np.ndarray) -> SparseQR:
        return SparseQR(self._fronts, self._matrix.data * weights[self._origins], self._damping)

    def _padded(self, gradients: np.ndarray) -> np.ndarray:
        return np.pad(gradients, [(0, len(self._damping) - self._size), (0, 0)])


def _unless_null(errors: np.ndarray, known: np.ndarray, null_parts: np.ndarray) -> np.ndarray:
    return np.where(np.linalg.norm(null_parts, axis=0) > NULL_SHARE * known, np.inf, errors)


def _norm(matrix: csr_array, weights: np.ndarray) -> float:
    """Roughly, by the power method."""
    v = np.random.default_rng(0).normal(size=matrix.shape[1])
    for _ in range(8):
        v = matrix.T @ (weights**2 * (matrix @ v)) / (np.linalg.norm(v) or 1)
    return float(np.linalg.norm(v) ** 0.5)


_Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # rows, columns, values, origins


def _stretched(matrix: csr_array) -> tuple[list[_Entries], int, int]:
    """Its entries with the rows that they came from, and its new height and width.

    A long row would fill R. So it is cut into K pieces, times √K, and a new unknown passes between
    each and the next. Eliminating those gives the row back (Adlers and Björck, 2000).
    """
    entries, is_long, (height, width) = matrix.tocoo(), long_rows_of(matrix), matrix.shape
    is_kept = ~is_long[entries.row]
    parts = [
        (entries.row[is_kept], entries.col[is_kept], entries.data[is_kept], entries.row[is_kept])
    ]
    if is_long.any():
        short = with_values(matrix, np.ones(matrix.nnz, bool))[~is_long]
        places = np.argsort(Symmetric.of(short.T @ short).order)
    for row in np.flatnonzero(is_long):
        own = np.arange(*matrix.indptr[row : row + 2])
        own = own[np.argsort(places[matrix.indices[own]])]
        pieces = np.arange(len(own)) // _PIECE
        links, values = np.arange(pieces[-1]), matrix.data[own] * (pieces[-1] + 1) ** 0.5
        parts.append((height + pieces, matrix.indices[own], values, np.full(len(own), row)))
        for k, sign in enumerate((1.0, -1.0)):
            parts.append(
                (
                    height + links + k,
                    width + links,
                    np.full(len(links), sign),
                    np.full(len(links), row),
                )
            )
        height, width = height + len(links) + 1, width + len(links)
    return parts, height, width


def _with_blocks(
    parts: list[_Entries], height: int, width: int, tables: Sequence[np.ndarray]
) -> tuple[csr_array, np.ndarray]:
    """A row of zeros for each block puts it in one front. Also gives each entry's origin."""
    for table in tables:
        rows, zeros = (
            height + np.arange(table.size) // max(table.shape[1], 1),
            np.zeros(table.size, int),
        )
        parts, height = [*parts, (rows, table.ravel(), zeros, zeros)], height + len(table)
    rows, columns, values, origins = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(height + 1))
    return csr_array((values[order], columns[order], starts), (height, width)), origins[order]
