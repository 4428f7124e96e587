"""The way from a finished run to its `Result`, for every solver that has a gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._derivatives.implicit import Condition, Solved, with_implicit_derivatives
from jax_ngmres._problem.box import Box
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


def solved_by(run: Run, tol: Array | None, options: Options) -> Solved:
    budget = None
    if options.derivatives == "approximate":  # `max_steps` does not count the first call
        budget = 1 + jnp.minimum(options.max_steps, options.max_evals - 1)
    return Solved(run.answer, run.met_tolerance, tol, budget)


def result(run: Run, condition: Condition | None, setting: Setting, asked: Asked) -> Result:
    """The `run` has no derivative, and its answer gets those of the `condition`."""
    layout, params, box, tol, options = setting
    solved = solved_by(run, tol, options)
    answer = with_implicit_derivatives(condition, solved, box) if condition else solved.answer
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
