"""Traces a user's function into a program and the data that it closed over.

A plain function is traced once for each set of types, as by `jax.jit`, and anything else on every
call. A solver is compiled for a program, so a new function that computes the same compiles nothing.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util

from jax_ngmres._runtime import transforms
from jax_ngmres._runtime.cache import Cache
from jax_ngmres._runtime.fingerprint import Fingerprint
from jax_ngmres._runtime.lifting import Scalars, opened, with_scalars_as_inputs
from jax_ngmres._runtime.settings import standard_promotion, users_settings
from jax_ngmres._runtime.skeleton import HeldWeakly, Skeleton, split
from jax_ngmres._trees.leaves import PyTree, is_traced


@dataclasses.dataclass(frozen=True, eq=False)
class Program(HeldWeakly):
    """A traced function of `x` and of a list of arrays. Equal computations share one."""

    jaxpr: Any
    output: PyTree  # shapes and dtypes
    num_packs: int = 0  # of the captured arrays, the first few are packs of scalars
    untraced: Callable[[PyTree], PyTree] | None = None  # in place of the jaxpr, for debugging

    def __call__(self, x: PyTree, captured: list[Any]) -> PyTree:
        if self.untraced is not None:
            return self.untraced(x)
        packs, rest = captured[: self.num_packs], captured[self.num_packs :]
        scalars = [scalar for pack in packs for scalar in jnp.unstack(pack)]
        leaves = jax.core.eval_jaxpr(self.jaxpr, [], *scalars, *rest, *jax.tree.leaves(x))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)


class Closed(NamedTuple):
    program: Program
    captured: list[Any]

    def __call__(self, x: PyTree) -> PyTree:
        return self.program(x, self.captured)


class _Trace(NamedTuple):
    program: Program
    constants: list[Any]
    used: list[int]  # which of the inputs' data follow the constants


_traces = Cache[_Trace](256)
# A program that holds nothing of a user's may outlive its function. One with a callback, a
# derivative rule or a constant of theirs goes with it, and few are kept in case it never does.
_shared, _private = Cache[Program](128), Cache[Program](8)
# JAX's own cache knows which of its settings affect a trace, and when caches are cleared.
_one_for_each_setting = linear_util.cache(lambda _: HeldWeakly())
_NOTHING = linear_util.wrap_init(lambda: None, debug_info=core.DebugInfo("", "", None, None))


def close(function: Callable[..., PyTree], example: Callable[..., PyTree], *inputs: Any) -> Closed:
    """`function(x, *inputs)` as a function of `x`, which is shaped as `example(*inputs)`.

    All that the solution may be differentiated in must be among `inputs`, or closed over.
    """
    data, skeleton = split(inputs)
    is_transformed = any(map(is_traced, data))
    if (
        not is_transformed
        and transforms.is_debugged()
        and (now := _untraced(function, example, inputs))
    ):
        return Closed(now, [])
    with_rules = is_transformed and (transforms.is_deferred() or transforms.is_differentiated(data))
    setting = _one_for_each_setting(_NOTHING)
    key = function, skeleton, tuple(map(jax.typeof, data)), id(setting), with_rules
    trace = _traces.get(key)
    if trace is None:
        owners = [setting, *skeleton.owners()]
        trace = _trace(function, example, data, skeleton, with_rules, owners)
        if skeleton.is_plain and not any(map(is_traced, trace.constants)):
            _traces.put(key, trace, owners)
    return Closed(trace.program, [*trace.constants, *(data[i] for i in trace.used)])


def _untraced(function: Callable[..., Any], example: Callable[..., Any], inputs: Any) -> Any:
    """None if it closes over a tracer, which only a trace can find."""

    def at(x: PyTree) -> PyTree:
        with users_settings():
            return function(x, *inputs)

    output = at(example(*inputs))
    if any(map(is_traced, jax.tree.leaves(output))):
        return None
    return Program(None, jax.eval_shape(lambda: output), untraced=at)


def _trace(
    function: Callable[..., PyTree],
    example: Callable[..., PyTree],
    data: list[Any],
    skeleton: Skeleton,
    with_rules: bool,
    owners: list[Any],
) -> _Trace:
    with standard_promotion():
        x = jax.eval_shape(lambda data: example(*skeleton.fill(data)), data)
    with users_settings():
        traced, output = jax.make_jaxpr(
            lambda data, x: function(x, *skeleton.fill(data)), return_shape=True
        )(data, x)
    jaxpr, is_deferred = traced.jaxpr, transforms.is_deferred()
    closed_over = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    if any(isinstance(value, jax.Ref) for value in (*traced.consts, *data)):
        raise TypeError(
            "The function reads a `jax.Ref`, and a solver cannot hold one. Read it first, and pass "
            "`ref[...]` in `args`."
        )
    if any(map(is_traced, traced.consts)):
        with_rules |= is_deferred or transforms.is_differentiated(traced.consts)
    (eqns, outputs), packs = opened(jaxpr, closed_over, with_rules), Scalars()
    if not (is_deferred or skeleton.is_permanent):
        eqns, packs = with_scalars_as_inputs(eqns)
    constants = [*(np.stack(list(pack.values())) for pack in packs), *closed_over.values()]
    if not is_deferred:
        # Copies, since the user may change a NumPy array while the solve still runs.
        constants = [
            jax.device_put(np.array(x)) if isinstance(x, np.ndarray) else x for x in constants
        ]

    atoms = [*outputs, *(atom for eqn in eqns for atom in eqn.invars)]
    read = {atom for atom in atoms if isinstance(atom, core.Var)}
    used = [i for i, var in enumerate(jaxpr.invars[: len(data)]) if var in read]
    inputs = [*itertools.chain(*packs), *closed_over, *(jaxpr.invars[i] for i in used)]
    inputs, names = [*inputs, *jaxpr.invars[len(data) :]], jaxpr.debug_info.with_unknown_names()
    program = Program(
        core.Jaxpr([], inputs, outputs, eqns, jaxpr.effects, names), output, len(packs)
    )

    fingerprint = Fingerprint(program.jaxpr, with_rules)
    cache = _private if fingerprint.holds_objects else _shared
    # Under a bare `grad` the rules are mostly JAX's own, and the next lambda will have the same.
    if not fingerprint.holds_objects or (with_rules and not is_deferred):
        owners = owners[:1]
    is_differentiable = with_rules and fingerprint.holds_objects
    key = fingerprint.key, jax.tree.structure(output), is_differentiable, tuple(map(len, packs))
    program = cache.get(key) or program
    cache.put(key, program, owners)
    return _Trace(program, constants, used)
