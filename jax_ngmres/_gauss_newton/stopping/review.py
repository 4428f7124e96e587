"""Where a fit has ended, looks for a way down that J cannot show: off a saddle, or along a kink.

A smooth fit of full rank, in which every entry has moved, evaluates nothing here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jax_ngmres._gauss_newton.phases import Phase
from jax_ngmres._gauss_newton.solver import Linearisation, Solver
from jax_ngmres._gauss_newton.stopping.kink import KinkSearch, Sides
from jax_ngmres._gauss_newton.subproblems.spectral import Spectral
from jax_ngmres._jacobian.factoring import is_factored_at_once
from jax_ngmres._jacobian.interface import Source
from jax_ngmres._problem.point import Point
from jax_ngmres._problem.rows import squared_norms
from jax_ngmres._runtime.drivers import driver, stage
from jax_ngmres._runtime.settings import kept_whole
from jax_ngmres._search import saddle
from jax_ngmres._search.exploring import Explored, explore
from jax_ngmres._search.saddle import Progress, SaddleSearch, Surroundings
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Run
from jax_ngmres._solve.status import RUNNING, Status, Test
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector

_CLEAR = 16  # times the noise: a trial that gains a quarter of this is still accepted
IDLE = 1e-5  # of the longest way that any entry has come; rounding takes one no further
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


class _Suspects(NamedTuple):
    """J's null directions, and the entries that a symmetry may have kept where they began."""

    units: Vector
    is_idle: Vector

    @stage
    def move(self, v: Vector) -> Vector:
        return vec.without(self.is_idle, vec.multiply(self.units, v))

    @stage
    def joined(self, v: Vector, null: Vector) -> Vector:
        per_unit = vec.each(vec.inverse_or_zero, self.units)
        return vec.where(self.is_idle, v, vec.multiply(per_unit, null))

    @stage
    def change(self, centre: Point, seen: Point) -> Vector:
        """Of the gradient, in these units."""
        return vec.multiply(self.units, vec.subtract(seen.grad, centre.grad))

    @stage
    def with_change(self, centre: Point, seen: Point, change: Vector) -> Point:
        change = vec.multiply(vec.each(vec.inverse_or_zero, self.units), change)
        return seen._replace(grad=vec.add(centre.grad, change))

    def part_of(self, local: Linearisation, v: Vector) -> Vector:
        return self.joined(v, local.subproblem.null_part(local.model.jacobian, self.move(v)))


def reviewed(
    solver: Solver, source: Source, start: Vector, max_steps: Array, run: Run, budget: Array
) -> Run:
    """A lower point is left for the next turn to evaluate, and to count as a step."""
    local = run.memo.local.with_source(source)
    is_due, around, searches, suspects = _begun(solver, local, start, run._replace(memo=None))

    def in_doubt(search: SaddleSearch) -> SaddleSearch:
        return _aimed(search, around.surroundings, suspects.part_of(local, search.residual))

    searches = searches._replace(saddle=driver().once_if(is_due, in_doubt, searches.saddle))
    if solver.is_dense:
        project = Partial(_Suspects.part_of, suspects, local)
        around = around._replace(surroundings=around.surroundings._replace(project=project))

    def evaluate(move: Vector) -> Point:
        """Matrix-free, a projection is a long Krylov solve, so only b gets one."""
        seen = _evaluated(solver, source, centre := run.state.point, move)
        if solver.is_dense or not is_factored_at_once(source):
            return seen
        change = suspects.part_of(local, suspects.change(centre, seen))
        return suspects.with_change(centre, seen, change)

    found = explore(evaluate, searches, lambda _: around, budget)
    return _concluded(solver, run, around, found, max_steps, budget)


@stage
def _begun(
    solver: Solver, local: Linearisation, start: Vector, run: Run
) -> tuple[Array, _Around, _Searches, _Suspects]:
    point, model, noise = run.state.point, local.model, _noise(solver, local)
    has_failed = (run.status == Status.STALLED) | (run.status == Status.PRECISION_LIMIT)
    is_due = (run.met_tolerance | has_failed) & (model.cost > _CLEAR * noise)
    sizes = saddle.sizes_at(point.x, run.state.records.scales.size)
    suspects = _suspects(solver, local, point, start, sizes)
    at = Surroundings(
        centre=point,
        sizes=sizes,
        units=suspects.units,
        loss_unit=model.size**2,
        noise=noise * model.size**2,
        eps=solver.eps,
        box=solver.objective.box,
    )
    search = SaddleSearch.of(Progress.begun_if(is_due, vec.size(point.x) % 2**31, point.x), at)
    sides = kink = None
    if isinstance(local.subproblem, Spectral):
        sides = Sides(point, model, Partial(Spectral.solve, local.subproblem), _CLEAR * noise)
        is_regular = local.evidence.has_full_rank & ~local.evidence.diagnosis.is_blind
        kink = KinkSearch.begun_if(is_due & is_regular, sides)
    return is_due, _Around(at, sides), _Searches(kink, search), suspects


def _noise(solver: Solver, local: Linearisation) -> Array:
    """Of the cost, in the model's units: its own rounding, and that of the residuals' terms."""
    model = local.model
    (variance,) = squared_norms(vec.each(lambda r, u: abs(r) * u, model.residual, model.rounding))
    noise = 8 * solver.eps * model.cost + 4 * jnp.sqrt(variance) + local.evidence.floor**2
    if solver.is_dense:
        return noise
    # A large fit may have ended on purpose, with a gain left that cannot matter.
    return noise + jnp.where(local.evidence.has_full_rank, local.evidence.scatter / _CLEAR, 0) ** 2


def _suspects(
    solver: Solver, local: Linearisation, point: Point, start: Vector, sizes: Vector
) -> _Suspects:
    model, box = local.model, solver.objective.box
    travel = vec.each(lambda x, first, n: abs(x - first) * n, point.x, start, model.column_norms)
    least = min(solver.eps**0.5, IDLE) * vec.largest(travel)

    def is_idle(travel: Array, g: Array, x: Array, inside: Array) -> Array:
        # On a bound J is taken just inside, where a slope of 0 is no longer exact.
        return (travel < least) | ((travel == 0) & ((g == 0) | (x != inside)))

    def unit(scaling: Array, size: Array, is_idle: Array) -> Array:
        return jnp.where(is_idle, jnp.fmin(1 / scaling, size), vec.inverse_or_zero(scaling))

    idle = vec.each(is_idle, travel, model.grad, point.x, solver.objective.just_inside(point.x))
    units = vec.each(unit, local.scaling, sizes, idle)
    return _Suspects(units if box is None else vec.without(box.pressed(point), units), idle)


@stage
def _aimed(search: SaddleSearch, at: Surroundings, b: Vector) -> SaddleSearch:
    search = search._replace(residual=b, direction=vec.multiply(at.units, b))
    return search.only_if(vec.dot(b, b) > _IN_DOUBT)


@stage
def _evaluated(solver: Solver, source: Source, centre: Point, move: Vector) -> Point:
    objective = solver.objective
    # Left to itself, XLA may split a dense J by its columns, and gather the data to suit them.
    placed = kept_whole if solver.is_dense else lambda v: v
    x = placed(objective.reached(centre.x, move))
    (rows, aux), inside = source.residuals.at(x), objective.just_inside(x)
    pulls = vec.each(lambda w, r: w * w * r, solver.cost.weights(rows), rows)
    if solver.is_dense:  # whose NaN entries are then mended
        grad = placed(source.jacobian(inside, rows, objective.box).transposed_times(pulls))
    else:
        grad = source.gradient(inside, pulls)
    return Point(x, solver.cost.total(rows), grad, vec.largest(grad), aux)


@stage
def _concluded(
    solver: Solver, run: Run, around: _Around, found: Explored, max_steps: Array, budget: Array
) -> Run:
    (searches, has_found, spent), records = found, run.state.records
    moves = has_found & (spent < budget) & (run.num_steps < max_steps)
    on_a_kink = searches.kink is not None and searches.kink.is_minimum
    status = first_status(
        (moves, RUNNING),
        (has_found & (spent < budget), Status.MAX_STEPS),
        (searches.is_on, Status.MAX_EVALS),
        (jnp.bool_(on_a_kink), Status.CONVERGED),
        (~moves, run.status),
    )
    records = records._replace(settled=jnp.where(on_a_kink, jnp.int32(Test.KINK), records.settled))
    lower = solver.objective.reached(run.state.point.x, searches.move(around))
    return run._replace(
        state=run.state._replace(records=records),
        status=status,
        num_evals=run.num_evals + spent,
        memo=run.memo.heading_for(lower, Phase.ESCAPE),
    )
