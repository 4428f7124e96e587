"""A problem of residuals with its functions traced, and the program that solves it."""

import functools
from typing import Any, NamedTuple

from jax import Array

from jax_ngmres._arguments.bounds import leaf_bounds
from jax_ngmres._arguments.data import with_usable_args
from jax_ngmres._gauss_newton.choice import Wish, chosen_source
from jax_ngmres._gauss_newton.columns import DenseSource
from jax_ngmres._gauss_newton.conditions import condition_of
from jax_ngmres._gauss_newton.products import ProductSource
from jax_ngmres._gauss_newton.residuals import Function, Residuals, as_vector
from jax_ngmres._gauss_newton.robust import Cost
from jax_ngmres._gauss_newton.solving import solve_by_turns
from jax_ngmres._gauss_newton.state import Solver
from jax_ngmres._problem.box import Bounds, Box
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Scales
from jax_ngmres._runtime import varying
from jax_ngmres._runtime.settings import replicated
from jax_ngmres._runtime.transforms import is_mapped, without_derivatives
from jax_ngmres._solve import pipeline, resume
from jax_ngmres._solve.driver import Options
from jax_ngmres._solve.result import Asked, Result
from jax_ngmres._solve.state import State
from jax_ngmres._trees.layout import Layout
from jax_ngmres._trees.leaves import PyTree


class Posed(NamedTuple):
    residuals: Residuals
    source: DenseSource | ProductSource
    cost: Cost
    params: PyTree
    bounds: Bounds | None
    is_mapped: bool


def pose(function: Function, bounds: Any, cost: Cost, wish: Wish, seeks_root: bool) -> Posed:
    sides = leaf_bounds(bounds, function.params)
    limits = None if sides is None else Bounds(*sides)

    def with_args(args: tuple[Any, ...]) -> Posed:
        given = function._replace(args=args, options=(limits, cost.scale))
        params, residuals = varying.traced_alike(
            lambda params: Residuals.of(given._replace(params=params)),
            varying.along(varying.axes_of((limits, cost)), function.params),
            lambda residuals: residuals.shapes,
        )
        given = given._replace(params=params)
        source = chosen_source(given, residuals, wish, seeks_root)
        if isinstance(source, ProductSource):
            residuals, given = source.residuals, given._replace(packed=source.layout.packed)
        if source.has_forward_mode:
            residuals = residuals.with_curvature(given)
        mapped = is_mapped((params, residuals.values, limits, cost))
        return Posed(residuals, source, cost, params, limits, mapped)

    return with_usable_args(with_args, function.args)


def solve(
    problem: Posed, subject: str, tol: Array | None, options: Options, stored: State | None
) -> Result:
    """`subject` is "fit" or "root"."""
    residuals, source, cost, params, bounds, mapped = problem
    resume.is_packed(params, stored)  # for its error
    layout = Layout.of(params, packed=True) if isinstance(source, DenseSource) else source.layout
    x, eps = as_vector(params, layout.packed), max(layout.eps, residuals.eps)
    box = bounds and Box.of(replicated(bounds) if layout.packed else bounds, layout, x)
    solver = Solver(residuals, source, cost, subject == "root", tol, eps)
    fixed, x, stored, fixed_box = without_derivatives((solver, x, stored, box))
    objective = Objective(layout, solver.eps, Scales.blank(), params, box=fixed_box)
    return pipeline.result(
        functools.partial(solve_by_turns, fixed, objective, x, stored, options),
        functools.partial(condition_of, solver),
        pipeline.Setting(layout, params, box, fixed.tol, options),
        lane=source.columns.program if isinstance(source, DenseSource) and mapped else None,
        asked=Asked(tol is not None, options.loss_tol is not None, False, subject, source.kind),
    )
