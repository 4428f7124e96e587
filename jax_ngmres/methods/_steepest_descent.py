"""Steepest descent with a line search: the paper's sdls."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._method import SearchingMethod
from jax_ngmres.methods._stepper import Step


def downhill(point: Point, longest: float | None = None) -> Vector:
    """−g at unit length, or at the lesser of its own length and `longest`."""
    norm = vec.norm(point.grad)
    length = 1 if longest is None else jnp.minimum(longest, norm)
    return vec.scale(-length * vec.inverse_or_zero(norm), point.grad)


@dataclasses.dataclass(frozen=True)
class SteepestDescent(SearchingMethod):
    """A line search along −g/‖g‖: what `Classic("sdls")` accelerates.

    Examples:
        >>> result = ng.minimize(lambda x: (x - 2) ** 2, 0.0, method=ng.methods.SteepestDescent())
        >>> round(float(result.params), 3)
        2.0
    """

    _takes_bounds = True

    def _init(self, objective: Objective, point: Point) -> None:
        return None

    def _step(self, objective: Objective, point: Point, memory: None, budget: Array) -> Step:
        search = self._search(objective, point, downhill(objective.projected(point)), budget)
        return Step.after(search, None, restarted=jnp.bool_(False), stuck=~search.moved)
