"""Tells from a program whether its Jacobian's pattern may depend on the values of floats."""

import enum
from typing import Any

import jax.numpy as jnp
from jax.extend import core

_CHOOSERS = "select_n", "cond", "while"
_MOVERS = "gather", "scatter", "dynamic_slice", "dynamic_update_slice"
_ALWAYS_MOVE = "select_and_", "pure_callback"


class Variation(enum.IntEnum):
    NONE = 0
    BRANCHES = 1  # among a few patterns, as with `where`
    MOVES = 2  # an index is computed from floats, as in `top_k`, `interp` or max-pooling


def variation_of(jaxpr: Any, from_floats: Any = ()) -> Variation:
    """`from_floats` says which of its inputs are integers that floats have gone into."""
    tainted = {var for var, is_so in zip(jaxpr.invars, from_floats, strict=False) if is_so}
    found = Variation.NONE
    for eqn in jaxpr.eqns:
        name, inner = eqn.primitive.name, list(core.jaxprs_in_params(eqn.params))
        marks = [isinstance(atom, core.Var) and atom in tainted for atom in eqn.invars]
        reads_floats = any(marks) or any(map(_is_float, eqn.invars))
        if name.startswith(_ALWAYS_MOVE) or (name.startswith(_MOVERS) and any(marks[1:])):
            return Variation.MOVES
        if name in _CHOOSERS and (any(marks) or name == "while"):
            found = max(found, Variation.BRANCHES)
        for part in inner:  # in a loop, any input may come to depend on any other
            given = (
                marks if name == "jit" else [any(marks) and not _is_float(v) for v in part.invars]
            )
            found = max(found, variation_of(part, given))
        tainted.update(var for var in eqn.outvars if reads_floats and not _is_float(var))
    return found


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
