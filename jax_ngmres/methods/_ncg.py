"""The paper's nonlinear conjugate gradient baseline."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._method import SearchingMethod
from jax_ngmres.methods._stepper import Step


class NCGMemory(NamedTuple):
    carried: Vector  # β times the last direction
    age: Array  # steps since the last restart


@dataclasses.dataclass(frozen=True)
class NCG(SearchingMethod):
    """Polak–Ribière conjugate gradients with β ≥ 0.

    Attributes:
        restart_every: Steps between returns to steepest descent.

    Examples:
        >>> result = ng.minimize(lambda x: (x - 2) ** 2, 0.0, method=ng.methods.NCG())
        >>> round(float(result.params), 3)
        2.0
    """

    restart_every: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        check.fixed_count("restart_every", self.restart_every, 1)

    def _init(self, objective: Objective, point: Point) -> NCGMemory:
        return NCGMemory(vec.zeros_like(point.x), jnp.int32(0))

    def _step(self, objective: Objective, point: Point, memory: NCGMemory, budget: Array) -> Step:
        p = vec.subtract(memory.carried, point.grad)
        # At unit length the first trial does not depend on the loss's units.
        search = self._search(objective, point, vec.scale(1 / vec.norm(p), p), budget)

        unit = 1 / vec.norm(point.grad)
        old, new = vec.scale(unit, point.grad), vec.scale(unit, search.point.grad)
        beta = vec.dot(new, vec.subtract(new, old))
        restart = ~(beta > 0) | ~jnp.isfinite(beta) | (memory.age + 1 >= self.restart_every)
        continued = NCGMemory(vec.scale(beta, p), memory.age + 1)
        updated = vec.select(restart, self._init(objective, point), continued)
        return Step.after(search, updated, restart, stuck=~search.moved & (memory.age == 0))
