"""The paper's L-BFGS baseline."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._window.secants import Pair, Secants
from jax_ngmres.methods._method import Method, Step


@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    """Limited-memory BFGS, with the paper's memory and its nearly exact line search.

    Attributes:
        window: The number of past steps kept.
        diagonal: Start from the adaptive diagonal that `Fused` uses, in place of a scalar.

    Example:
        >>> result = ng.minimize(lambda x: (x - 2) ** 2, 0.0, method=ng.methods.LBFGS())
        >>> round(float(result.params), 3)
        2.0
    """

    window: int = 5
    _: dataclasses.KW_ONLY
    diagonal: bool = False
    _takes_bounds = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check.window(self.window)

    def _init(self, objective: Objective, point: Point) -> Secants:
        return Secants.empty(point, self.window)

    def _resume(self, point: Point, memory: Secants) -> Secants:
        return memory.at(point)

    def _restart(self, memory: Secants, model: Secants, wanted: Array) -> Secants:
        return memory.replaced_by(model, wanted)

    def _secants(self, memory: Secants) -> Secants:
        return memory

    def _step(self, objective: Objective, point: Point, memory: Secants, budget: Array) -> Step:
        projected = objective.projected(point)
        memory = memory.primed(projected, own_units=self.diagonal)
        direction = memory.direction(projected, jnp.zeros_like(memory.s_dot_g))
        search = self._search(objective, point, direction.p, budget)
        pair, failed = Pair.between(point, search.point, objective.box), ~search.moved
        updated = memory.push(
            objective, pair, direction, search, clear=failed, adapt_diagonal=self.diagonal
        )
        return Step.after(search, updated, restarted=failed, stuck=failed & memory.is_empty)
