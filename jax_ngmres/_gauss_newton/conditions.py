"""What is zero at the answer of a fit or of a system, so that it can be differentiated."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jax_ngmres._gauss_newton.jacobian import Jacobian, Subproblem
from jax_ngmres._gauss_newton.products import Fixed, ProductSource
from jax_ngmres._gauss_newton.residuals import Residuals
from jax_ngmres._gauss_newton.robust import Cost
from jax_ngmres._gauss_newton.rows import Rows
from jax_ngmres._gauss_newton.state import Local, Solver
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.transforms import without_derivatives
from jax_ngmres._solve.derivatives import Condition
from jax_ngmres._solve.linear import Matrix
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import Status, Test
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


def condition_of(solver: Solver, run: Run) -> Condition:
    local, source = run.memo.local, solver.source
    residuals, active = Residuals(solver.residuals.values), vec.each(jnp.logical_not, local.free)
    is_met = (run.status == Status.PRECISION_LIMIT) & local.evidence.is_within_rounding
    is_met |= run.met_tolerance
    units = vec.each(lambda s: 1 / jnp.where(s > 0, s * local.model.size, 1), local.scaling)
    if isinstance(source, ProductSource):
        left = dataclasses.replace(local.model.jacobian, fixed=None), local.subproblem
        inputs = source._replace(residuals=residuals), solver.cost, left
        return Condition(_preconditioned, inputs, Matrix.GENERAL, None, active, is_met)
    if solver.seeks_root:
        captured: Any = residuals, local._replace(evidence=None)
        return Condition(_factored, captured, Matrix.IDENTITY, units, active, is_met)
    captured, is_smooth = (residuals, source, solver.cost), run.state.records.settled != Test.KINK
    return Condition(_gradient, captured, Matrix.HESSIAN, units, is_smooth=is_smooth)


def _preconditioned(x: Vector, captured: tuple[ProductSource, Cost, Any]) -> Point:
    """F or the gradient, times the preconditioner that the solve has left."""
    source, cost, _ = captured
    fixed, _, (jacobian, subproblem) = without_derivatives(captured)
    jacobian = dataclasses.replace(jacobian, fixed=Fixed(fixed))
    if not source.is_square:
        point = _gradient(x, (source.residuals, source, cost))
        return point._replace(grad=subproblem.preconditioned(jacobian, point.grad))
    weighted = functools.partial(vec.multiply, jacobian.weights)
    return _newton_point(x, source.residuals, weighted, jacobian, subproblem)


def _gradient(x: Vector, captured: tuple[Residuals, Any, Cost]) -> Point:
    residuals, source, cost = captured
    rows, aux = residuals.at(x)
    grad = source.gradient(x, tuple(cost.weight(part) ** 2 * part for part in rows))
    return Point(x, cost.total(rows), grad, vec.largest(grad), aux)


def _factored(x: Vector, captured: tuple[Residuals, Local]) -> Point:
    """For a dense system."""
    local = jax.lax.stop_gradient(captured[1])
    return _newton_point(
        x, captured[0], local.model.weighted, local.model.jacobian, local.subproblem
    )


def _newton_point(
    x: Vector,
    residuals: Residuals,
    weighted: Callable[[Rows], Rows],
    jacobian: Jacobian,
    subproblem: Subproblem,
) -> Point:
    """J⁻¹F, by the factors or the preconditioner that the solve has left."""
    rows, aux = residuals.at(x)
    step = vec.scale(-1, subproblem.step_for(jacobian, weighted(rows), False))
    return Point(x, Cost().total(rows), step, vec.largest(step), aux)
