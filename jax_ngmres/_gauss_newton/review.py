"""Where a fit has ended, looks for a way down that J cannot show: off a saddle, or along a kink.

A smooth fit of full rank, in which every entry has moved, evaluates nothing here.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton import rows as algebra
from jax_ngmres._gauss_newton.decisions import Phase
from jax_ngmres._gauss_newton.kink import KinkSearch, Sides
from jax_ngmres._gauss_newton.spectrum import Spectral
from jax_ngmres._gauss_newton.state import Local, Solver
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import amended_if
from jax_ngmres._runtime.settings import kept_whole
from jax_ngmres._search import saddle
from jax_ngmres._search.exploring import explore
from jax_ngmres._search.saddle import Progress, SaddleSearch, Surroundings
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import STARTING, Status, Test
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_CLEAR = 16  # times the noise: a trial that gains a quarter of this is still accepted
_IDLE = 1e-5  # of the longest way that any entry has come; rounding takes one no further
_IN_DOUBT = 0.01  # the square of the part of b in the null space, whose entries are near 1


class _Around(NamedTuple):
    surroundings: Surroundings
    sides: Sides | None

    def is_above(self, seen: Point) -> Array:
        return self.surroundings.is_above(seen)


class _Searches(NamedTuple):
    """One after the other, in one loop, so that the program holds J only once more."""

    kink: KinkSearch | None
    saddle: SaddleSearch

    @property
    def is_on(self) -> Array:
        return self.saddle.is_on | (self.kink is not None and self.kink.is_on)

    def move(self, at: _Around) -> Vector:
        move = self.saddle.move(at.surroundings)
        return move if self.kink is None else vec.select(self.kink.is_on, self.kink.move, move)

    def after(self, at: _Around, seen: Point) -> "_Searches":
        new = self._replace(saddle=self.saddle.after(at.surroundings, seen))
        if self.kink is None or at.sides is None:
            return new
        kink = vec.select(at.is_above(seen), self.kink, self.kink.after_failure(at.sides, seen))
        return vec.select(self.kink.is_on, self._replace(kink=kink), new)


def reviewed(
    solver: Solver, start: Vector, max_steps: Array, objective: Objective, run: Run, budget: Array
) -> Run:
    """A lower point is left for the next turn to evaluate, and to count as a step."""
    point, local, records = run.state.point, run.memo.local, run.state.records
    has_failed = (run.status == Status.STALLED) | (run.status == Status.PRECISION_LIMIT)
    noise = _noise(solver, local)
    is_due = (run.met_tolerance | has_failed) & (local.model.cost > _CLEAR * noise)
    at, search = _saddle_search(solver, start, objective, run, noise, is_due)
    sides = kink = None
    if isinstance(local.subproblem, Spectral):
        undamped = local.subproblem._replace(damping=jnp.zeros_like(noise))
        sides = Sides(point, local.model, undamped.solve, _CLEAR * noise)
        is_regular = local.evidence.has_full_rank & ~local.evidence.doubts.is_blind
        kink = KinkSearch.begun_if(is_due & is_regular, sides)

    around, evaluate = _Around(at, sides), functools.partial(_evaluated, solver, objective, point)
    searches, has_found, spent = explore(
        evaluate, _Searches(kink, search), lambda _: around, budget
    )
    moves = has_found & (spent < budget) & (run.num_steps < max_steps)
    on_a_kink = kink is not None and searches.kink.is_minimum
    status = first_status(
        (moves, STARTING),
        (has_found & (spent < budget), Status.MAX_STEPS),
        (searches.is_on, Status.MAX_EVALS),
        (jnp.bool_(on_a_kink), Status.CONVERGED),
        (~moves, run.status),
    )
    x = vec.select(moves, objective.reached(point.x, searches.move(around)), point.x)
    records = records._replace(settled=jnp.where(on_a_kink, jnp.int32(Test.KINK), records.settled))
    return run._replace(
        state=run.state._replace(point=point._replace(x=x), records=records),
        status=status,
        num_evals=run.num_evals + spent,
        memo=run.memo._replace(phase=jnp.where(moves, jnp.int32(Phase.RESTART), run.memo.phase)),
    )


def _noise(solver: Solver, local: Local) -> Array:
    """Of the cost, in the model's units: its own rounding, and that of the residuals' terms."""
    model = local.model
    (variance,) = algebra.squares(vec.each(lambda r, u: abs(r) * u, model.residual, model.rounding))
    return 8 * solver.eps * model.cost + 4 * jnp.sqrt(variance) + local.evidence.floor**2


def _saddle_search(
    solver: Solver, start: Vector, objective: Objective, run: Run, noise: Array, is_due: Array
) -> tuple[Surroundings, SaddleSearch]:
    """Among J's null directions, and the entries that a symmetry may have kept where they began."""
    point, local, box = run.state.point, run.memo.local, objective.box
    model, sizes = local.model, saddle.sizes_at(point.x, run.state.records.scales.size)
    travel = vec.each(lambda x, first, n: abs(x - first) * n, point.x, start, model.column_norms)
    least = min(solver.eps**0.5, _IDLE) * vec.largest(travel)
    # On a bound J is taken just inside, where a slope of 0 is no longer exact.
    is_idle = vec.each(
        lambda travel, g, x, inside: (
            (travel < least) | ((travel == 0) & ((g == 0) | (x != inside)))
        ),
        *(travel, model.grad, point.x, objective.just_inside(point.x)),
    )

    def unit(scaling: Array, size: Array, is_idle: Array) -> Array:
        return jnp.where(is_idle, jnp.fmin(1 / scaling, size), vec.inverse_or_zero(scaling))

    units = vec.each(unit, local.scaling, sizes, is_idle)
    units = units if box is None else vec.without(box.pressed(point), units)

    def project(v: Vector) -> Vector:
        moved = vec.without(is_idle, vec.multiply(units, v))
        null = local.subproblem.null_part(model.jacobian, moved)
        return vec.where(is_idle, v, vec.multiply(vec.each(vec.inverse_or_zero, units), null))

    loss_unit = model.size**2
    at = Surroundings(point, sizes, units, loss_unit, noise * loss_unit, solver.eps, box, project)

    def begun(_: SaddleSearch) -> SaddleSearch:
        search = SaddleSearch.of(Progress.begun_if(is_due, vec.size(point.x) % 2**31, point.x), at)
        return search.only_if(vec.dot(search.residual, search.residual) > _IN_DOUBT)

    search = amended_if(is_due, begun, SaddleSearch.off(point.x))
    # Without the SVD each projection is a Krylov solve, so only b gets one.
    return at if solver.source.kind == "dense" else at._replace(project=lambda v: v), search


def _evaluated(solver: Solver, objective: Objective, centre: Point, move: Vector) -> Point:
    # Left to itself, XLA may split a dense J by its columns, and gather the data to suit them.
    placed = kept_whole if solver.source.kind == "dense" else lambda v: v
    x = placed(objective.reached(centre.x, move))
    rows, aux = solver.residuals.at(x)
    jacobian: Any = solver.source.jacobian(
        solver.residuals, objective.just_inside(x), rows, objective.box
    )
    grad = jacobian.transposed_times(
        vec.each(lambda w, r: w * w * r, solver.cost.weights(rows), rows)
    )
    grad = placed(grad)
    return Point(x, solver.cost.total(rows), grad, vec.largest(grad), aux)
