"""A trial of the point without a part that seems needless.

Nothing else ends the approach to an answer of exactly zero, whose rounding shrinks with it. And
redundant parameters that have grown to cancel each other hide the fit in their rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.phases import Phase, Request
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.steps.acceptance import Reduction
from jax_ngmres._problem.rows import Rows
from jax_ngmres._runtime.drivers import stage
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_SHRINKS = 0.9  # of an entry, left by the undamped step: a root of order ten leaves as much


class Simplification(NamedTuple):
    x: Vector
    is_due: Array
    drops_null_part: Array  # that is the part, rather than entries that tend to zero

    @classmethod
    def of(
        cls, solver: Solver, local: Linearisation, reach: Vector, restarts: Array
    ) -> "Simplification":
        x, at, null = local.point.x, local.evidence, local.subproblem.null_space(local.point.x)

        def tends_to_zero(x: Array, step: Array, reach: Array) -> Array:
            return (abs(x) <= solver.eps**0.5 * reach) & (abs(x + step) < _SHRINKS * abs(x))

        zeros = vec.each(tends_to_zero, x, local.subproblem.newton, reach)
        has_zeros = vec.any_of(zeros) & ~at.diagnosis.is_settled & ~at.is_within_errors
        drops = restarts & at.diagnosis.cancels & ~null.is_empty & (not solver.seeks_root)
        simpler = vec.select(drops, vec.subtract(x, null.part), vec.without(zeros, x))
        return cls(simpler, is_due=drops | has_zeros, drops_null_part=drops)

    @stage
    def request(self, x: Vector) -> Request:
        return Request(jnp.int32(Phase.SIMPLIFY), vec.subtract(self.x, x), vec.zeros_like(x))

    def accepts(self, local: Linearisation, rows: Rows, trial: Reduction) -> Array:
        """If the part was needless. Zeros must cancel some residual exactly."""
        cancels = vec.each(lambda new, old: (new == 0) & (old != 0), rows, local.model.rows)
        # The null part is known only to a few times the rounding.
        slack = trial.noise + self.drops_null_part * 8 * local.evidence.floor**2
        return (trial.actual >= -slack) & (vec.any_of(cancels) | self.drops_null_part)
