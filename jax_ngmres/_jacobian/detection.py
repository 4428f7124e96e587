"""Finds a Jacobian's pattern from its products.

A NaN in a tangent reaches just the rows that depend on its entry, even through a slope of zero.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from jax_ngmres._jacobian.colouring import colours_of, is_border

# From some columns to the rows that they reach, as masks.
Reach = Callable[[np.ndarray], np.ndarray]

_SPLIT = 4  # takes as many products as halving would, in half the rounds
_MOST_ENTRIES, _MOST_COLOURS = 2**26, 4096  # beyond them, the search itself is too costly
_SCREENINGS = 24  # a row of the allowed length passes each with odds of a half


def pattern_of(reach: Reach, shape: tuple[int, int], most_in_a_row: int) -> csr_array | None:
    """None if it is too dense. Starts from one block of all the columns, and splits every block.

    Blocks of one colour share no row, so they are probed together. A few rows may be longer than
    `most_in_a_row`, and are given as full.
    """
    is_long = _plainly_long_rows(reach, shape, most_in_a_row)
    if not is_border(is_long, shape[1]):
        return None
    width, columns = 1, np.arange(shape[1])
    while width < shape[1]:
        width *= _SPLIT
    pattern = csr_array(~is_long[:, None])
    while width > 1:
        colours, (rows, blocks) = colours_of(pattern), pattern.nonzero()
        if colours.max() >= _MOST_COLOURS:
            return None
        width //= _SPLIT
        probes = colours[columns // (width * _SPLIT)] * _SPLIT + columns // width % _SPLIT
        order, ends = np.argsort(colours[blocks]), np.cumsum(np.bincount(colours[blocks]))
        is_hit = np.zeros((len(rows), _SPLIT), bool)
        for colour, entries in enumerate(np.split(order, ends[:-1])):
            for part in range(_SPLIT):
                if (chosen := probes == colour * _SPLIT + part).any():
                    is_hit[entries, part] = reach(chosen)[rows[entries]]
        # The last block may have parts that lie beyond the last column.
        is_hit &= (blocks[:, None] * _SPLIT + np.arange(_SPLIT)) * width < shape[1]
        if np.count_nonzero(is_hit) > _MOST_ENTRIES:
            return None
        is_long |= np.bincount(rows, is_hit.sum(axis=1), shape[0]) > most_in_a_row
        if not is_border(is_long, shape[1]):
            return None
        entries, parts = np.nonzero(is_hit & ~is_long[rows, None])
        found = rows[entries], blocks[entries] * _SPLIT + parts
        pattern = csr_array((np.ones(len(parts), bool), found), (shape[0], -(-shape[1] // width)))
    return csr_array(
        pattern + csr_array(is_long[:, None]) @ csr_array(np.ones((1, shape[1]), bool))
    )


def _plainly_long_rows(reach: Reach, shape: tuple[int, int], length: int) -> np.ndarray:
    """One several times that long meets every random choice of one column in `length`."""
    rng, is_always_hit = np.random.default_rng(0), np.full(shape[0], length < shape[1])
    for _ in range(_SCREENINGS):
        if is_always_hit.any():
            is_always_hit &= reach(rng.random(shape[1]) < 0.7 / length)
    return is_always_hit
