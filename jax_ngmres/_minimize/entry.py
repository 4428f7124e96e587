"""`minimize`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_ngmres._arguments import checks as check
from jax_ngmres._arguments.bounds import by_label, leaf_bounds
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._arguments.params import as_unknowns
from jax_ngmres._derivatives.implicit import Condition
from jax_ngmres._derivatives.linear import Matrix
from jax_ngmres._minimize.run import run_method
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._problem.from_loss import (
    check_not_split,
    evaluate,
    objective_of,
    trace_loss,
    trace_product,
    trace_step,
    value_type,
)
from jax_ngmres._problem.objective import Objective
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.cost import duration
from jax_ngmres._runtime.lanes import in_turn
from jax_ngmres._runtime.transforms import num_lanes
from jax_ngmres._solve import pipeline, resume
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.monitor import Progress, watching
from jax_ngmres._solve.result import Asked, Result
from jax_ngmres._solve.state import Run, State
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._window.length import Workload
from jax_ngmres.methods._dense import SUITABLE_SIZE
from jax_ngmres.methods._fused import DEFAULT_METHOD, Fused
from jax_ngmres.methods._method import Method, check_method


def minimize(
    loss: Callable[..., Any],
    params: PyTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: tuple[PyTree, PyTree] | None = None,
    method: Method = DEFAULT_METHOD,
    tol: float | None = None,
    loss_tol: float | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[Progress], Any] | None = None,
    state: Any = None,
    derivatives: str = "checked",
) -> Result:
    """Finds a local minimum of a smooth loss.

    The whole solve is one compiled loop, reused by later calls that compute the same loss.
    It works under `jit` and `vmap`, and can be differentiated.

    Args:
        loss: `loss(params, *args)`, returning a real scalar.
        params: The start: any pytree. Its float and complex leaves are the unknowns.
        args: Further arguments of `loss`. Pass data here, and new data compile nothing.
        bounds: `(lower, upper)`: each is None, a number, or a prefix of the tree of `params`
            whose leaves broadcast. The loss is never evaluated outside them.
        method: An object from `jax_ngmres.methods`. The default is `Fused(window=None)`.
        tol: Stop when no gradient entry is larger than this, not counting those held by a bound.
            0 runs to a budget or to the limit of precision. None runs until the parameters
            settle, to ten digits or to all that their dtype holds, and then checks that only
            noise is left to gain, and that the point is no saddle.
        loss_tol: Also stop, with success, when five steps have changed the loss by less than
            this share of itself. For fits that never come to rest, such as networks.
        max_steps: The most steps that this call may take.
        max_evals: The most evaluations of the loss that it may make.
        has_aux: Whether `loss` returns `(value, aux)`.
        history: Record each step in `result.history`.
        progress: Show a progress bar.
        callback: A Python function called after each step with an object that has `params`,
            `value`, `grad_norm`, `num_steps` and `num_evals`. Return True to stop.
        state: An earlier `result.state`, to resume with `params=result.params`.
        derivatives: "checked" ones are right or NaN. "approximate" ones come from a linear solve
            with this one's tolerance and budget, whether or not either has converged.

    Returns:
        A `Result`. Numerical trouble raises nothing: check `result.success`.

    Examples:
        >>> def loss(params, x, y):
        ...     return jnp.mean((params["slope"] * x + params["offset"] - y) ** 2)
        >>> x = jnp.arange(5.0)
        >>> result = ng.minimize(loss, {"slope": 0.0, "offset": 0.0}, args=(x, 3 * x - 1))
        >>> bool(result.success), round(float(result.params["slope"]), 4)
        (True, 3.0)
    """
    check.function("loss", loss, "loss(params, *args)")
    check.arguments(args)
    check_method(method, bounds)
    tol = check.tolerance("tol", tol)
    with watching(progress, callback) as (monitor, call):
        options = Options.checked(loss_tol, max_steps, max_evals, history, monitor, derivatives)
        bounds, params = by_label(bounds, params), as_unknowns(params)
        packed = resume.is_packed(params, state)
        problem = pose(loss, params, args, bounds, method, packed, bool(has_aux))
        return call(solve, problem, tol, options, state)


class Posed(NamedTuple):
    """A problem with its functions traced: all that `solve` is compiled for."""

    loss: Closed
    preconditioner: Closed | None
    params: PyTree
    bounds: Bounds | None
    method: Method
    packed: bool
    lanes: int  # under `vmap`, or 0

    def on_vectors(self) -> tuple[Objective, Box | None]:
        """Also the box, as a function of the bounds. The objective's own has no derivative."""
        layout = Layout.of(self.params, self.packed)
        box = self.bounds and Box.of(self.bounds, layout, layout.pack(self.params))
        fixed = jax.lax.stop_gradient(box)
        return objective_of(self.loss, layout, self.params, self.preconditioner, fixed), box


def pose(
    loss: Callable[..., Any],
    params: PyTree,
    args: tuple[Any, ...],
    bounds: Any,
    method: Method,
    packed: bool,
    has_aux: bool = False,
) -> Posed:
    method, function = method._without_function()
    trace = trace_product if isinstance(method, Fused) else trace_step
    sides = leaf_bounds(bounds, params)
    limits = None if sides is None else Bounds(*sides)
    params = varying.along(varying.axes_of(limits), params)

    def with_args(args: tuple[Any, ...]) -> Posed:
        start, traced = varying.traced_alike(
            lambda params: trace_loss(loss, params, args, has_aux, packed, limits),
            params,
            value_type,
        )
        preconditioner = None if function is None else trace(function, start, args, packed)
        lanes = num_lanes((start, traced.captured, limits))
        return Posed(traced, preconditioner, start, limits, method, packed, lanes)

    posed = with_usable_args(with_args, args)
    if varying.is_manual():
        check_not_split(posed.loss, posed.params)
    return posed


def solve(problem: Posed, tol: jax.Array | None, options: Options, stored: State | None) -> Result:
    objective, box = problem.on_vectors()
    loss, params, method, layout = problem.loss, problem.params, problem.method, objective.layout
    x, stored, tol = jax.lax.stop_gradient(
        (resume.starting_vector(layout.pack(params), stored), stored, tol)
    )

    def run_to_the_end() -> Run:
        load = Workload(layout.size, duration(loss.program.jaxpr), max(problem.lanes, 1))
        return run_method(objective, method, load, x, tol, stored, options)

    run = in_turn(run_to_the_end, loss.program.jaxpr) if problem.lanes else run_to_the_end()
    diagonal = method._diagonal(run.state.memory, x)
    units = vec.each(jnp.ones_like, x) if diagonal is None else vec.each(jnp.sqrt, diagonal)
    at = functools.partial(evaluate, loss.program, layout)
    suits_dense = isinstance(method, Fused) and layout.size <= SUITABLE_SIZE
    result = pipeline.result(
        run,
        Condition(at, loss.captured, Matrix.HESSIAN, units),
        pipeline.Setting(layout, params, box, tol, options),
        Asked(tol is not None, options.loss_tol is not None, suits_dense),
    )
    return dataclasses.replace(result, value=result.value.astype(value_type(loss).dtype))
