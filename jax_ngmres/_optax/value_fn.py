"""optax's convention for handing over the loss."""

import inspect
from collections.abc import Callable
from typing import Any

from jax_ngmres._arguments import checks as check


def bind(
    function: Callable[..., Any], extra_args: dict[str, Any], name: str = "value_fn", given: int = 1
) -> Callable[..., Any]:
    """`function` with the extra arguments that it takes after the first `given`.

    The rest are for others in the chain. It is a new function each time, so whatever `function`
    reads is read afresh.
    """
    check.function(name, function, f"{name}(params, **extra_args)")
    parameters = list(inspect.signature(function).parameters.values())
    wanted = {p.name for p in parameters[given:]}
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        wanted |= extra_args.keys() - {"value", "grad"}  # those two are for line searches
    extra_args = {key: argument for key, argument in extra_args.items() if key in wanted}
    for p in parameters[given:]:
        named = p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        if named and p.default is p.empty and p.name not in extra_args:
            raise TypeError(
                f"`{name}` needs `{p.name}`. Write "
                f"`opt.update(grad, state, params, value_fn=loss, {p.name}={p.name}, ...)`."
            )
    return lambda *leading: function(*leading, **extra_args)
