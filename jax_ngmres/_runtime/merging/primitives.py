"""The JAX primitives behind merging: a whole program, and one kernel of it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax._src import checkify  # it has no public table of rules
from jax.extend import core
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jax_ngmres._runtime.closure import hoisted
from jax_ngmres._runtime.merging.grouping import grouped

T = TypeVar("T")

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}


def as_program(function: Callable[[], T]) -> T:
    jaxpr, inputs, tree = hoisted(function)
    run = _evaluate if jaxpr.effects else _program.bind
    return tree.unflatten(run(*inputs, jaxpr=jaxpr))


def _evaluate(*args: Any, jaxpr: core.Jaxpr) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *args)


def _call_primitive(name: str) -> core.Primitive:
    primitive = core.Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_evaluate)
    primitive.def_abstract_eval(lambda *_, jaxpr: [var.aval for var in jaxpr.outvars])
    return primitive


# A program is grouped only when it is lowered, since `vmap` may yet change what is small.
_program, _kernel = _call_primitive("ngmres_program"), _call_primitive("ngmres_kernel")


def _batch(args: Sequence[Any], axes: Sequence[Any], *, jaxpr: core.Jaxpr) -> tuple[Any, Any]:
    batched = jax.vmap(functools.partial(_evaluate, jaxpr=jaxpr), tuple(axes))
    return as_program(lambda: batched(*args)), [0] * len(jaxpr.outvars)


def _differentiate(primals: Sequence[Any], tangents: Sequence[Any], *, jaxpr: core.Jaxpr) -> Any:
    # Only the inputs that vary: the others may feed what has no derivative, such as a callback.
    varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def run(*values: Any) -> list[Any]:
        given = dict(zip(varied, values, strict=True))
        return _evaluate(*(given.get(i, x) for i, x in enumerate(primals)), jaxpr=jaxpr)

    return jax.jvp(run, [primals[i] for i in varied], [tangents[i] for i in varied])


def _check(error: Any, enabled: Any, *args: Any, jaxpr: core.Jaxpr) -> Any:
    check: Any = checkify.checkify_jaxpr  # later releases, which never get here, differ
    return check(core.ClosedJaxpr(jaxpr, []), enabled, error, *args)


def _lower_program(context: Any, *args: Any, jaxpr: core.Jaxpr) -> Any:
    module = context.module_context
    # An export may be compiled by a release that we have not tested.
    if tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export:
        jaxpr = grouped(jaxpr, _kernel)
    return mlir.core_call_lowering(context, *args, name="program", call_jaxpr=jaxpr)


def _lower_kernel(context: Any, *args: Any, jaxpr: core.Jaxpr) -> Any:
    # XLA aborts on a kernel with an unused input, which folding a constant into it would leave.
    if args:
        args = tuple(stablehlo.OptimizationBarrierOp(args).results)
    outputs = mlir.core_call_lowering(context, *args, name="kernel", call_jaxpr=jaxpr)
    outputs[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir_attribute(_ONE_KERNEL)
    return outputs


batching.primitive_batchers[_program] = _batch
checkify.error_checks[_program] = _check
ad.primitive_jvps[_program] = _differentiate
mlir.register_lowering(_program, _lower_program, cacheable=False)
mlir.register_lowering(_kernel, _lower_kernel, cacheable=False)
