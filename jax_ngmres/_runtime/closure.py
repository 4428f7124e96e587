"""Traces a user's function into a program and the data that it closed over.

A solver is compiled for a program, not for a function. So a function that has changed is never
answered from an old program, and a new function that computes the same compiles nothing.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jax_ngmres._runtime import programs
from jax_ngmres._runtime.fingerprint import fingerprint
from jax_ngmres._runtime.scalars import Scalars, with_scalars_as_inputs
from jax_ngmres._runtime.settings import standard_promotion, users_settings
from jax_ngmres._trees.leaves import PyTree, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A traced function of `x` and of a list of arrays. Equal computations share one."""

    jaxpr: core.Jaxpr
    output: PyTree  # shapes and dtypes
    num_packs: int  # of the captured arrays, the first few are packs of scalars

    def __call__(self, x: PyTree, captured: list[Any]) -> PyTree:
        packs, rest = captured[: self.num_packs], captured[self.num_packs :]
        scalars = [scalar for pack in packs for scalar in jnp.unstack(pack)]
        leaves = jax.core.eval_jaxpr(self.jaxpr, [], *scalars, *rest, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)


class Closed(NamedTuple):
    program: Program
    captured: list[Any]


class _Trace(NamedTuple):
    program: Program
    constants: list[Any]
    used: list[int]  # which of the inputs' data follow the constants


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_traces = programs.Cache[_Trace]()


def close(function: Callable[..., PyTree], example: Callable[..., PyTree], *inputs: Any) -> Closed:
    """`function(x, *inputs)` as a function of `x`, which is shaped as `example(*inputs)`.

    It is traced again on every call, unless the inputs are such that `jax.jit` would not.
    """
    data, skeleton = programs.split(inputs)
    key = function, skeleton, programs.signature(data)
    trace = _traces.get(key)
    if trace is None:
        trace = _trace(function, example, data, skeleton)
        if skeleton.is_plain and not any(map(is_traced, trace.constants)):
            _traces.put(key, skeleton, trace)
    return Closed(trace.program, [*trace.constants, *(data[i] for i in trace.used)])


def hoisted(function: Callable[[], PyTree]) -> tuple[core.Jaxpr, list[Any], Any]:
    """Our own `function` as a jaxpr of all that it closes over; those arrays; its output's tree."""
    traced, output = jax.make_jaxpr(function, return_shape=True)()
    inner, names = traced.jaxpr, traced.jaxpr.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], inner.constvars, inner.outvars, inner.eqns, inner.effects, names)
    return jaxpr, list(traced.consts), jax.tree.structure(output)


def _trace(
    function: Callable[..., PyTree],
    example: Callable[..., PyTree],
    data: list[Any],
    skeleton: programs.Skeleton,
) -> _Trace:
    with standard_promotion():
        x = jax.eval_shape(lambda data: example(*skeleton.fill(data)), data)
    with users_settings():
        traced, output = jax.make_jaxpr(
            lambda data, x: function(x, *skeleton.fill(data)), return_shape=True
        )(data, x)
    jaxpr, is_deferred = traced.jaxpr, programs.is_deferred()
    eqns, packs = jaxpr.eqns, Scalars()
    if not (is_deferred or skeleton.is_permanent):
        eqns, packs = with_scalars_as_inputs(eqns)
    constants = [*(np.stack(list(pack.values())) for pack in packs), *traced.consts]
    if not is_deferred:
        # Copies, since the user may change a NumPy array while the solve still runs.
        constants = [
            jax.device_put(np.array(x)) if isinstance(x, np.ndarray) else x for x in constants
        ]

    atoms = [*jaxpr.outvars, *(atom for eqn in eqns for atom in eqn.invars)]
    read = {atom for atom in atoms if isinstance(atom, core.Var)}
    used = [i for i, var in enumerate(jaxpr.invars[: len(data)]) if var in read]
    inputs = [*itertools.chain(*packs), *jaxpr.constvars, *(jaxpr.invars[i] for i in used)]
    jaxpr = core.Jaxpr(
        [],
        [*inputs, *jaxpr.invars[len(data) :]],
        jaxpr.outvars,
        eqns,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )
    # Only what depends on a tracer can be differentiated later.
    with_rules = any(map(is_traced, (*constants, *data)))
    key = (
        fingerprint(jaxpr, with_rules),
        jax.tree.structure(output),
        with_rules,
        tuple(map(len, packs)),
    )
    return _Trace(_programs.setdefault(key, Program(jaxpr, output, len(packs))), constants, used)
