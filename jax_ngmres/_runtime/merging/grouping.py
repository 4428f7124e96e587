"""Gathers the small equations of a jaxpr into as few kernels as their order allows.

XLA aborts on a kernel that it cannot emit, so the rules are strict. A kernel holds none of the
user's code, nothing that XLA would hand to a library, and no array that may be a large constant.
"""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np
from jax.extend import core

from jax_ngmres._runtime.closure import USER_SCOPE

_OPERATIONS = """
    abs add and bitcast_convert_type broadcast_in_dim clamp concatenate cond convert_element_type
    cumsum div dot_general dynamic_slice eq exp ge gt integer_pow iota is_finite jit le log lt max
    min mul ne neg not or pow reduce reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape rsqrt select_n shift_right_logical sign slice split sqrt squeeze stop_gradient sub while
    xor
"""
_PRIMITIVES = frozenset(_OPERATIONS.split())
_CONTROL_FLOW = "while", "cond"
_DTYPES = frozenset(map(np.dtype, ["bool", "int32", "uint32", "int64", "float32", "float64"]))
_MAX_BYTES = 9_000  # a kernel cannot read a constant of 10,000, and libraries sum larger arrays
_SHORTEST = 4  # equations in a kernel
_MAX_EQUATIONS = 800  # more come from a vector of many parts, and compile slower merged

Group = list[core.JaxprEqn]


def grouped(jaxpr: core.Jaxpr, kernel: core.Primitive) -> core.Jaxpr:
    """`jaxpr` with each group of small equations replaced by a call of `kernel`."""
    if sum(not _is_users(eqn) for eqn in jaxpr.eqns) > _MAX_EQUATIONS:
        return jaxpr
    needed = set(_variables(jaxpr.outvars))
    eqns: Group = []
    for small, group in _groups_from_the_end(jaxpr):
        if not small:
            eqns[:0] = [_with_grouped_bodies(eqn, kernel) for eqn in group]
        elif len(group) >= _SHORTEST or any(e.primitive.name in _CONTROL_FLOW for e in group):
            eqns.insert(0, _as_call(group, needed, kernel, jaxpr.debug_info))
        else:
            eqns[:0] = group
        needed.update(var for eqn in group for var in _variables(eqn.invars))
    return jaxpr.replace(eqns=eqns)


def _groups_from_the_end(jaxpr: core.Jaxpr) -> list[tuple[bool, Group]]:
    """Stages alternate, small ones first. An equation joins the last that precedes its readers."""
    stages: dict[int, Group] = collections.defaultdict(list)
    first_read = dict.fromkeys(_variables(jaxpr.outvars), 0)
    for eqn in reversed(jaxpr.eqns):
        reads = [first_read[var] for var in eqn.outvars if var in first_read]
        if reads:
            stage = max(reads)
            if (stage % 2 == 0) != _is_small(eqn):
                stage += 1
            stages[stage].append(eqn)
            for var in _variables(eqn.invars):
                first_read[var] = max(stage, first_read.get(var, 0))
    return [(stage % 2 == 0, eqns[::-1]) for stage, eqns in sorted(stages.items())]


def _is_small(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name not in _PRIMITIVES or _is_users(eqn):
        return False
    arrays: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if eqn.primitive.name == "dot_general" and min(arrays[0].ndim, arrays[1].ndim) > 1:
        return False
    inner = (inner for body in core.jaxprs_in_params(eqn.params) for inner in body.eqns)
    return all(map(_fits, arrays)) and all(map(_is_small, inner))


def _fits(array: Any) -> bool:
    return array.dtype in _DTYPES and 0 < array.size * max(array.dtype.itemsize, 4) <= _MAX_BYTES


def _is_users(eqn: core.JaxprEqn) -> bool:
    return any(entry.name == USER_SCOPE for entry in eqn.source_info.name_stack.stack)


def _with_grouped_bodies(eqn: core.JaxprEqn, kernel: core.Primitive) -> core.JaxprEqn:
    def regrouped(closed: Any) -> Any:
        return core.ClosedJaxpr(grouped(closed.jaxpr, kernel), closed.consts)

    if eqn.primitive.name not in _CONTROL_FLOW or _is_users(eqn):
        return eqn
    params = dict(eqn.params)
    if eqn.primitive.name == "while":
        params["body_jaxpr"] = regrouped(params["body_jaxpr"])
    else:
        params["branches"] = tuple(map(regrouped, params["branches"]))
    return eqn.replace(params=params)


def _as_call(group: Group, needed: set[core.Var], kernel: core.Primitive, debug_info: Any) -> Any:
    made = dict.fromkeys(var for eqn in group for var in eqn.outvars)
    read = dict.fromkeys(var for eqn in group for var in _variables(eqn.invars))
    inputs = [var for var in read if var not in made]
    outputs = [var for var in made if var in needed]
    # XLA aborts if it has simplified an input away, so each is also returned.
    body = core.Jaxpr(
        [], inputs, outputs + inputs, group, debug_info=debug_info.with_unknown_names()
    )
    results = outputs + [core.DropVar(var.aval) for var in inputs]
    return core.new_jaxpr_eqn(inputs, results, kernel, {"jaxpr": body}, core.no_effects)


def _variables(atoms: Iterable[Any]) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]
