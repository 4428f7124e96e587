"""What is worked out from the pattern of a user's function, found or given, and remembered."""

import hashlib
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from jax_ngmres._jacobian.colouring import MOST_IN_A_ROW, Colouring, long_rows_of
from jax_ngmres._jacobian.probing import Prober
from jax_ngmres._jacobian.variation import Variation
from jax_ngmres._linalg.factor import Factor
from jax_ngmres._linalg.ldl import NormalLDL
from jax_ngmres._linalg.partition import schur_of
from jax_ngmres._linalg.superlu import SuperLU
from jax_ngmres._runtime.cache import Cache
from jax_ngmres._trees.leaves import is_traced

MOST_IF_ASKED = 2048  # entries in a row, if the user has asked for a pattern
_ROOM = 2  # times the entries and colours of a pattern that moves, kept for the next


class Structure(NamedTuple):
    pattern: csr_array
    colouring: Colouring
    factor: Factor | None  # None if it would not fit


_found = Cache[tuple[Structure | None]](16)
_structures = Cache[Structure](16)
_rooms = Cache[tuple[int, int]](16)


def structure_found(prober: Prober, is_square: bool, insists: bool) -> Structure | None:
    """None if there is no sparse pattern. Unless the solve can find another, it is checked here."""
    indices = jax.device_get(list(filter(_is_index, prober.forward.captured)))
    known = _found.get(key := (id(prober.forward.program), is_square, insists, _digest(*indices)))
    if known is None or (known[0] and not _holds(prober, known[0])):
        pattern = prober.pattern(MOST_IN_A_ROW)
        pattern = prober.pattern(MOST_IF_ASKED) if pattern is None and insists else pattern
        known = (None if pattern is None else structure_for(prober, pattern, is_square),)
        _found.put(key, known, [prober.forward.program])
    return known[0]


def _holds(prober: Prober, structure: Structure) -> bool:
    return prober.is_bare or not prober.variation or prober.is_within(structure.pattern, prober.x)


def structure_for(prober: Prober, pattern: csr_array, is_square: bool) -> Structure:
    """One that moves is padded, and factored on the host. Its successors then compile nothing."""
    if prober.variation < Variation.MOVES:
        return structure_of(pattern, is_square)
    structure, program = structure_of(pattern, is_square, on_host=True), prober.forward.program
    needed = pattern.nnz, structure.colouring.most_colours
    room = _rooms.get(id(program))
    if room is None or np.any(np.greater(needed, room)):
        room = _ROOM * int(needed[0]), _ROOM * needed[1] + 4
        _rooms.put(id(program), room, [program])
    return structure._replace(colouring=structure.colouring.padded(*room))


def structure_of(pattern: csr_array, is_square: bool, on_host: bool = False) -> Structure:
    """The same object for the same pattern, so that the solve is not compiled again."""
    pattern = pattern if pattern.nnz else sparse.eye_array(*pattern.shape, dtype=bool, format="csr")
    pattern.sum_duplicates()
    key = pattern.shape, is_square, on_host, _digest(pattern.indptr, pattern.indices)
    if (structure := _structures.get(key)) is None:
        is_long = long_rows_of(pattern)
        factor: Factor | None = None if is_square or on_host or is_long.any() else schur_of(pattern)
        factor = factor or (SuperLU if is_square else NormalLDL).analyse(pattern, is_long)
        _structures.put(
            key, structure := Structure(pattern, Colouring.of(pattern, is_long), factor)
        )
    return structure


def checked_pattern(given: Any, shape: tuple[int, int]) -> csr_array:
    """Of a sparse matrix, every stored entry counts, since a zero may be one only for now."""
    if any(map(is_traced, jax.tree.leaves(given))):
        raise TypeError("`jacobian` is traced. Close over the pattern, so that it is known.")
    if not sparse.issparse(given) and np.asarray(given).dtype.kind not in "biuf":
        raise TypeError(
            f'`jacobian` must be "dense", "sparse", "matrix_free", None, or a pattern as a SciPy '
            f"sparse array or an array of booleans, not {type(given).__name__}."
        )
    if np.shape(given) != shape:
        raise ValueError(
            f"`jacobian` has shape {np.shape(given)}, but there are {shape[0]} residuals and "
            f"{shape[1]} unknowns. Give it a row and a column for each, as `sparsity` does."
        )
    entries = sparse.coo_array(given if sparse.issparse(given) else np.asarray(given, bool))
    return csr_array((np.ones(entries.nnz, bool), (entries.row, entries.col)), shape)


def _digest(*arrays: np.ndarray) -> Hashable:
    return tuple(
        hashlib.sha1(np.ascontiguousarray(x), usedforsecurity=False).digest() for x in arrays
    )


def _is_index(leaf: Any) -> bool:
    return any(jnp.issubdtype(jax.typeof(leaf).dtype, kind) for kind in (jnp.integer, jnp.bool_))
