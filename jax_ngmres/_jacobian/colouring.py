"""Groups the columns of a pattern, so that one product gives all the entries of a group."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.sparse import csr_array


class Colouring(NamedTuple):
    """A pattern, as a program needs it."""

    rows: Any  # of its entries, in order
    columns: Any
    colours: Any  # of its columns
    num_rows: int
    num_colours: int

    @classmethod
    def of(cls, pattern: csr_array) -> "Colouring":
        num_rows, colours = pattern.shape[0], colours_of(pattern)
        rows = np.repeat(np.arange(num_rows, dtype=np.int32), np.diff(pattern.indptr))
        return cls(
            rows, pattern.indices.astype(np.int32), colours, num_rows, int(colours.max()) + 1
        )

    def row_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.rows, self.num_rows, indices_are_sorted=True)

    def column_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.columns, len(self.colours))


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
