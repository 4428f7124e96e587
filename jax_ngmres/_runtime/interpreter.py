"""Runs a traced program from Python, a piece at a time, and calls the user's code at its pauses.

No compiled code then waits for Python. So that code runs on the caller's thread, and exceptions,
Ctrl-C, threads and nested solves need no care. A piece is compiled when it is first reached.
"""

import collections
import contextvars
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jax_ngmres._runtime import programs
from jax_ngmres._runtime.pieces import Block, Step, cut
from jax_ngmres._runtime.settings import mesh_of
from jax_ngmres._runtime.transforms import is_debugged

T = TypeVar("T")
Values = dict[core.Var, Any]  # only those that are still to be read
Action = Callable[[Values], list[Any]]

_LEAST_DONATED = 1024  # entries; a smaller array is as quickly copied

may_pause = contextvars.ContextVar("may_pause", default=False)  # while a trace is made for `call`
_runners = weakref.WeakKeyDictionary[Any, Callable[[list[Any]], list[Any]]]()


def call(function: Callable[..., T], *args: Any) -> T:
    """As `programs.call`, outside any transformation."""
    if is_debugged():
        return programs.call(_pausing, function, *args)
    program, data = programs.jitted(_pausing, function, *args)
    traced = program.trace(data)
    if (runner := _runners.get(traced.jaxpr)) is None:
        runner = _runners[traced.jaxpr] = _runner(traced.jaxpr)
    with jax.transfer_guard("allow"):
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), runner(data)).tree()


def _pausing(function: Callable[..., T], *args: Any) -> T:
    token = may_pause.set(True)
    try:
        return function(*args)
    finally:
        may_pause.reset(token)


def _runner(traced: Any) -> Callable[[list[Any]], list[Any]]:
    inputs, constants, block = cut(traced)
    types = [_type(x).dtype for x in inputs]
    action = _of_block(block, {*inputs, *constants})  # they are not ours to write to

    def run(data: list[Any]) -> list[Any]:
        arrays = (
            x if isinstance(x, jax.Array) else np.asarray(x, dtype)
            for x, dtype in zip(data, types, strict=True)
        )
        results = action(constants | dict(zip(inputs, arrays, strict=True)))
        return [x if isinstance(x, jax.Array) else jax.device_put(x) for x in results]

    return run


def _of_block(block: Block, later: set[core.Var]) -> Action:
    """`later` are the variables from outside it that must outlive it."""
    plan, live = [], later | set(block.results)
    for step in reversed(block.steps):
        if step.eqns:
            step = step._replace(outputs=[x for x in step.outputs if x in live])
        kept = live.difference(step.outputs)
        plan.append((_of_step(step, kept), step.outputs, live))
        live = kept | step.reads
    plan.reverse()

    def run(values: Values) -> list[Any]:
        _drop_all_but(live, values)
        for action, outputs, still_live in plan:
            values.update(zip(outputs, action(values), strict=True))
            _drop_all_but(still_live, values)
        return [values[x] for x in block.results]

    return run


def _of_step(step: Step, later: set[core.Var]) -> Action:
    if step.eqns:
        return _of_piece(step, later)
    if (job := step.job) is not None:
        return lambda values: job.on(*map(values.get, step.inputs))
    if not step.is_loop:
        cases = [_of_block(block, later) for block in step.blocks]
        return lambda values: cases[np.asarray(values[step.inputs[0]])](values)
    body = _of_block(step.blocks[0], later | step.blocks[0].reads.difference(step.outputs))

    def loop(values: Values) -> list[Any]:
        carry = [values[x] for x in step.inputs]
        while np.asarray(carry[0]):
            values.update(zip(step.outputs, carry, strict=True))
            del carry
            carry = body(values)
        return carry

    return loop


def _of_piece(step: Step, later: set[core.Var]) -> Action:
    """It writes over the large arrays that nothing reads afterwards, such as a window."""
    effects = frozenset().union(*(eqn.effects for eqn in step.eqns))
    names = core.DebugInfo("piece", "piece", None, None)
    jaxpr = core.Jaxpr([], step.inputs, step.outputs, step.eqns, effects, names)
    room, donated = collections.Counter(map(_type, step.outputs)), []
    for i, x in enumerate(step.inputs):
        if x not in later and _type(x).size >= _LEAST_DONATED and room[_type(x)]:
            room[_type(x)] -= 1
            donated.append(i)

    def piece(*args: Any) -> list[Any]:
        with mesh_of(list(args)):
            outputs = jax.core.eval_jaxpr(jaxpr, [], *args)
        # A weak type in a loop's carry would have its pieces compiled twice.
        return [lax.convert_element_type(x, x.dtype) if x.weak_type else x for x in outputs]

    compiled = jax.jit(piece, donate_argnums=donated)

    def run(values: Values) -> list[Any]:
        args = [values[x] for x in step.inputs]
        if donated:
            holders = collections.Counter(map(id, values.values()))
            for i in (i for i in donated if holders[id(args[i])] > 1):
                args[i] = jax.device_put(args[i], may_alias=False)
        return compiled(*args)

    return run


def _drop_all_but(live: set[core.Var], values: Values) -> None:
    for x in values.keys() - live:
        del values[x]


def _type(variable: core.Var) -> jax.ShapeDtypeStruct:
    aval: Any = variable.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)
