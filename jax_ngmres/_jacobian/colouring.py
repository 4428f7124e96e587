"""Groups the columns of a pattern, so that one product gives all the entries of a group."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jax_ngmres._linalg.pair_sums import ABSENT, added_at

MOST_IN_A_ROW = 128
_MOST_LONG_ROWS, _MOST_BORDER_ENTRIES = 32, 2**25


class Colouring(NamedTuple):
    """A pattern, as a program needs it.

    A long row would need a colour for each entry, so it is left to a product with Jᵀ.
    """

    rows: Any  # of its entries, in order
    columns: Any
    sources: Any  # their colours, or `ABSENT` for those of long rows and for padding
    colours: Any  # of its columns
    num_colours: Any
    long_rows: Any
    long_entries: Any  # by long row and column: the place of the entry, or `ABSENT`
    num_rows: int
    most_colours: int

    @classmethod
    def of(cls, pattern: csr_array, is_long: np.ndarray) -> "Colouring":
        (height, width), colours = pattern.shape, colours_of(pattern[~is_long])
        rows = np.repeat(np.arange(height, dtype=np.int32), np.diff(pattern.indptr))
        columns, count = pattern.indices.astype(np.int32), int(colours.max()) + 1
        long_entries = np.full((is_long.sum(), width), ABSENT, np.int32)
        places = np.flatnonzero(is_long[rows])
        long_entries[np.cumsum(is_long)[rows[places]] - 1, columns[places]] = places
        return cls(
            rows=rows,
            columns=columns,
            sources=np.where(is_long[rows], ABSENT, colours[columns]).astype(np.int32),
            colours=colours,
            num_colours=np.int32(count),
            long_rows=np.flatnonzero(is_long).astype(np.int32),
            long_entries=long_entries,
            num_rows=height,
            most_colours=count,
        )

    def padded(self, entries: int, colours: int) -> "Colouring":
        """With room for so many, so that another pattern can have the same program."""

        def longer(index: np.ndarray, filler: int) -> np.ndarray:
            return np.pad(index, (0, entries - len(index)), constant_values=filler)

        return self._replace(
            rows=longer(self.rows, self.num_rows - 1),
            columns=longer(self.columns, 0),
            sources=longer(self.sources, ABSENT),
            most_colours=colours,
        )

    def row_sums(self, values: Array) -> Array:
        return added_at(jnp.zeros_like(values, shape=self.num_rows), self.rows, values)

    def column_sums(self, values: Array) -> Array:
        return added_at(jnp.zeros_like(values, shape=len(self.colours)), self.columns, values)

    def by_row(self, v: Array) -> Array:
        """For each entry."""
        return _within(v, self.rows)

    def by_column(self, v: Array) -> Array:
        return _within(v, self.columns)


def _within(v: Array, index: Any) -> Array:
    return jnp.asarray(v).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def long_rows_of(pattern: csr_array) -> np.ndarray:
    """As a mask. If there are many, none is set apart."""
    is_long = np.diff(pattern.indptr) > MOST_IN_A_ROW
    return is_long & is_border(is_long, pattern.shape[1])


def is_border(is_long: np.ndarray, width: int) -> bool:
    return bool(is_long.sum() <= min(_MOST_LONG_ROWS, _MOST_BORDER_ENTRIES // width))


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
