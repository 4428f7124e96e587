"""What is zero at the answer of a fit or of a system, so that it can be differentiated."""

from typing import Any

import jax
import jax.numpy as jnp

from jax_ngmres._gauss_newton.residuals import Residuals
from jax_ngmres._gauss_newton.robust import Cost
from jax_ngmres._gauss_newton.state import Local, Solver
from jax_ngmres._problem.point import Point
from jax_ngmres._solve.derivatives import Condition
from jax_ngmres._solve.linear import Matrix
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


def condition_of(solver: Solver, run: Run) -> Condition:
    local, residuals = run.memo.local, Residuals(solver.residuals.values)
    active = vec.each(jnp.logical_not, local.free)
    if solver.seeks_root:
        is_root = (run.status == Status.PRECISION_LIMIT) & local.evidence.is_within_rounding
        is_root |= run.met_tolerance
        units = vec.each(lambda scaling: 1 / jnp.where(scaling > 0, scaling, 1), local.scaling)
        captured = residuals, local._replace(evidence=None)
        return Condition(_newton_step, captured, Matrix.IDENTITY, units, active, is_root)
    units = vec.each(lambda s: jnp.where(s > 0, s * local.model.size, 1) ** -1, local.scaling)
    return Condition(_gradient, (residuals, solver.source, solver.cost), Matrix.HESSIAN, units)


def _gradient(x: Vector, captured: tuple[Residuals, Any, Cost]) -> Point:
    residuals, source, cost = captured
    rows, aux = residuals.at(x)
    grad = source.gradient(x, tuple(cost.weight(part) ** 2 * part for part in rows))
    return Point(x, cost.total(rows), grad, vec.largest(grad), aux)


def _newton_step(x: Vector, captured: tuple[Residuals, Local]) -> Point:
    """J⁻¹F, by the factors that the solve has left."""
    (rows, aux), local = captured[0].at(x), jax.lax.stop_gradient(captured[1])
    model = local.model
    step = vec.scale(-1, local.subproblem.step_for(model.jacobian, model.weighted(rows), False))
    return Point(x, Cost().total(rows), step, vec.largest(step), aux)
