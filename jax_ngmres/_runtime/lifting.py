"""Takes numbers and arrays out of a trace, so that a function that differs in one is the same."""

import collections
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jax_ngmres._runtime.fingerprint import RULES

Scalars = list[dict[core.Var, Any]]  # one for each dtype: they travel as one array


def opened(jaxpr: Any, constants: dict[core.Var, Any], with_rules: bool) -> tuple[list[Any], Any]:
    """Its equations and outputs, with the calls that hold arrays or unwanted rules spelt out.

    Those arrays are added to `constants`, unless they are inside a loop or a branch.
    """
    eqns: list[Any] = []
    return eqns, _spelt_out(jaxpr, {}, eqns, constants, with_rules, is_top=True)


def _callee(eqn: Any, with_rules: bool) -> Any:
    if eqn.primitive.name in RULES and not with_rules:
        return eqn.params["call_jaxpr"]
    if eqn.primitive.name != "jit":
        return None
    called = eqn.params["jaxpr"]
    holds = called.consts or any(_callee(inner, with_rules) for inner in called.jaxpr.eqns)
    return called if holds else None


def _spelt_out(
    jaxpr: Any,
    names: dict[core.Var, Any],
    eqns: list[Any],
    constants: dict[core.Var, Any],
    with_rules: bool,
    is_top: bool,
) -> list[Any]:
    """Adds to `eqns`. It is no recursive closure, whose cycle would keep `constants` alive."""

    def read(atoms: Any) -> list[Any]:
        return [names.get(x, x) if isinstance(x, core.Var) else x for x in atoms]

    for eqn in jaxpr.eqns:
        if (called := _callee(eqn, with_rules)) is not None:
            given = [core.Var(var.aval) for var in called.jaxpr.constvars]
            constants.update(zip(given, called.consts, strict=True))
            formal = *called.jaxpr.constvars, *called.jaxpr.invars
            inputs = dict(zip(formal, (*given, *read(eqn.invars)), strict=True))
            outputs = _spelt_out(called.jaxpr, inputs, eqns, constants, with_rules, is_top=False)
        else:
            outputs = eqn.outvars if is_top else [core.Var(var.aval) for var in eqn.outvars]
            params = eqn.params
            if not with_rules:
                params = {name: _without_rules(value) for name, value in params.items()}
            eqns.append(eqn.replace(invars=read(eqn.invars), outvars=outputs, params=params))
        names.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _without_rules(body: Any) -> Any:
    if type(body) is tuple:  # of branches
        return tuple(map(_without_rules, body))
    if not isinstance(body, core.ClosedJaxpr) or not has_rules(old := body.jaxpr):
        return body
    constants = dict(zip(old.constvars, body.consts, strict=True))
    eqns, outputs = opened(old, constants, with_rules=False)
    new = core.Jaxpr(list(constants), old.invars, outputs, eqns, old.effects, old.debug_info)
    return core.ClosedJaxpr(new, list(constants.values()))


def has_rules(jaxpr: Any) -> bool:
    return any(
        eqn.primitive.name in RULES or any(map(has_rules, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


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
