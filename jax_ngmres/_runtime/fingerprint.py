"""Tells whether two traces are the same computation."""

import dataclasses
import dis
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_VALUES = int, float, str, np.dtype, types.MethodType, jax.tree_util.PyTreeDef
# Each trace wraps their derivative rules anew, so these never compare equal.
_WITH_RULES = "custom_jvp_call", "custom_vjp_call"


class _Itself:
    """Compares an object by identity, and keeps it alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and self.value is other.value


class _Callback(_Itself):
    """Each trace makes a new Python function for `jax.debug.print` or `jax.pure_callback`."""

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Callback) and _acts_alike(self.value, other.value, False)
        except (RecursionError, ValueError):  # it closes over itself, or over nothing yet
            return False


def fingerprint(jaxpr: core.Jaxpr, with_rules: bool) -> Hashable:
    """Equal only for the same operations on the same types and constants.

    Without `with_rules` custom derivative rules are left out, so the jaxpr must not be
    differentiated. Anything that cannot be compared counts as different.
    """
    numbers: dict[core.Var, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, _frozen(var.val, with_rules)
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = eqn.params
        if eqn.primitive.name in _WITH_RULES and not with_rules:
            params = {"call_jaxpr": params["call_jaxpr"]}
        if "callback" in params:
            params = params | {"callback": _Callback(params["callback"])}
        atoms = tuple(map(atom, eqn.invars)), tuple(map(atom, eqn.outvars))
        return eqn.primitive, atoms, _frozen((params, eqn.ctx), with_rules)

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _frozen(value: Any, with_rules: bool) -> Any:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        consts = _frozen(getattr(value, "consts", ()), with_rules)
        jaxpr: Any = getattr(value, "jaxpr", value)
        return fingerprint(jaxpr, with_rules), consts
    if isinstance(value, dict):
        return _frozen(list(value.items()), with_rules)
    if isinstance(value, tuple | list):
        return type(value), tuple(_frozen(item, with_rules) for item in value)
    if isinstance(value, jax.Array):
        return _Itself(value)
    if isinstance(value, float | complex) or (
        hasattr(value, "__array__") and not isinstance(value, type)
    ):
        array = np.asarray(value)  # by its bytes, which tell 0.0 from −0.0
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Itself(value)
    return type(value), value


def _acts_alike(a: Any, b: Any, is_jaxs: bool) -> bool:
    """The same code over the same objects. Only JAX's own lists and dicts go by their contents."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, types.FunctionType):
        if a.__code__ is not b.__code__ or a.__globals__ is not b.__globals__ or _rebinds(a):
            return False
        return _acts_alike(_surroundings(a), _surroundings(b), a.__module__.startswith("jax."))
    if isinstance(a, functools.partial):
        parts = ((f.func, f.args, tuple(f.keywords.items())) for f in (a, b))
        return _acts_alike(next(parts), next(parts), is_jaxs)
    if dataclasses.is_dataclass(a) and type(a).__module__.startswith("jax."):
        names = [field.name for field in dataclasses.fields(a)]
        return all(_acts_alike(getattr(a, name), getattr(b, name), False) for name in names)
    if isinstance(a, dict) and is_jaxs:
        return _acts_alike(tuple(a.items()), tuple(b.items()), False)
    if isinstance(a, tuple) or (isinstance(a, list) and is_jaxs):
        return len(a) == len(b) and all(
            _acts_alike(x, y, is_jaxs) for x, y in zip(a, b, strict=True)
        )
    return isinstance(a, _VALUES) and a == b


def _surroundings(function: Any) -> tuple[Any, ...]:
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    return cells, function.__defaults__, tuple((function.__kwdefaults__ or {}).items())


def _rebinds(function: types.FunctionType) -> bool:
    """Whether it assigns to a `nonlocal` variable, which is then its own and no other's."""
    free = function.__code__.co_freevars
    return any(
        op.opname == "STORE_DEREF" and op.argval in free for op in dis.get_instructions(function)
    )
