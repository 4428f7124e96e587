"""optax's convention for handing over the loss."""

import inspect
from collections.abc import Callable
from typing import Any

from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._trees.leaves import PyTree


def bind(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> Callable[[PyTree], Array]:
    """`value_fn` with the extra arguments that it takes; the rest are for others in the chain.

    It is a new function each time, so whatever `value_fn` reads is read afresh.
    """
    check.function("value_fn", value_fn, "value_fn(params, **extra_args)")
    parameters = list(inspect.signature(value_fn).parameters.values())
    wanted = {p.name for p in parameters[1:]}
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        wanted |= extra_args.keys() - {"value", "grad"}  # those two are for line searches
    extra_args = {name: argument for name, argument in extra_args.items() if name in wanted}
    for p in parameters[1:]:
        named = p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        if named and p.default is p.empty and p.name not in extra_args:
            raise TypeError(
                f"`value_fn` needs `{p.name}`. Write "
                f"`opt.update(grad, state, params, value_fn=loss, {p.name}={p.name}, ...)`."
            )
    return lambda params: value_fn(params, **extra_args)
