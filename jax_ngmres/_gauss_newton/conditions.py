"""What is zero at the answer of a fit or of a system, so that it can be differentiated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._derivatives.implicit import Condition
from jax_ngmres._derivatives.linear import Matrix
from jax_ngmres._jacobian.dense import DenseSource
from jax_ngmres._jacobian.interface import Jacobian, Source
from jax_ngmres._jacobian.residuals import Residuals
from jax_ngmres._problem.point import Point
from jax_ngmres._problem.robust import Cost
from jax_ngmres._problem.rows import Rows
from jax_ngmres._runtime.transforms import without_derivatives
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import Status, Test
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class _Left(NamedTuple):
    """By the solve, at its last point."""

    weights: Rows
    size: Array
    jacobian: Jacobian
    subproblem: Any

    def jacobian_of(self, source: Source) -> Jacobian:
        return self.jacobian.with_source(without_derivatives(source))


def condition_of(source: Any, cost: Cost, seeks_root: bool, run: Run) -> Condition:
    local, source = run.memo.local, source._replace(residuals=Residuals(source.residuals.values))
    active = vec.each(jnp.logical_not, local.free)
    is_met = (run.status == Status.PRECISION_LIMIT) & local.evidence.is_within_rounding
    is_met |= run.met_tolerance
    units = vec.each(lambda s: 1 / jnp.where(s > 0, s * local.model.size, 1), local.scaling)
    left = _Left(local.model.weights, local.model.size, local.model.jacobian, local.subproblem)
    if isinstance(source, DenseSource) and not seeks_root:
        is_smooth = run.state.records.settled != Test.KINK
        return Condition(_gradient, (source, cost), Matrix.HESSIAN, units, is_smooth=is_smooth)
    if isinstance(source, DenseSource):
        return Condition(_newton_step, (source, cost, left), Matrix.IDENTITY, units, active, is_met)
    evaluate = _newton_step if source.is_square else _preconditioned_gradient
    return Condition(evaluate, (source, cost, left), Matrix.GENERAL, None, active, is_met)


def _gradient(x: Vector, captured: tuple[Source, Cost]) -> Point:
    source, cost = captured
    rows, aux = source.residuals.at(x)
    grad = source.gradient(x, cost.pulls(rows))
    return Point(x, cost.total(rows), grad, vec.largest(grad), aux)


def _preconditioned_gradient(x: Vector, captured: tuple[Source, Cost, _Left]) -> Point:
    point, (source, _, left) = _gradient(x, captured[:2]), captured
    return point._replace(grad=left.subproblem.preconditioned(left.jacobian_of(source), point.grad))


def _newton_step(x: Vector, captured: tuple[Source, Cost, _Left]) -> Point:
    """J⁻¹F, by the factors or the preconditioner that the solve has left."""
    (source, _, left), (rows, aux) = captured, captured[0].residuals.at(x)
    weighted = vec.each(lambda w, r: w * r / left.size, left.weights, rows)
    step = left.subproblem.step_for(left.jacobian_of(source), weighted, False)
    return Point(x, Cost().total(rows), vec.scale(-1, step), vec.largest(step), aux)
