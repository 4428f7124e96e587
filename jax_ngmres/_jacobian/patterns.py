"""The pattern of a user's function: found by running its products now, or given, and remembered."""

import hashlib
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params
from scipy import sparse
from scipy.sparse import csr_array

from jax_ngmres._jacobian.colouring import Colouring
from jax_ngmres._jacobian.detection import pattern_of
from jax_ngmres._jacobian.sparse import agree
from jax_ngmres._linalg.superlu import SuperLU
from jax_ngmres._problem.rows import num_entries
from jax_ngmres._runtime import stages
from jax_ngmres._runtime.cache import Cache
from jax_ngmres._runtime.closure import Closed, Program
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._trees.leaves import is_traced

_MOST_IN_A_ROW = {False: 128, True: 2048}  # by whether the user has asked for a sparse solve
_WIDEST_FRONT = {False: 4000, True: math.inf}  # likewise; a wider mesh is left to products


class Structure(NamedTuple):
    """What is worked out once for a pattern."""

    colouring: Colouring
    factor: SuperLU | None  # None if it would not fit


_found = Cache[tuple[Structure | None]](16)
_structures = Cache[Structure](16)


class Prober:
    """Runs a function's products at once, even while the solve itself is being traced."""

    def __init__(self, forward: Closed, start: list[Any], size: int, dtype: Any) -> None:
        """`start` has the unknown leaves. Irregular numbers stand in for floats that are traced."""
        self._rng = np.random.default_rng(0)
        self.forward = forward._replace(captured=list(map(self._known, forward.captured)))
        parts = (np.ravel(jax.device_get(self._known(leaf))) for leaf in start)
        self.x = np.concatenate([_as_pairs(part) for part in parts]).astype(dtype)
        self.shape = num_entries(forward.program.output), size

    @staticmethod
    def can_run(forward: Closed) -> bool:
        """Nothing can stand in for an index."""
        traced = filter(is_traced, forward.captured)
        return all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in traced)

    def is_defined(self) -> bool:
        """Whether a product has no NaN of its own, as that of 0ᵖ has."""
        return not self._reach(self.x)(np.zeros(len(self.x), bool)).any()

    def pattern(self, most_in_a_row: int) -> csr_array | None:
        """At the start, and on either side of it wherever a `where` then takes another branch."""
        pattern = pattern_of(self._reach(self.x), self.shape, most_in_a_row)
        away = self._rng.normal(size=len(self.x)) * np.where(self.x == 0, 1, abs(self.x))
        for x in (self.x + away, self.x - away) if _may_branch(self.forward.program.jaxpr) else ():
            if pattern is not None and not self._is_within(pattern, x.astype(self.x.dtype)):
                reach = self._reach(x.astype(self.x.dtype))
                undefined = reach(np.zeros(len(x), bool))
                more = pattern_of(lambda c: reach(c) & ~undefined, self.shape, most_in_a_row)  # noqa: B023
                pattern = None if more is None else csr_array(pattern + more)
        return pattern

    def holds(self, colouring: Colouring) -> bool:
        """Whether the entries that it leads to give a product as the function does."""
        times, columns, rows = self._times(self.x), colouring.columns, colouring.rows
        sums = np.array([times(colouring.colours == k) for k in range(colouring.num_colours)])
        probe = self._rng.uniform(0.5, 1, len(self.x))
        terms = sums[colouring.colours[columns], rows] * probe[columns]
        found, sizes = (np.bincount(rows, each, self.shape[0]) for each in (terms, abs(terms)))
        return bool(agree(found, times(probe), sizes, float(np.finfo(self.x.dtype).eps)))

    def _is_within(self, pattern: csr_array, x: np.ndarray) -> bool:
        """Whether no row is reached from outside its pattern, by columns chosen at random."""
        reach, share = self._reach(x), 1 / max(np.diff(pattern.indptr).mean(), 2)
        undefined = reach(np.zeros(len(x), bool))
        choices = (self._rng.random(len(x)) < share for _ in range(min(int(10 / share), 200)))
        return not any(np.any(reach(c) & ~undefined & ~(pattern @ c)) for c in choices)

    def _reach(self, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        times = self._times(x)
        return lambda columns: np.isnan(times(np.where(columns, np.nan, 0)))

    def _times(self, x: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Compiled ahead of time, so that it runs even inside a trace. A bare solve reuses it."""
        program, captured = self.forward
        jitted, data = stages.jitted(Program.__call__, program, ((x,), (x,)), captured)
        with jax.transfer_guard("allow"), jax.disable_jit(False), standard_promotion():
            compiled = jitted.lower(data).compile()

        def times(v: np.ndarray) -> np.ndarray:
            with jax.transfer_guard("allow"), jax.debug_nans(False):
                rows = compiled([x, v.astype(x.dtype), *data[2:]]).tree((program, x, v, captured))
                return np.concatenate([_as_pairs(np.ravel(np.asarray(part))) for part in rows])

        return times

    def _known(self, leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        return np.asarray(self._rng.uniform(0.5, 1, leaf.shape), leaf.dtype)


def structure_found(prober: Prober, is_square: bool, insists: bool) -> Structure | None:
    """None if there is no sparse pattern. One that is remembered is checked at this start."""
    program = prober.forward.program
    indices = (x for x in prober.forward.captured if _is_index(x))
    key = id(program), is_square, insists, _digest(*jax.device_get(list(indices)))
    known = _found.get(key)
    if known is None or (known[0] is not None and not prober.holds(known[0].colouring)):
        pattern = prober.pattern(_MOST_IN_A_ROW[insists])
        known = (None if pattern is None else structure_of(pattern, is_square, insists),)
        _found.put(key, known, [program])
    return known[0]


def structure_of(pattern: csr_array, is_square: bool, insists: bool) -> Structure:
    """The same object for the same pattern, so that the solve is not compiled again."""
    key = pattern.shape, is_square, insists, _digest(pattern.indptr, pattern.indices)
    if (structure := _structures.get(key)) is None:
        pattern.sum_duplicates()
        factor = SuperLU.analyse(pattern, is_square, _WIDEST_FRONT[insists])
        _structures.put(key, structure := Structure(Colouring.of(pattern), factor))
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


def _may_branch(jaxpr: Any) -> bool:
    """Whether some choice in it rests on comparing floats."""
    choosers = "lt", "le", "gt", "ge", "eq", "ne", "sort", "argmax", "argmin", "floor", "round"
    return any(
        (eqn.primitive.name in choosers and eqn.invars[0].aval.dtype.kind == "f")
        or any(map(_may_branch, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _as_pairs(part: np.ndarray) -> np.ndarray:
    return np.column_stack([part.real, part.imag]).ravel() if part.dtype.kind == "c" else part


def _digest(*arrays: np.ndarray) -> Hashable:
    return tuple(
        hashlib.sha1(np.ascontiguousarray(x), usedforsecurity=False).digest() for x in arrays
    )


def _is_index(leaf: Any) -> bool:
    return any(jnp.issubdtype(jax.typeof(leaf).dtype, kind) for kind in (jnp.integer, jnp.bool_))
