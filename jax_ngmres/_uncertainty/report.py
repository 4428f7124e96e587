"""What `uncertainty` returns, and its table."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jax.tree_util import keystr

from jax_ngmres._trees.leaves import PyTree, is_free, is_traced

_MOST_ROWS = 40


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty:
    """The answer of `uncertainty`, as a pytree. It prints as a table.

    Attributes:
        params: The parameters, as given.
        stderr: The standard errors, shaped as `params`. One is infinite if the data do not
            determine the entry, and NaN if the entry is on a bound. A complex entry has those of
            its real and imaginary parts as its own two parts.
        covariance: A matrix over the entries, in the order of `jax.tree.leaves`. A complex entry
            has two rows.
        correlation: Likewise. It is NaN for an entry that has no finite error.
        on_bound: Whether each entry is on a bound, in the same order.
    """

    params: PyTree
    stderr: PyTree
    covariance: Array
    correlation: Array
    on_bound: Array

    def __repr__(self) -> str:
        if is_traced(self.on_bound) or np.ndim(self.on_bound) != 1:
            return f"Uncertainty of {np.shape(self.on_bound)} entries"
        names, values = zip(*_entries(self.params), strict=True)
        errors = [error for _, error in _entries(self.stderr)]
        texts = map(_error_text, errors, np.asarray(self.on_bound))
        rows = list(zip(names, (f"{value:.7g}" for value in values), texts, strict=True))
        shown = [("parameter", "value", "standard error"), *rows[:_MOST_ROWS]]
        widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
        lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}" for a, b, c in shown]
        return "\n".join(lines + [f"and {len(rows) - _MOST_ROWS} more"] * (len(rows) > _MOST_ROWS))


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


def _error_text(error: float, is_on_bound: bool) -> str:
    if is_on_bound:
        return "on a bound"
    if np.isnan(error):
        return "function not finite"
    return "not determined" if np.isinf(error) else f"{error:.3g}"
