"""What `uncertainty` returns for a problem whose covariance is formed, and its table."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jax_ngmres._arguments import checks as check
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree, is_free, is_traced
from jax_ngmres._uncertainty import blocks
from jax_ngmres._uncertainty.derived import Derived, value_of
from jax_ngmres._uncertainty.spread import Spread

MOST_ROWS = 40


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty:
    """The answer of `uncertainty`, as a pytree. It prints as a table.

    Attributes:
        params: The parameters, as given.
        stderr: The standard errors, shaped as `params`. One is infinite if the data do not
            determine the entry, NaN if the entry is on a bound, and 0 if equal bounds fix it. A
            complex entry has those of its real and imaginary parts as its own two parts.
        covariance: A matrix over the entries, in the order of `jax.tree.leaves`. A complex entry
            has two rows.
        correlation: Likewise. It is NaN for an entry that has no finite error.
        on_bound: Whether each entry is on a bound, in the same order.
        dof: The degrees of freedom: the residuals that count, less the rank of their Jacobian.
            None for a likelihood.
    """

    params: PyTree
    stderr: PyTree
    covariance: Array
    correlation: Array
    on_bound: Array
    dof: Array | None = None
    _spread: Spread | None = None

    @property
    def blocks(self) -> PyTree:
        """The covariances within each row of a leaf: of shape (k, d, d), for a leaf of (k, d).

        A vector gets its variances. A complex entry counts as a further axis, of length 2.

        Examples:
            >>> errors = ng.uncertainty(jnp.zeros((5, 2)), residuals=jnp.sin, absolute_sigma=True)
            >>> errors.blocks.shape
            (5, 2, 2)
        """
        lanes = self.on_bound.ndim - 1
        one = jax.tree.map(lambda x: x[(0,) * lanes] if is_free(x) else x, self.params)
        layout = Layout.of(one, packed=True)
        tables = blocks.tables_of(layout)
        return blocks.as_tree(
            layout, [self.covariance[..., t[..., None], t[:, None]] for t in tables]
        )

    def propagate(self, function: Callable[[PyTree], PyTree]) -> Derived:
        """The `value`, `stderr` and `covariance` of `function(params)`, any tree of arrays.

        Entries on a bound count as exact. A combination of undetermined entries, such as a product,
        has a finite error if the data determine it.

        Examples:
            >>> errors = ng.uncertainty(2.0, neg_log_likelihood=lambda k: 50 * (k - 2) ** 2)
            >>> round(float(errors.propagate(lambda k: 1 / k).stderr), 4)
            0.025
        """
        check.function("function", function, "function(params)")
        if self._spread is None:
            raise ValueError("This was stored by a release with no `propagate`. Compute it again.")
        if self.on_bound.ndim > 1:
            covariance = jax.vmap(lambda lane: lane.propagate(function).covariance)
            found = jax.vmap(lambda lane: lane.propagate(function))(self)
            return found.with_covariance(lambda: covariance(self))
        unpack = functools.partial(Layout.of(self.params, packed=True).unpack, rest=self.params)
        value = value_of(function, self.params)
        return self._spread.propagated(lambda x: value_of(function, unpack((x,))), value)

    def __repr__(self) -> str:
        if is_traced(self.on_bound) or np.ndim(self.on_bound) != 1:
            return f"Uncertainty of {np.shape(self.on_bound)} entries"
        errors = [error for _, error in _entries(self.stderr)]
        is_fixed = False if self._spread is None else self._spread.is_fixed
        return table(self.params, errors, self.on_bound, is_fixed, self.dof)


def table(params: PyTree, errors: Any, on_bound: Any, is_fixed: Any, dof: Any) -> str:
    entries, size = itertools.islice(_entries(params), MOST_ROWS), len(on_bound)
    kinds = np.broadcast_arrays(np.asarray(on_bound), np.asarray(is_fixed))
    texts = map(error_text, np.asarray(errors), *kinds)
    rows = [
        (name, f"{value:.7g}", text) for (name, value), text in zip(entries, texts, strict=False)
    ]
    lines = aligned([("parameter", "value", "standard error"), *rows])
    lines += [f"and {size - MOST_ROWS} more"] * (size > MOST_ROWS)
    return "\n".join(lines + ([] if dof is None else [f"degrees of freedom: {int(dof)}"]))


def aligned(rows: Sequence[tuple[str, ...]]) -> list[str]:
    """The first column to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]


def error_text(error: float, is_on_bound: bool, is_fixed: bool) -> str:
    if is_on_bound:
        return "fixed" if is_fixed else "on a bound"
    if np.isnan(error):
        return "could not be found"
    return "not determined" if np.isinf(error) else f"{error:.3g}"


def _entries(tree: PyTree) -> Iterator[tuple[str, float]]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if is_free(leaf):
            for index, value in np.ndenumerate(np.asarray(leaf)):
                name = keystr(path, simple=True, separator=".") + (str(list(index)) * bool(index))
                if np.iscomplexobj(value):
                    yield f"{name}.real", float(value.real)
                    yield f"{name}.imag", float(value.imag)
                else:
                    yield name or "params", float(value)
