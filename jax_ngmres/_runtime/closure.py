"""Traces a user's function into a program and the data that it closed over.

It is traced on every call, since it may read anything that has changed since the last. A solver is
compiled for a program, so a trace that computes the same as an earlier one compiles nothing.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util

from jax_ngmres._runtime import transforms
from jax_ngmres._runtime.cache import Cache
from jax_ngmres._runtime.drivers import driver
from jax_ngmres._runtime.fingerprint import Fingerprint
from jax_ngmres._runtime.lifting import Scalars, has_rules, opened, with_scalars_as_inputs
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
    had_rules: bool = False  # for derivatives, which the jaxpr may have dropped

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
        return driver().run(Program.__call__, self.program, x, self.captured)


# A program that holds nothing of a user's may outlive its function. One with a callback, a
# derivative rule or a constant of theirs goes with it, and few are kept in case it never does.
_shared, _private = Cache[Program](128), Cache[Program](32)
_derived = Cache[Closed](256)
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
    return _traced(function, example, data, skeleton, with_rules)


def can_derive(base: Closed) -> bool:
    """Whether its program is all that a derivative needs, in a call that no one transforms."""
    is_bare = not transforms.is_deferred() and not any(map(is_traced, base.captured))
    return is_bare and base.program.jaxpr is not None and not base.program.had_rules


def derive(
    base: Closed, name: Hashable, function: Callable[..., PyTree], example: Callable[[], PyTree]
) -> Closed:
    """`function(x, base)`, which `name` identifies. It is traced once for each program."""
    setting = _one_for_each_setting(_NOTHING)
    key = id(base.program), id(setting), name
    if (known := _derived.get(key)) is None:
        with standard_promotion():
            x = jax.eval_shape(example)
            traced, output = jax.make_jaxpr(
                lambda captured, x: function(x, base._replace(captured=captured)), return_shape=True
            )(base.captured, x)
        old = traced.jaxpr
        inputs, names = [*old.constvars, *old.invars], old.debug_info.with_unknown_names()
        new = core.Jaxpr([], inputs, old.outvars, old.eqns, old.effects, names)
        known = Closed(Program(new, output), list(traced.consts))
        _derived.put(key, known, [base.program, setting])
    return known._replace(captured=[*known.captured, *base.captured])


def _untraced(function: Callable[..., Any], example: Callable[..., Any], inputs: Any) -> Any:
    """None if it closes over a tracer, which only a trace can find."""

    def at(x: PyTree) -> PyTree:
        with users_settings():
            return function(x, *inputs)

    output = at(example(*inputs))
    if any(map(is_traced, jax.tree.leaves(output))):
        return None
    return Program(None, jax.eval_shape(lambda: output), untraced=at)


def _traced(
    function: Callable[..., PyTree],
    example: Callable[..., PyTree],
    data: list[Any],
    skeleton: Skeleton,
    with_rules: bool,
) -> Closed:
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
    if not is_deferred:
        eqns, packs = with_scalars_as_inputs(eqns)

    atoms = [*outputs, *(atom for eqn in eqns for atom in eqn.invars)]
    read = {atom for atom in atoms if isinstance(atom, core.Var)}
    used = [i for i, var in enumerate(jaxpr.invars[: len(data)]) if var in read]
    inputs = [*itertools.chain(*packs), *closed_over, *(jaxpr.invars[i] for i in used)]
    inputs, names = [*inputs, *jaxpr.invars[len(data) :]], jaxpr.debug_info.with_unknown_names()
    new = core.Jaxpr([], inputs, outputs, eqns, jaxpr.effects, names)
    program = Program(new, output, len(packs), had_rules=has_rules(jaxpr))

    fingerprint = Fingerprint(program.jaxpr, with_rules)
    cache = _private if fingerprint.holds_objects else _shared
    owners = [_one_for_each_setting(_NOTHING)]
    # Under a bare `grad` the rules are mostly JAX's own, and the next lambda will have the same.
    if fingerprint.holds_objects and (is_deferred or not with_rules):
        owners += skeleton.owners()
    is_differentiable = with_rules and fingerprint.holds_objects
    form = jax.tree.structure(output), tuple(map(len, packs)), program.had_rules
    key = fingerprint.key, form, is_differentiable
    program = cache.get(key) or program
    cache.put(key, program, owners)

    scalars = (np.stack(list(pack.values())) for pack in packs)
    captured = [*scalars, *closed_over.values(), *(data[i] for i in used)]
    return Closed(program, captured if is_deferred else list(map(_frozen, captured)))


def _frozen(value: Any) -> Any:
    """A copy of a NumPy array, which the user may change before the program has read it."""
    return jax.device_put(np.array(value)) if isinstance(value, np.ndarray) else value
