"""What is worked out once for a pattern."""

import dataclasses

import numpy as np
from scipy.sparse import csr_array

from jax_ngmres._sparse.colouring import colours_of
from jax_ngmres._sparse.ordering import Ordering, ordering_of, widest_front

MOST_ENTRIES = 2**27  # of a triangular factor; SuperLU then takes about 4 GB
_WIDEST_FRONT = 4000


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    pattern: csr_array
    rows: np.ndarray  # of its entries
    colours: np.ndarray  # of its columns
    num_colours: int
    is_square: bool  # J itself is factored, and not JᵀJ
    pivots_on_diagonal: bool
    ordering: Ordering | None  # None if the factor would not fit

    @classmethod
    def of(cls, pattern: csr_array, is_square: bool, insists: bool) -> "Structure":
        """Unless it `insists`, a mesh that is plainly too wide is not even ordered."""
        pattern.sum_duplicates()
        counts, colours = np.diff(pattern.indptr), colours_of(pattern)
        # With any pivots, the LU of J fits within the Cholesky factor of JᵀJ (George and Ng, 1987).
        on_diagonal = not is_square or bool(pattern.diagonal().all())
        ordering = None
        if np.max(counts.astype(float)) ** 2 <= MOST_ENTRIES:
            graph = csr_array(
                pattern + pattern.T if is_square and on_diagonal else pattern.T @ pattern
            )
            if insists or widest_front(graph) <= _WIDEST_FRONT:
                ordering = ordering_of(graph)
        fits = ordering is not None and ordering.entries <= MOST_ENTRIES
        rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        count = int(colours.max()) + 1
        return cls(
            pattern, rows, colours, count, is_square, on_diagonal, ordering if fits else None
        )
