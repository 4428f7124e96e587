"""Runs a function's products at once to find their pattern, even while a solve is being traced."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from jax_ngmres._jacobian.detection import Reach, pattern_of
from jax_ngmres._jacobian.variation import Variation, variation_of
from jax_ngmres._problem.rows import num_entries
from jax_ngmres._runtime import stages
from jax_ngmres._runtime.closure import Closed, Program
from jax_ngmres._runtime.settings import standard_promotion
from jax_ngmres._runtime.transforms import is_deferred
from jax_ngmres._trees.leaves import is_traced


class Prober:
    """Irregular numbers stand in for floats that are traced."""

    def __init__(self, values: Closed, forward: Closed, start: list[Any], dtype: Any) -> None:
        """`start` has the unknown leaves."""
        self._rng = np.random.default_rng(0)
        self.knows_the_data = not any(map(is_traced, forward.captured))
        self.is_bare = self.knows_the_data and not any(map(is_traced, start)) and not is_deferred()
        self.values, self.forward = (
            each._replace(captured=list(map(self._known, each.captured)))
            for each in (values, forward)
        )
        parts = (np.ravel(jax.device_get(self._known(leaf))) for leaf in start)
        self.x = np.concatenate([_as_pairs(part) for part in parts]).astype(dtype)
        self.shape = num_entries(forward.program.output), len(self.x)

    @staticmethod
    def can_run(forward: Closed) -> bool:
        """Nothing can stand in for an index."""
        traced = filter(is_traced, forward.captured)
        return all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in traced)

    @functools.cached_property
    def variation(self) -> Variation:
        return variation_of(self.forward.program.jaxpr)

    def is_defined(self) -> bool:
        """Whether a product has no NaN of its own, as that of 0ᵖ has."""
        return not self._has_nan(self._forward, (self.x,), (0 * self.x,)).any()

    def pattern(self, most_in_a_row: int) -> csr_array | None:
        """At the start, and on either side of it wherever a `where` then takes another branch."""
        pattern, away = self.pattern_here(most_in_a_row), self._away()
        for x in (self.x + away, self.x - away) if self.variation else ():
            if pattern is not None and not self.is_within(pattern, x):
                more = pattern_of(self._reach(x), self.shape, most_in_a_row)
                pattern = None if more is None else csr_array(pattern + more)
        return pattern

    def pattern_here(self, most_in_a_row: int) -> csr_array | None:
        return pattern_of(self._reach(self.x), self.shape, most_in_a_row)

    def lasts(self, pattern: csr_array) -> bool:
        """Whether it holds at one more point, far off."""
        return self.knows_the_data and self.is_within(pattern, self.x + self._away())

    def is_within(self, pattern: csr_array, x: np.ndarray) -> bool:
        """Whether no row is reached from outside its pattern, by columns chosen at random."""
        reach, share = self._reach(x), 1 / max(np.diff(pattern.indptr).mean(), 2)
        choices = (self._rng.random(len(x)) < share for _ in range(min(int(10 / share), 200)))
        return not any(np.any(reach(c) & ~(pattern @ c)) for c in choices)

    def _away(self) -> np.ndarray:
        away = self._rng.normal(size=len(self.x)) * np.where(self.x == 0, 1, abs(self.x))
        return away.astype(self.x.dtype)

    def _reach(self, x: np.ndarray) -> Reach:
        """A row whose derivative is NaN anyway shows what it depends on by its value."""
        undefined = self._has_nan(self._forward, (x,), (0 * x,))
        has_value = ~self._has_nan(self._values, x) if undefined.any() else None

        def reach(columns: np.ndarray) -> np.ndarray:
            marks = np.where(columns, np.nan, 0).astype(x.dtype)
            found = self._has_nan(self._forward, (x,), (marks,))
            if has_value is None:
                return found
            return np.where(undefined, self._has_nan(self._values, x + marks) & has_value, found)

        return reach

    @functools.cached_property
    def _forward(self) -> Callable[..., Any]:
        return _compiled(self.forward, ((self.x,), (self.x,)))

    @functools.cached_property
    def _values(self) -> Callable[..., Any]:
        run = _compiled(self.values, (self.x,))
        return lambda x: run(x)[0]

    @staticmethod
    def _has_nan(run: Callable[..., Any], *inputs: Any) -> np.ndarray:
        with jax.transfer_guard("allow"), jax.debug_nans(False):
            return np.isnan(
                np.concatenate([_as_pairs(np.ravel(np.asarray(r))) for r in run(inputs)])
            )

    def _known(self, leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        return np.asarray(self._rng.uniform(0.5, 1, leaf.shape), leaf.dtype)


def _compiled(function: Closed, example: Any) -> Callable[[Any], Any]:
    """Ahead of time, so that it runs even inside a trace."""
    program, captured = function
    jitted, data = stages.jitted(Program.__call__, program, example, captured)
    with jax.transfer_guard("allow"), jax.disable_jit(False), standard_promotion():
        compiled = jitted.lower(data).compile()

    def run(x: Any) -> Any:
        leaves = jax.tree.leaves(x)
        return compiled([*leaves, *data[len(leaves) :]]).tree((program, x, captured))

    return run


def _as_pairs(part: np.ndarray) -> np.ndarray:
    return np.column_stack([part.real, part.imag]).ravel() if part.dtype.kind == "c" else part
