"""An order of elimination for a symmetric pattern, and what its factor will cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, csr_array
from scipy.sparse.linalg import spilu

_HUB = 10  # times the median number of neighbours
_SAMPLED_ROWS = 2000  # their mean length is then known to a few percent


class Ordering(NamedTuple):
    order: np.ndarray
    entries: float  # of one triangular factor
    flops: float


def ordering_of(graph: csr_array) -> Ordering:
    """Minimum degree, with the hubs last. For a bundle that is the cameras' Schur complement."""
    hubs, rest = _hubs_and_rest(graph)
    inner = graph[rest][:, rest]
    order = _minimum_degree(inner)
    lengths = _row_lengths(inner[order][:, order])
    entries, flops = len(rest) * lengths.mean(), 2 * len(rest) * np.mean(lengths**2)

    # At most, a hub's row fills every component that it touches.
    count, labels = csgraph.connected_components(inner, directed=False)
    members = csr_array((np.ones(len(rest), bool), (labels, rest)), (count, graph.shape[0]))
    touched, sizes = np.diff((members @ graph[:, hubs]).indptr).astype(float), np.bincount(labels)
    entries += sizes @ touched + len(hubs) ** 2 / 2
    flops += 2 * sizes @ touched**2 + len(hubs) ** 3
    return Ordering(np.concatenate([rest[order], hubs]), entries, flops)


def widest_front(graph: csr_array) -> int:
    """Of a search by breadth. On a mesh it is the side of the factor's last dense block."""
    rest = _hubs_and_rest(graph)[1]
    inner = graph[rest][:, rest]
    labels = csgraph.connected_components(inner, directed=False)[1]
    start = np.argmax(labels == np.bincount(labels).argmax())
    levels = csgraph.dijkstra(inner, indices=start, unweighted=True)
    return int(np.bincount(levels[np.isfinite(levels)].astype(int)).max())


def _hubs_and_rest(graph: csr_array) -> tuple[np.ndarray, np.ndarray]:
    degrees = np.diff(graph.indptr)
    is_hub = degrees > _HUB * max(np.median(degrees), 4)
    return np.flatnonzero(is_hub), np.flatnonzero(~is_hub)


def _minimum_degree(graph: csr_array) -> np.ndarray:
    """SciPy offers it only as part of a factorisation, so we ask for one that drops everything."""
    dominant = sparse.csc_matrix(1e-9 * graph + sparse.eye(graph.shape[0]))
    dominant.indices, dominant.indptr = map(np.int32, (dominant.indices, dominant.indptr))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return np.argsort(spilu(dominant, 1, 1, diag_pivot_thresh=0, **options).perm_c)


def _row_lengths(graph: csr_array) -> np.ndarray:
    """Of some rows of the Cholesky factor. Each is part of the elimination tree (Liu, 1990)."""
    parents, size = _elimination_tree(graph), graph.shape[0]
    rows, lengths = np.random.default_rng(0).permutation(size)[:_SAMPLED_ROWS], []
    for row in rows.tolist():
        seen = {row}
        for node in graph.indices[graph.indptr[row] : graph.indptr[row + 1]].tolist():
            while node < row and node not in seen:
                seen.add(node)
                node = parents[node]
        lengths.append(len(seen))
    return np.array(lengths, float)


def _elimination_tree(graph: csr_array) -> list[int]:
    """Only the edges that first join two subtrees matter, and a spanning tree has just those."""
    lower = sparse.tril(graph, -1).tocoo()
    tree = csgraph.minimum_spanning_tree(sparse.csr_matrix((lower.row, lower.coords), lower.shape))
    ends = np.sort(tree.nonzero(), axis=0)
    parents, tops = list(range(graph.shape[0])), list(range(graph.shape[0]))
    for node, row in ends.T[np.argsort(ends[1])].tolist():
        while (top := tops[node]) != node:
            tops[node], node = row, top
        parents[node] = tops[node] = row
    return parents
