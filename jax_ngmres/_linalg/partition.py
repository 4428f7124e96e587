"""Finds the independent blocks of a pattern, and lays out their elimination for `Schur`."""

import bisect
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, csr_array

from jax_ngmres._linalg.pair_sums import ABSENT, PairSums, ranks
from jax_ngmres._linalg.schur import Schur

_LARGEST_BLOCK = 24
_MOST_SHARED = 2000  # columns; their dense factor takes about a tenth of a second
_MOST_WORK = 400  # flops for each entry of B. With more, the complement is sparse, or padding
_FREE_WORK = 2**26  # flops, which take a millisecond
_MOST_PAIRS = 2**26


def schur_of(pattern: csr_array) -> Schur | None:
    """None unless a few shared columns leave the others, which are most, in small blocks."""
    if (is_shared := _shared_columns(pattern)) is None:
        return None
    entries, height = pattern.tocoo(), pattern.shape[0]
    local, shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
    own, others = np.flatnonzero(~is_shared[entries.col]), np.flatnonzero(is_shared[entries.col])
    # For each column, its block or its group, and its place in that.
    sets, places = np.zeros((2, pattern.shape[1]), int)
    sets[local] = _components(pattern[:, local])
    row_blocks = np.full(height, ABSENT)
    row_blocks[entries.row[own]] = sets[entries.col[own]]
    sets[shared] = _groups(row_blocks[entries.row[others]], entries.col[others], shared)
    places[local], places[shared] = _places(sets[local]), _places(sets[shared])
    local_columns, shared_columns = (_table(sets[c], places[c], c) for c in (local, shared))
    groups, width = shared_columns.shape

    keys = entries.row[others].astype(int) * groups + sets[entries.col[others]]
    keys, pieces = np.unique(keys, return_inverse=True)
    piece_rows, piece_groups = np.divmod(keys, groups)
    linked = np.flatnonzero(row_blocks[piece_rows] != ABSENT)
    keys = row_blocks[piece_rows[linked]] * groups + piece_groups[linked]
    keys, links = np.unique(keys, return_inverse=True)
    link_blocks, link_groups = np.divmod(keys, groups)
    if sum(np.sum(np.bincount(x) ** 2.0) for x in (piece_rows, link_blocks)) > 2 * _MOST_PAIRS:
        return None

    rows, some = np.flatnonzero(row_blocks != ABSENT), max(len(keys), 1)
    depth = local_columns.shape[1]
    schur = Schur(
        local_columns=local_columns,
        shared_columns=shared_columns,
        local_entries=_table(entries.row[own], places[entries.col[own]], own, (height, depth)),
        row_blocks=np.int32(row_blocks),
        piece_entries=_table(
            pieces, places[entries.col[others]], others, (max(len(piece_rows), 1), width)
        ),
        link_blocks=np.resize(np.int32(link_blocks), some),
        link_groups=np.resize(np.int32(link_groups), some),
        blocks=PairSums.of(rows, rows, row_blocks[rows], len(local_columns)),
        links=PairSums.of(piece_rows[linked], linked, links, some),
        piece_pairs=_pairs_within(piece_rows, piece_groups, groups),
        link_pairs=_pairs_within(link_blocks, link_groups, groups),
    )
    work = schur.flops + height * depth**2
    return schur if work <= _MOST_WORK * pattern.nnz + _FREE_WORK else None


def _shared_columns(pattern: csr_array) -> np.ndarray | None:
    """The fewest of the longest that will do."""
    size, by_column = pattern.shape[1], pattern.tocsc()
    order = np.argsort(-np.diff(by_column.indptr), kind="stable")

    def will_do(count: int) -> Any:
        return np.bincount(_components(by_column[:, order[count:]])).max() <= _LARGEST_BLOCK

    if not will_do(most := min(_MOST_SHARED, size // 2)):
        return None
    few = next(2**k for k in range(0, 32, 4) if will_do(min(2**k, most)))
    count = bisect.bisect_left(range(min(few, most)), True, key=will_do)
    return np.isin(np.arange(size), order[:count])


def _components(pattern: Any) -> np.ndarray:
    """Numbers the columns alike where a chain of rows joins them."""
    rows, size = csr_array(pattern), pattern.shape[1]
    firsts = np.repeat(rows.indptr[:-1], np.diff(rows.indptr))
    ends = np.int32(rows.indices), np.int32(rows.indices[firsts])
    graph = sparse.csr_matrix((np.ones(rows.nnz, bool), ends), (size, size))
    return csgraph.connected_components(graph, directed=False)[1]


def _groups(blocks: np.ndarray, columns: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Of the `shared` columns that meet the same blocks. None is wider than the typical one."""
    if not len(shared):
        return shared
    meets = blocks != ABSENT
    shape = shared.max() + 1, blocks[meets].max(initial=0) + 1
    met = csr_array((np.ones(meets.sum(), bool), (columns[meets], blocks[meets])), shape)[shared]
    marks = met @ np.random.default_rng(0).integers(2**62, size=shape[1])
    _, alike, sizes = np.unique(marks, return_inverse=True, return_counts=True)
    width = int(np.quantile(sizes[alike], 0.5, method="lower"))
    return np.unique(alike * len(shared) + _places(alike) // width, return_inverse=True)[1]


def _places(sets: np.ndarray) -> np.ndarray:
    places = np.empty_like(sets)
    places[np.argsort(sets, kind="stable")] = ranks(np.bincount(sets))
    return places


def _table(rows: Any, columns: Any, values: Any, shape: Any = None) -> np.ndarray:
    table = np.full(
        shape or (rows.max(initial=0) + 1, columns.max(initial=0) + 1), ABSENT, np.int32
    )
    table[rows, columns] = values
    return table


def _pairs_within(owners: np.ndarray, groups: np.ndarray, num_groups: int) -> PairSums:
    """Each item with itself, and with its owner's earlier ones. They are sorted by both."""
    counts = ranks(np.bincount(owners)) + 1
    later = np.repeat(np.arange(len(owners)), counts)
    earlier = later - ranks(counts)
    return PairSums.of(later, earlier, groups[later] * num_groups + groups[earlier], num_groups**2)
