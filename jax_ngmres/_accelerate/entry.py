"""`accelerate`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.fixed_point import Iteration, find_fixed_point, trace_step
from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._arguments.functions import call_loss, call_step
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._problem.from_loss import trace_value
from jax_ngmres._runtime import varying
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import Progress, watching
from jax_ngmres._solve.result import Result
from jax_ngmres._trees.leaves import PyTree


def accelerate(
    step: Callable[..., PyTree],
    params: PyTree,
    *,
    loss: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    window: int = 10,
    tol: float | None = None,
    loss_tol: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    state: Any = None,
) -> Result:
    """Runs `params = step(params, *args)` to its fixed point in fewer calls.

    No gradient is taken. The result is always an output of `step`, so it keeps whatever
    constraints `step` enforces.

    Args:
        step: One sweep of EM, ALS or any other iteration, returning a tree like `params`.
        params: The start: any pytree. Integer arrays in it are carried along unextrapolated.
        loss: `loss(params, *args)`, the scalar that `step` lowers. With it, an extrapolation
            is kept only if the loss does not rise; without, only if the residual falls.
        args: Further arguments of both functions.
        window: The number of past steps recombined.
        tol: Stop when `step` changes no entry by more than this. None asks for a relative
            change of 1e-10 in float64 and 1e-6 in float32.
        loss_tol: As in `minimize`. It needs `loss`.
        max_steps: The most accepted steps after the first call of `step`.
        max_evals: The most calls of `step`.
        history: As in `minimize`; `grad_norm` is the residual's largest entry.
        progress: As in `minimize`.
        callback: As in `minimize`.
        state: As in `minimize`.

    Returns:
        A `Result`, in which `num_evals` counts calls of `step` and `num_loss_evals` of `loss`.

    Example:
        >>> rates = jnp.array([0.9, 0.99, 0.999])
        >>> result = ng.accelerate(lambda x: rates * x + (1 - rates), jnp.zeros(3))
        >>> bool(result.success), result.params.round(2).tolist(), bool(result.num_evals < 100)
        (True, [1.0, 1.0, 1.0], True)
    """
    check.function("step", step, "step(params, *args)")
    if loss is not None:
        check.function("loss", loss, "loss(params, *args)")
    elif loss_tol is not None:
        raise ValueError("`loss_tol` needs a loss to watch. Pass `loss`, or use `tol`.")
    check.arguments(args)
    check.window(window)
    tol = check.tolerance("tol", tol)
    params = as_unknowns(params, carries_integers=True)
    packed = resume.is_packed(params, state)

    def pose(args: tuple[Any, ...]) -> tuple[Iteration, PyTree]:
        start, advance = varying.traced_alike(
            lambda params: trace_step(_advance, params, packed, step, loss, args),
            params,
            lambda traced: traced.program.output,
        )
        value = None if loss is None or state is None else trace_value(loss, start, args, packed)
        return Iteration(advance, value, int(window)), start

    with watching(progress, callback) as (monitor, call):
        options = Options.checked(loss_tol, max_steps, max_evals, history, monitor)
        return call(find_fixed_point, *with_usable_args(pose, args), tol, options, packed, state)


def _advance(
    params: PyTree, step: Callable[..., PyTree], loss: Any, args: tuple[Any, ...]
) -> tuple[PyTree, Array | None]:
    output = jax.tree.map(_cast_like, call_step("step", step, params, args), params)
    return output, None if loss is None else call_loss(loss, output, args, has_aux=False)[0]


def _cast_like(new: Any, old: Any) -> Any:
    is_number = isinstance(old, jax.Array) and jnp.issubdtype(old.dtype, jnp.number)
    return jnp.asarray(new).astype(old.dtype) if is_number else new
