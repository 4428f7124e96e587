"""The triangle R of a sparse QR factorisation, and blocks of (RᵀR)⁻¹, in NumPy.

It is multifrontal (George and Heath, 1980; Liu, 1986). A front is a run of columns with the rows
that begin there. LAPACK factors it, and what is left of those rows goes on to a later front. Unlike
a factor of BᵀB, this keeps singular values down to rounding, and so shows the rank.
"""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from jax_ngmres._linalg.ldl import Symmetric, with_values

_WIDTH = 32  # columns, for a front to be worth its calls from Python
_TALL = 8  # rows for each column, beyond which a front is factored in parts, to save memory


class _Front(NamedTuple):
    own: slice
    columns: np.ndarray  # its own, and then the later ones that its rows reach
    parent: int | None  # the front that has all of those
    rows: slice  # of the matrix, that begin here


class Fronts:
    """What depends only on the pattern. Entries that are 0 count."""

    def __init__(self, pattern: csr_array) -> None:
        ones = with_values(pattern, np.ones(pattern.nnz, bool))
        symmetric, size = Symmetric.of(ones.T @ ones), pattern.shape[1]
        self.order, self.places = symmetric.order, np.argsort(symmetric.order)
        starts = np.array([*_starts(symmetric), size])
        self.owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

        numbered = csr_array(
            (np.arange(pattern.nnz), self.places[pattern.indices], pattern.indptr), pattern.shape
        )
        filled = np.flatnonzero(np.diff(pattern.indptr))
        firsts = (
            np.minimum.reduceat(numbered.indices, pattern.indptr[filled]) if len(filled) else filled
        )
        self.matrix = numbered[filled[np.argsort(firsts, kind="stable")]]
        ends = np.searchsorted(np.sort(firsts), starts).tolist()

        self.fronts: list[_Front] = []
        passed = collections.defaultdict[int, list[np.ndarray]](list)
        for k, (start, stop) in enumerate(itertools.pairwise(starts.tolist())):
            reached = self.matrix.indices[slice(*self.matrix.indptr[ends[k : k + 2]])]
            columns = np.unique(
                np.concatenate([np.arange(start, stop), reached, *passed.pop(k, ())])
            )
            parent = int(self.owners[later[0]]) if len(later := columns[stop - start :]) else None
            if parent is not None:
                passed[parent].append(later)
            self.fronts.append(_Front(slice(start, stop), columns, parent, slice(*ends[k : k + 2])))


def _starts(symmetric: Symmetric) -> Iterator[int]:
    """Columns join if they add no fill, or if the front is narrow and no large subtree ends."""
    parents, counts = symmetric.parents.tolist(), symmetric.counts.tolist()
    sizes, start = [1] * (len(parents) + 1), 0
    yield 0
    for j, parent in enumerate(parents[:-1]):
        sizes[parent] += sizes[j]
        is_free = parent == j + 1 and counts[j + 1] == counts[j] - 1
        if not is_free and (j + 1 - start >= _WIDTH or (parent != j + 1 and sizes[j] > _WIDTH)):
            yield (start := j + 1)


class SparseQR:
    """Of B with diag(`damping`) beneath it. That must be positive."""

    def __init__(self, fronts: Fronts, entries: np.ndarray, damping: np.ndarray) -> None:
        self._fronts, self._triangles = fronts, list[np.ndarray]()
        matrix, damping = fronts.matrix, damping[fronts.order]
        values, rows = (
            entries[matrix.data],
            np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)),
        )
        passed = collections.defaultdict[int | None, list[tuple[np.ndarray, np.ndarray]]](list)
        place = np.empty(matrix.shape[1], int)
        for k, (own, columns, parent, begun) in enumerate(fronts.fronts):
            width, place[columns] = own.stop - own.start, np.arange(len(columns))
            given = slice(matrix.indptr[begun.start], matrix.indptr[begun.stop])
            top = np.zeros((width + begun.stop - begun.start, len(columns)))
            top[rows[given] - begun.start + width, place[matrix.indices[given]]] = values[given]
            np.fill_diagonal(top[:width], damping[own])
            triangle = _triangle_with(top, [(place[c], part) for c, part in passed.pop(k, ())])
            self._triangles.append(triangle[:width].copy())
            passed[parent].append((columns[width:], triangle[width:, width:]))

    def whitened(self, b: np.ndarray) -> np.ndarray:
        """R⁻ᵀb, for a matrix b. Each row stands in the place of its pivot's column."""
        y = b[self._fronts.order]
        for (own, columns, *_), r in zip(self._fronts.fronts, self._triangles, strict=True):
            if y[own].any():
                y[own] = lapack.dtrtrs(r[:, : len(r)], y[own], trans=1)[0]
                y[columns[len(r) :]] -= r[:, len(r) :].T @ y[own]
        return y[self._fronts.places]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """(RᵀR)⁻¹b."""
        x = self.whitened(b)[self._fronts.order]
        for (own, columns, *_), r in zip(
            self._fronts.fronts[::-1], self._triangles[::-1], strict=True
        ):
            x[own] = lapack.dtrtrs(r[:, : len(r)], x[own] - r[:, len(r) :] @ x[columns[len(r) :]])[
                0
            ]
        return x[self._fronts.places]

    def inverse_blocks(self, tables: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Of (RᵀR)⁻¹, for the columns in each row of each table. Some row of B must have them all.

        This is Takahashi's recurrence (1973), from the last front to the first. It is carried out
        on square roots, so that a small variance is not lost among large ones.
        """
        fronts, roots = self._fronts.fronts, dict[int | None, np.ndarray]()
        first_children = {front.parent: k for k, front in reversed(list(enumerate(fronts)))}
        found = [np.empty((*table.shape, table.shape[1])) for table in tables]
        wanted = [self._by_front(table) for table in tables]
        for k in reversed(range(len(fronts))):
            (_, columns, parent, _), r = fronts[k], self._triangles[k]
            width, later = len(r), np.zeros((0, 0))
            if parent is not None:
                later = roots[parent][np.searchsorted(fronts[parent].columns, columns[width:])]
                if k in first_children and later.shape[1] > 2 * len(later):
                    later = _triangle(later.T).T
                if first_children[parent] == k:
                    del roots[parent]
            root = np.zeros((len(columns), width + later.shape[1]))
            root[:width, :width] = inverse = lapack.dtrtri(r[:, :width])[0]
            root[:width, width:], root[width:, width:] = -(inverse @ r[:, width:]) @ later, later
            if k in first_children:
                roots[k] = root
            for blocks, (places, groups) in zip(found, wanted, strict=True):
                if len(groups[k]):
                    rows = root[np.searchsorted(columns, places[groups[k]])]
                    blocks[groups[k]] = rows @ rows.swapaxes(1, 2)
        return found

    def _by_front(self, table: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        places = self._fronts.places[table]
        owners = self._fronts.owners[places.min(axis=1, initial=len(self._fronts.order) - 1)]
        ends = np.cumsum(np.bincount(owners, minlength=len(self._fronts.fronts)))
        return places, np.split(np.argsort(owners), ends[:-1])


def _triangle_with(top: np.ndarray, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Of `top`, with beneath it each part in the columns that it names."""
    stack, height = [top], len(top)
    for columns, part in parts:
        if height > _TALL * top.shape[1]:
            stack = [_triangle(np.vstack(stack))]
            height = len(stack[0])
        stack.append(np.zeros((len(part), top.shape[1])))
        stack[-1][:, columns], height = part, height + len(part)
    return _triangle(np.vstack(stack))


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.triu(lapack.dgeqrt(min(_WIDTH, *matrix.shape), matrix)[0][: matrix.shape[1]])
