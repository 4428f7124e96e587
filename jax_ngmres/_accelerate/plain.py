"""The iteration as it is: no window, and no safeguard."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.stopping import Evidence
from jax_ngmres._accelerate.stride import Stride
from jax_ngmres._accelerate.trial import Relative, turns
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._trees import vector as vec
from jax_ngmres.methods._stepper import Step, WholeSteps


@dataclasses.dataclass(frozen=True)
class Plain(WholeSteps):
    """For a step that always lowers its loss, and for a solve that one stride ends."""

    stride_from: Callable[[Point], Stride]
    start_size: Array
    _monotone = True

    def _init(self, objective: Objective, point: Point) -> None:
        return None

    def _step(self, objective: Objective, old: Point, memory: None, budget: Array) -> Step:
        stride = self.stride_from(old)
        new, is_stride = stride.point, stride.calls > 1
        moved, size = new.finite, jnp.maximum(self.start_size, vec.largest(new.x))
        relative = Relative.of(old, new, vec.subtract(new.x, old.x), size)
        can_prove = moved & (~is_stride | stride.has_proof)
        evidence = Evidence.of(relative, turns(old, new), moved, can_prove)._replace(
            source=stride.before, is_stride=is_stride, time=(stride.calls - 1).astype(size.dtype)
        )
        point, outcome = vec.select(moved, new, old), (moved, jnp.bool_(False), ~moved)
        return Step(point, memory, stride.calls, 0 * size, *outcome, evidence=evidence)
