"""Assembles a fixed-point solve from checked arguments, for `accelerate` and `cp.decompose`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_ngmres._accelerate.anderson import Anderson, Plain
from jax_ngmres._accelerate.stopping import SmallResidual
from jax_ngmres._problem.from_loss import unknowns_of
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime import programs
from jax_ngmres._runtime.closure import USER_SCOPE, Closed, close
from jax_ngmres._runtime.merging.switch import merged
from jax_ngmres._solve import resume
from jax_ngmres._solve.derivatives import with_implicit_derivatives
from jax_ngmres._solve.driver import Options, Stepper, drive, start
from jax_ngmres._solve.result import Asked, Result
from jax_ngmres._solve.state import State
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


class Iteration(NamedTuple):
    advance: Closed  # from `trace_step`
    value: Closed | None  # the loss alone, if there is one; needed only to resume
    window: int  # 0 for the plain iteration
    keep_positive: bool = True
    warm_up: int = 0
    monotone: bool = False
    noise_level: float | None = None  # see `SmallResidual`
    least_value: float | None = None


def trace_step(advance: Callable[..., Any], params: PyTree, packed: bool, *rest: Any) -> Closed:
    """`advance(params, *rest)` gives the step's output, and the loss there or None."""
    return close(_advanced, _unknowns_and_carried, params, packed, advance, *rest)


def find_fixed_point(
    iteration: Iteration,
    params: PyTree,
    tol: Array | None,
    options: Options,
    packed: bool = True,
    stored: State | None = None,
) -> Result:
    layout = Layout.of(params, packed)
    carried, skeleton = programs.split(layout.others(params))

    x, stored, tol = lax.stop_gradient(
        (resume.starting_vector(layout, params, stored), stored, tol)
    )
    replay, captured = iteration.advance
    loss, count = replay.output[2], len(carried)

    def evaluate(x: Vector, inputs: list[Any]) -> Point:
        """`inputs` are the carried leaves, then the captured arrays."""
        with jax.named_scope(USER_SCOPE):
            output, carried, value = replay((layout.unpack(x), inputs[:count]), inputs[count:])
            image = layout.pack(output)
        residual = vec.subtract(image, x)
        value = vec.norm(lax.stop_gradient(residual)) if value is None else value
        value = value.astype(jnp.promote_types(layout.dtype, value.dtype))
        return Point(image, value, residual, layout.largest(residual), carried)

    def apply(x: Vector, carried: list[Array]) -> Point:
        return evaluate(x, [*carried, *lax.stop_gradient(captured)])

    value_dtype = layout.dtype if loss is None else loss.dtype
    objective = Objective(layout, layout.value_eps(value_dtype), Scales.blank(), params)
    has_loss = loss is not None
    rule = SmallResidual(tol, has_loss, iteration.noise_level or 0.0, iteration.least_value)
    method: Stepper = Plain(apply, iteration.monotone)
    if iteration.window:
        method = Anderson(
            apply,
            iteration.window,
            has_loss,
            iteration.keep_positive,
            iteration.warm_up,
            iteration.monotone,
        )

    point = apply(x, carried)
    point = point._replace(x=vec.select(point.finite, point.x, x))
    if stored is None:
        state = start(objective, method, point)
    else:
        # The fresh output only tells whether the problem has changed. If not, go on as before.
        value = stored.point.value
        if iteration.value is not None:
            program, constants = iteration.value
            value = program(layout.unpack(x), lax.stop_gradient(constants))
        unchanged = resume.same_value(objective, x, value, stored.point)
        unchanged &= point.finite & (point.error <= 10 * stored.point.error)
        fresh = start(objective, method, vec.select(unchanged, stored.point, point))
        state = resume.resumed(objective, method, fresh, stored, unchanged)

    run = merged(lambda: drive(objective, method, rule, state, options))
    inputs, sizes = [*run.answer.aux, *captured], vec.each(jnp.abs, run.answer.x)
    answer = with_implicit_derivatives(evaluate, inputs, run, sizes, minimum=False)
    return Result(
        params=layout.unpack(answer.x, skeleton.fill(answer.aux)),
        value=answer.value.astype(value_dtype),
        grad=None,
        aux=None,
        status=run.status,
        num_steps=run.num_steps,
        num_evals=run.num_evals,
        num_loss_evals=(run.num_evals + (stored is not None)) * has_loss,
        history=run.history,
        state=run.state,
        _fixed_point=True,
        _levelled=run.levelled,
        _asked=Asked(tol is not None, options.loss_tol is not None),
    )


def _unknowns_and_carried(params: PyTree, packed: bool, *_: Any) -> tuple[PyTree, list[Array]]:
    return unknowns_of(params, packed), programs.split(Layout.of(params, packed).others(params))[0]


def _advanced(
    x: tuple[PyTree, list[Array]],
    params: PyTree,
    packed: bool,
    advance: Callable[..., Any],
    *rest: Any,
) -> tuple[PyTree, list[Array], Array | None]:
    layout = Layout.of(params, packed)
    skeleton = programs.split(layout.others(params))[1]
    output, value = advance(layout.merge(x[0], skeleton.fill(x[1])), *rest)
    return layout.merge(output, None), programs.split(layout.others(output))[0], value
