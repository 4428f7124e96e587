"""`accelerate`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_ngmres._accelerate.fixed_point import Iteration, find_fixed_point
from jax_ngmres._accelerate.numpy_step import NumpyStep, as_numpy, hosted_advance
from jax_ngmres._accelerate.schedule import Request
from jax_ngmres._accelerate.traced_step import trace_step
from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._arguments.functions import call_loss, call_step, call_step_with_loss, checked_value
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._problem.from_loss import trace_value
from jax_ngmres._runtime import host, interpreter, varying
from jax_ngmres._runtime.cpu import float64_on_cpu
from jax_ngmres._runtime.settings import with_current_settings
from jax_ngmres._runtime.transforms import num_lanes
from jax_ngmres._solve import resume
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import Progress, watching
from jax_ngmres._solve.result import Result
from jax_ngmres._solve.status import Status
from jax_ngmres._trees.leaves import PyTree


def accelerate(
    step: Callable[..., PyTree],
    params: PyTree,
    *,
    loss: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
    has_loss: bool = False,
    numpy: bool = False,
    window: int | None = None,
    stride: int | None = None,
    tol: float | None = None,
    loss_tol: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    state: Any = None,
    derivatives: str = "checked",
) -> Result:
    """Runs `params = step(params, *args)` to its fixed point in less time.

    No gradient is taken. The result is an output of `step`, so it keeps whatever constraints
    `step` enforces, unless the step overshoots so far that it had to be damped.

    Args:
        step: One sweep of EM, ALS or any other iteration, returning a tree like `params`.
        params: The start: any pytree. Integer arrays in it are carried along unextrapolated.
        loss: `loss(params, *args)`, the scalar that `step` lowers. While plain steps never
            raise it, no extrapolation that does is kept.
        args: Further arguments of both functions.
        has_loss: Whether `step` returns `(new_params, loss_at_params)`, as an E-step can.
        numpy: Whether the functions are plain NumPy code. They then run in float64, on your
            thread, and the result holds NumPy arrays.
        window: The number of past steps recombined. None is up to 100, by the size of `params`,
            and fewer while each step is a stride.
        stride: The calls of `step` that make one step, the first of them at the recombined
            point. None chooses and revises it, and 1 makes the fewest calls.
        tol: Stop when `step` changes no entry by more than this. None asks for a relative
            change of 1e-10 in float64 and 1e-6 in float32.
        loss_tol: As in `minimize`. It needs a loss.
        max_steps: The most accepted steps after the first call of `step`.
        max_evals: The most calls of `step`.
        history: As in `minimize`; `grad_norm` is the residual's largest entry.
        progress: As in `minimize`.
        callback: As in `minimize`.
        state: As in `minimize`.
        derivatives: As in `minimize`.

    Returns:
        A `Result`, in which `num_evals` counts calls of `step` and `num_loss_evals` of `loss`.

    Examples:
        >>> rates = jnp.array([0.9, 0.99, 0.999])
        >>> result = ng.accelerate(lambda x: rates * x + (1 - rates), jnp.zeros(3))
        >>> bool(result.success), result.params.round(2).tolist()
        (True, [1.0, 1.0, 1.0])
    """
    check.function("step", step, "step(params, *args)")
    if loss is not None:
        check.function("loss", loss, "loss(params, *args)")
        if has_loss:
            raise ValueError("With `has_loss=True`, `step` gives the loss. Leave `loss` out.")
    elif loss_tol is not None and not has_loss:
        raise ValueError("`loss_tol` needs a loss to watch. Pass `loss`, or use `tol`.")
    check.arguments(args)
    if window is not None:
        check.window(window)
    if stride is not None:
        check.fixed_count("stride", stride, 1, check.NO_LIMIT)
    tol, has_loss = check.tolerance("tol", tol), bool(has_loss)
    if callback is not None:
        check.function("callback", callback, "callback(progress)")
    functions = _Functions(step, loss, has_loss)

    def solve(iteration: Iteration, start: PyTree, report: Any) -> Result:
        packed = resume.is_packed(start, state)
        with watching(progress, report) as (monitor, call):
            options = Options.checked(loss_tol, max_steps, max_evals, history, monitor, derivatives)
            lanes = max(num_lanes((start, iteration.advance.captured)), 1)
            request = Request(stride and int(stride), window and int(window), lanes)
            iteration = iteration._replace(request=request, loss_is_of_input=has_loss)
            call = interpreter.call if numpy else call
            return call(find_fixed_point, iteration, start, tol, options, packed, state)

    if numpy:
        return _in_numpy(solve, functions, params, args, callback, state)
    params = as_unknowns(params, carries_integers=True)
    posed = with_usable_args(lambda args: _traced(functions, params, args, state), args)
    return solve(*posed, callback)


class _Functions(NamedTuple):
    step: Callable[..., Any]
    loss: Callable[..., Any] | None
    has_loss: bool


def _traced(
    functions: _Functions, params: PyTree, args: tuple[Any, ...], state: Any
) -> tuple[Iteration, PyTree]:
    packed, loss = resume.is_packed(params, state), functions.loss
    start, advance = varying.traced_alike(
        lambda params: trace_step(_advance, params, packed, functions, args),
        params,
        lambda traced: traced.program.output,
    )
    value = None if loss is None or state is None else trace_value(loss, start, args, packed)
    return Iteration(advance, value), start


def _advance(params: PyTree, functions: _Functions, args: tuple[Any, ...]) -> tuple[PyTree, Any]:
    step, loss, has_loss = functions
    if has_loss:
        output, value = call_step_with_loss(step, params, args)
        return jax.tree.map(_cast_like, output, params), jnp.asarray(value)
    output = jax.tree.map(_cast_like, call_step("step", step, params, args), params)
    return output, None if loss is None else call_loss(loss, output, args, has_aux=False)[0]


def _cast_like(new: Any, old: Any) -> Any:
    is_number = isinstance(old, jax.Array) and jnp.issubdtype(old.dtype, jnp.number)
    return jnp.asarray(new).astype(old.dtype) if is_number else new


def _in_numpy(
    solve: Callable[..., Result],
    functions: _Functions,
    params: PyTree,
    args: tuple[Any, ...],
    callback: Any,
    state: Any,
) -> Result:
    step, loss, has_loss = functions

    def advance(params: PyTree) -> tuple[PyTree, Any]:
        if has_loss:
            return call_step_with_loss(step, params, args)
        output = call_step("step", step, params, args)
        return output, None if loss is None else checked_value(loss(output, *args))

    report = callback and with_current_settings(callback)
    hosted = NumpyStep(with_current_settings(advance))
    with float64_on_cpu(), host.reachable(hosted) as handle:
        start = hosted.starting_at(params)
        packed, has_value = resume.is_packed(start, state), has_loss or loss is not None
        iteration = Iteration(trace_step(hosted_advance, start, packed, handle, has_value), None)
        result = as_numpy(solve(iteration, start, report))
    if hosted.error is not None and result.status == Status.NON_FINITE:
        raise hosted.error
    return result
