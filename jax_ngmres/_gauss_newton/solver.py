"""What stays the same through a solve, and what is known at one point."""

from typing import Any, NamedTuple

from jax import Array

from jax_ngmres._gauss_newton.stopping.evidence import Evidence
from jax_ngmres._gauss_newton.subproblems.interface import Subproblem
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._jacobian.linear_model import LinearModel
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._problem.robust import Cost
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._trees.vector import Vector


class Solver(NamedTuple):
    """It holds none of the user's programs."""

    objective: Objective  # for its layout and its box
    cost: Cost
    seeks_root: bool
    tol: Array | None
    eps: float
    accuracy: Any  # of J, if that is worse than rounding
    is_dense: bool
    is_square: bool  # a large system, which takes Newton-Krylov steps

    def inside(self, x: Vector) -> Vector:
        """Where to differentiate."""
        return x if self.objective.box is None else stage(Objective.just_inside)(self.objective, x)


class Linearisation(NamedTuple):
    point: Point
    model: LinearModel
    free: Vector  # the entries that no bound holds
    scaling: Vector
    subproblem: Subproblem
    evidence: Evidence

    def with_source(self, source: Source | None) -> "Linearisation":
        jacobian = self.model.jacobian.with_source(source)
        return self._replace(model=self.model._replace(jacobian=jacobian))
