"""The way from a posed problem to its `Result`, for every solver that has a gradient."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jax_ngmres._problem.box import Box
from jax_ngmres._runtime.closure import Program
from jax_ngmres._runtime.lanes import in_turn
from jax_ngmres._solve.derivatives import Condition, Solved, with_implicit_derivatives
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.result import Asked, Result
from jax_ngmres._solve.state import Run
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree


class Setting(NamedTuple):
    layout: Layout
    params: PyTree  # for the leaves that are not unknowns
    box: Box | None  # as a function of the bounds
    tol: Array | None
    options: Options


def result(
    solve: Callable[[], Run],
    condition_of: Callable[[Run], Condition],
    setting: Setting,
    lane: Program | None,
    asked: Asked,
) -> Result:
    """Runs `solve`, which has no derivative, and gives its answer those of the condition.

    Args:
        lane: Under `vmap`, what one lane evaluates in a step.
    """
    layout, params, box, tol, options = setting
    run = solve() if lane is None else in_turn(solve, lane.jaxpr)
    answer = with_implicit_derivatives(condition_of(run), Solved.of(run, tol, options), box)
    return Result(
        params=layout.unpack(answer.x, params),
        value=answer.value,
        grad=layout.unpack(answer.grad, gradient=True),
        aux=answer.aux,
        status=run.status,
        num_steps=run.num_steps,
        num_evals=run.num_evals,
        num_loss_evals=run.num_evals,
        history=run.history,
        state=run.state,
        _levelled=run.levelled,
        _asked=asked,
    )
