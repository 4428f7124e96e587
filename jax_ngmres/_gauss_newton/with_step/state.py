"""What a solve with a step holds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._accelerate.anderson import AndersonMemory
from jax_ngmres._gauss_newton.state import Memory
from jax_ngmres._gauss_newton.with_step.pacing import Pacing
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._problem.robust import Cost
from jax_ngmres._problem.rows import Rows
from jax_ngmres._runtime.closure import Closed
from jax_ngmres._runtime.loops import repeated
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector


class StepMemory(NamedTuple):
    """A stored format: see docs/checkpoints.md."""

    newton: Memory
    sweeps: AndersonMemory
    pacing: Pacing


class Sweeper(NamedTuple):
    """What stays the same through a solve."""

    objective: Objective
    step: Closed
    products: Any  # a `Source`, with no factor
    tol: Array | None
    price: Any  # of a Newton step, in calls
    lanes: int

    def output(self, x: Vector, _: Any = None, lead: Array | None = None) -> Point:
        """As `accelerate` takes it: for `x`, or for where `lead` calls take that."""

        def within_bounds(x: Vector) -> Vector:
            return self.objective.entered(self.step(self.objective.entered(x)))

        x = x if lead is None else repeated(within_bounds, lead, x)
        move = vec.subtract(image := within_bounds(x), x)
        return Point(image, vec.norm(move), move, self.objective.layout.largest(move), None)

    def measured(self, x: Vector) -> tuple[Point, Rows]:
        """By F. Its gradient is left out."""
        rows, aux = self.products.residuals.at(x)
        value = Cost().total(rows)
        return Point(x, value, vec.zeros_like(x), vec.largest(rows) + 0 * value, aux), rows


class Sweeps(NamedTuple):
    output: Point  # the step's latest
    work: Any  # a `Workspace`, with the window
    pacing: Pacing
    best: Point  # by F, of all the solve
    is_stale: Array  # the solve is no longer at `output`
    is_unseen: Array  # the window's `work` is for another output
    num_calls: Array
    unmeasured: Array  # calls since F was evaluated
    measured_move: Array  # the move then
    goal: Array  # the move at which the solve is expected to end
    floor: Array  # of ‖F‖, by rounding, where that was last estimated

    @classmethod
    def blank(cls, point: Point) -> "Sweeps":
        zero, none, yes = jnp.zeros_like(point.error), jnp.int32(0), jnp.bool_(True)
        return cls(
            output=Point(vec.zeros_like(point.x), zero, point.grad, zero, None),
            work=None,
            pacing=Pacing.fresh(zero),
            best=point,
            is_stale=yes,
            is_unseen=yes,
            num_calls=none,
            unmeasured=none,
            measured_move=zero + jnp.inf,
            goal=zero,
            floor=zero + jnp.inf,
        )
