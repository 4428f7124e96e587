"""Colours, and the foreseen size of a factor against SuperLU's own."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

from jax_ngmres._jacobian.colouring import colours_of
from jax_ngmres._linalg.ldl import Symmetric

LINE = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(60, 60))
GRID = sparse.csr_array(sparse.kronsum(LINE, LINE))
NODES = np.arange(1, 3000)
TREE = sparse.csr_array((NODES, (NODES, NODES // 2)), (3000, 3000))
ARROW = sparse.csr_array((NODES, (NODES, NODES % 3)), (3000, 3000))


def test_no_row_meets_a_colour_twice():
    colours = colours_of(GRID)
    assert ((GRID > 0) @ np.eye(colours.max() + 1)[colours]).max() == 1 and colours.max() < 8


@pytest.mark.parametrize("half", [GRID, TREE, ARROW], ids=["grid", "tree", "arrow"])
def test_the_fill_is_foreseen(half):
    graph = sparse.csr_array((half + half.T + sparse.eye_array(half.shape[0])) > 0)
    found = Symmetric.of(graph)
    order, entries = found.order, found.entries
    matrix = sparse.csc_matrix((1e-4 * graph + sparse.eye_array(len(order)))[order][:, order])
    factor = splu(matrix, "NATURAL", diag_pivot_thresh=0).L
    assert entries == factor.nnz and factor.nnz < 20 * len(order)
