"""Tells whether two traces are the same computation, and whether one holds anything of a user's."""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

# Python functions. Each trace wraps them anew, so only an inner `jit` shows the same one twice.
RULES = "custom_jvp_call", "custom_vjp_call"
_SMALL = 64  # entries; a larger constant is data


class _Itself:
    """Compares an object by identity, and keeps it alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and self.value is other.value


class _Unhashable(_Itself):
    """One of JAX's own descriptions, such as that of a scan's inputs, which can be compared."""

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unhashable) and (self.value == other.value) is True


class Fingerprint:
    """Its `key` is equal only for the same operations on the same types and constants.

    Without `with_rules` custom derivative rules are left out, so the jaxpr must not be
    differentiated. Anything that cannot be compared counts as different.
    """

    def __init__(self, jaxpr: core.Jaxpr, with_rules: bool) -> None:
        self._with_rules, self.holds_objects = with_rules, False
        self.key = self._of_jaxpr(jaxpr)

    def _of_jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        numbers: dict[core.Var, int] = {}

        def atom(var: Any) -> Hashable:
            if isinstance(var, core.Literal):
                return var.aval, self._frozen(var.val)
            return var.aval, numbers.setdefault(var, len(numbers))

        def equation(eqn: core.JaxprEqn) -> Hashable:
            params = eqn.params
            if eqn.primitive.name in RULES:
                self.holds_objects = True
                params = params if self._with_rules else {"call_jaxpr": params["call_jaxpr"]}
            if "callback" in params:
                params = params | {"callback": self._itself(params["callback"])}
            atoms = tuple(map(atom, eqn.invars)), tuple(map(atom, eqn.outvars))
            return eqn.primitive, atoms, self._frozen((params, eqn.ctx))

        inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
        return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))

    def _frozen(self, value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            jaxpr: Any = getattr(value, "jaxpr", value)
            return self._of_jaxpr(jaxpr), self._frozen(getattr(value, "consts", ()))
        if isinstance(value, dict):
            return self._frozen(list(value.items()))
        if isinstance(value, tuple | list):
            return type(value), tuple(map(self._frozen, value))
        if isinstance(value, jax.Array):
            return self._itself(value)
        if isinstance(value, float | complex) or (
            hasattr(value, "__array__") and not isinstance(value, type)
        ):
            array = np.asarray(value)  # by its bytes, which tell 0.0 from −0.0
            self.holds_objects |= array.size > _SMALL
            return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
        try:
            hash(value)
        except TypeError:
            is_jaxs = type(value).__module__.startswith("jax.")
            return _Unhashable(value) if is_jaxs else self._itself(value)
        return type(value), value

    def _itself(self, value: Any) -> _Itself:
        self.holds_objects = True
        return _Itself(value)
