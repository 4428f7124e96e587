"""A problem of residuals with its functions traced, and the program that solves it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments.bounds import leaf_bounds
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.residuals import (
    Function,
    Residuals,
    flattened,
    is_too_large,
    rows_of,
    trace_values,
)
from jax_ngmres._gauss_newton.robust import Cost
from jax_ngmres._gauss_newton.state import Solver
from jax_ngmres._gauss_newton.stopping import Minimum, Root
from jax_ngmres._gauss_newton.trust_region import Spectrum
from jax_ngmres._gauss_newton.turns import solve_by_turns
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point, Scales
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.lanes import in_turn
from jax_ngmres._runtime.settings import replicated
from jax_ngmres._runtime.transforms import is_mapped
from jax_ngmres._solve import resume
from jax_ngmres._solve.derivatives import (
    Solved,
    with_bounded_derivatives,
    with_implicit_derivatives,
)
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.result import Asked, Result, result_of
from jax_ngmres._solve.state import Run, State
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree
from jax_ngmres._trees.vector import Vector


class Posed(NamedTuple):
    residuals: Residuals
    cost: Cost
    params: PyTree
    bounds: Bounds | None
    is_mapped: bool


def pose(function: Function, bounds: Any, cost: Cost) -> Posed | None:
    """None if the Jacobian is too large to form."""
    if is_too_large(function.params):
        return None
    sides = leaf_bounds(bounds, function.params)
    limits = None if sides is None else Bounds(*sides)

    def with_args(args: tuple[Any, ...]) -> Posed | None:
        given = function._replace(args=args, options=(limits, cost.scale))
        params, values = varying.traced_alike(
            lambda params: trace_values(given._replace(params=params)),
            varying.along(varying.axes_of((limits, cost)), function.params),
            rows_of,
        )
        if is_too_large(params, values):
            return None
        residuals = Residuals.of(given._replace(params=params), values)
        return Posed(residuals, cost, params, limits, is_mapped((params, values, limits, cost)))

    return with_usable_args(with_args, function.args)


def solve(
    problem: Posed, subject: str, tol: Array | None, options: Options, stored: State | None
) -> Result:
    """`subject` is "fit" or "root"."""
    residuals, cost, params, bounds, mapped = problem
    resume.is_packed(params, stored)  # for its error
    layout, x = Layout.of(params, packed=True), flattened(params)
    box = bounds and Box.of(replicated(bounds), layout, (x,))
    eps = max(layout.eps, residuals.eps)
    solver = Solver(residuals, cost, Root() if subject == "root" else Minimum(), tol, eps)
    solver, x, stored, fixed_box = _without_derivatives((solver, x, stored, box))
    objective = Objective(layout, eps, Scales.blank(), params, box=fixed_box)

    def run_to_the_end() -> Run:
        return solve_by_turns(solver, objective, x, stored, options)

    run = in_turn(run_to_the_end, residuals.jacobian.program.jaxpr) if mapped else run_to_the_end()
    # A program holds no tracer, as a custom derivative demands.
    programs = residuals.given([[], []]), cost.robust
    condition = functools.partial(_newton_step if subject == "root" else _gradient, *programs)
    captured = residuals.captured(), cost.scale
    units = vec.inverse_or_zero(run.state.memory.units)
    solved = Solved.of(run, solver.tol, options, (jnp.where(units > 0, units, 1),))
    if box is None:
        answer = with_implicit_derivatives(condition, captured, solved, minimum=subject != "root")
    else:
        answer = with_bounded_derivatives(condition, captured, solved, box)
    asked = Asked(tol is not None, options.loss_tol is not None, subject=subject)
    return result_of(run, answer, layout, params, asked)


def _without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


def _gradient(programs: Residuals, robust: str | None, x: Vector, captured: Any) -> Point:
    """Zero at a minimum."""
    residuals, cost = programs.given(captured[0]), Cost(robust, captured[1])
    rows, aux = residuals.at(x[0])
    pulls = tuple(cost.weight(part) * part for part in rows)
    grad = algebra.transposed_times(residuals.columns(x[0]), pulls)
    return Point(x, cost.total(rows), (grad,), vec.largest((grad,)), aux)


def _newton_step(programs: Residuals, robust: str | None, x: Vector, captured: Any) -> Point:
    """Zero at a root. Unlike the gradient, it does not square the condition number."""
    residuals = programs.given(captured[0])
    rows, aux = residuals.at(x[0])
    at, fixed = jax.lax.stop_gradient((x[0], captured[0]))
    columns = programs.given(fixed).columns(at)
    scales = Root().scales(at, jax.lax.stop_gradient(rows), columns)
    columns = vec.multiply(scales, columns)
    jacobian = algebra.triangle(columns)
    spectrum = Spectrum.of(jacobian, algebra.norms(jacobian), True, vec.eps(x))
    step = spectrum.solve(algebra.transposed_times(columns, vec.multiply(scales, rows)), 0.0)
    return Point(x, Cost().total(rows), (step,), vec.largest((step,)), aux)
