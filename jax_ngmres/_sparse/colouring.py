"""Groups the columns of a pattern, so that one product gives all the entries of a group."""

import itertools

import numpy as np
from scipy.sparse import csr_array


def colours_of(pattern: csr_array) -> np.ndarray:
    """Greedily, so that no row meets two columns of one colour (Curtis, Powell and Reid, 1974)."""
    by_column = pattern.tocsc()
    indices, colours = by_column.indices.tolist(), []
    taken = [0] * pattern.shape[0]  # in each row, a bit for each colour
    for start, stop in itertools.pairwise(by_column.indptr.tolist()):
        rows, bits = indices[start:stop], 0
        for row in rows:
            bits |= taken[row]
        first_free = ~bits & (bits + 1)
        for row in rows:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int32)
