"""Takes the Python numbers out of a trace, so that a function that differs in one is the same."""

import collections
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

Scalars = list[dict[core.Var, Any]]  # one for each dtype: they travel as one array


def with_scalars_as_inputs(eqns: list[Any]) -> tuple[list[Any], Scalars]:
    """Exponents and indices stay, since XLA makes much of knowing them."""
    by_dtype: dict[Any, dict[core.Var, Any]] = collections.defaultdict(dict)
    exponents: set[core.Var] = set()

    def lifted(atom: Any, is_cast: bool) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        aval: Any = atom.aval
        if aval.shape or not (is_cast or jnp.issubdtype(aval.dtype, jnp.inexact)):
            return atom
        var = core.Var(aval)
        by_dtype[aval.dtype][var] = np.asarray(atom.val, aval.dtype)
        return var

    changed = []
    for eqn in reversed(eqns):
        is_power = eqn.primitive.name == "pow"
        if is_power or not exponents.isdisjoint(eqn.outvars):
            feeding = eqn.invars[1:] if is_power else eqn.invars
            exponents.update(
                x for x in feeding if isinstance(x, core.Var) and not getattr(x.aval, "shape", ())
            )
        else:
            is_cast = eqn.primitive.name == "convert_element_type"
            eqn = eqn.replace(invars=[lifted(atom, is_cast) for atom in eqn.invars])
        changed.append(eqn)
    return changed[::-1], list(by_dtype.values())
