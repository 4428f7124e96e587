"""The paper's L-BFGS baseline."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jax_ngmres._arguments import checks as check
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._search.chord import Chord, Pair
from jax_ngmres._window.diagonal import Adaptation, updated_diagonal
from jax_ngmres._window.scaling import Scaling
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods._method import SearchingMethod
from jax_ngmres.methods._stepper import Step


@dataclasses.dataclass(frozen=True)
class LBFGS(SearchingMethod):
    """Limited-memory BFGS, with the paper's memory and its nearly exact line search.

    Attributes:
        window: The number of past steps kept.
        diagonal: Start from the adaptive diagonal that `Fused` uses, in place of a scalar.

    Examples:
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
        direction = memory.direction(projected.grad, jnp.zeros_like(memory.s_dot_g))
        search = self._search(objective, point, direction.p, budget)

        pair, failed = Pair.between(objective, point, search.point), ~search.moved
        chord = Chord.of(objective, point, search.point, pair, direction.p, memory.diagonal)
        scaling = Scaling.of(chord, 1.0, search.moved, objective.layout.dtype)
        y_dot_s = search.step.astype(scaling.s.dtype) * direction.y_dot_p
        far_grad = objective.projected(search.point).grad
        updated, _ = memory.push(pair, scaling, far_grad, None if objective.box else y_dot_s)
        diagonal = updated_diagonal(memory.diagonal, pair, scaling, Adaptation(self.diagonal))
        updated = updated._replace(diagonal=diagonal).cleared(failed)
        return Step.after(search, updated, restarted=failed, stuck=failed & memory.is_empty)
