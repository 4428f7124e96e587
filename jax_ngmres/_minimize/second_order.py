"""The last test of a minimum: a search for negative curvature finds no way down from it.

The search's points are evaluated by turns of `Fused`, so that its program holds the loss once.
Other methods give it a loop of its own. So does a large problem, which then needs no more memory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._minimize import probe
from jax_ngmres._minimize.probe import Measured
from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._search import saddle
from jax_ngmres._search.exploring import explore
from jax_ngmres._search.saddle import Progress, SaddleSearch, Surroundings
from jax_ngmres._solve.rule import first_status
from jax_ngmres._solve.state import Run, State
from jax_ngmres._solve.status import PROBING, RUNNING, Status
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres.methods._stepper import Phase

MOST_IN_TURNS = 2**16  # unknowns
_MOST_COMPARED = 128  # entries, each with every other. A larger problem is always searched
_ATTEMPTS_PER_PRODUCT = 25  # so that a search which finds nothing adds under a tenth to a solve


class Doubt(NamedTuple):
    """What is known of a point that has passed the tests of its slopes."""

    objective: Objective
    start: Vector
    measured: Measured  # by the probes, or zeros if the gradient is exactly zero
    diagonal: Vector | None  # of the inverse Hessian

    def first_progress(self, state: State) -> Progress:
        """The probes' directions show a saddle, unless the solve's symmetry confines them too."""
        layout, x, is_wanted = self.objective.layout, state.point.x, jnp.bool_(True)
        if layout.packed and layout.size <= _MOST_COMPARED:
            is_wanted = self.measured.dips | _is_symmetric(x[0], self.start[0], layout.eps)
        whole_hessian = layout.size * probe.spans(layout)
        least = jnp.maximum(state.records.attempts // _ATTEMPTS_PER_PRODUCT, whole_hessian)
        return Progress.begun_if(is_wanted, least, x)

    def noise(self, value: Array) -> Array:
        blur = self.measured.blur.astype(value.dtype)
        return jnp.maximum(self.objective.noise(value), jnp.where(jnp.isfinite(blur), blur, 0))


def searched(doubt: Doubt, run: Run, budget: Array) -> tuple[Run, Array]:
    """The run after a whole search, and whether that has moved it."""
    objective, (point, best, _, records) = doubt.objective, run.state
    noise = doubt.noise(point.value)

    def around(count: Array) -> Surroundings:
        known = probe.tied((point, doubt.diagonal), to=count)
        return _surroundings(objective, known[0], records.scales.size, noise, known[1])

    def evaluate(move: Vector) -> Point:
        return objective.evaluate(objective.reached(point.x, move))

    search = SaddleSearch.of(doubt.first_progress(run.state), around(budget))
    search = search.only_if(run.met_tolerance)
    search, has_found, spent = explore(evaluate, search, around, budget)
    has_moved = has_found & (spent < budget)
    point = once_if(has_moved, lambda _: evaluate(search.move(around(spent))), point)
    spent += has_moved
    status = first_status(
        (has_moved, RUNNING), (search.is_on, Status.MAX_EVALS), (~has_moved, run.status)
    )
    state = run.state._replace(point=point, best=best and vec.select(has_moved, point, best))
    return run._replace(state=state, status=status, num_evals=run.num_evals + spent), has_moved


class InTurns(NamedTuple):
    """A search that is under way. The run's own point is then the one that was looked at."""

    search: SaddleSearch
    centre: Point
    noise: Array

    @classmethod
    def off(cls, point: Point) -> "InTurns":
        return cls(SaddleSearch.off(point.x), point, jnp.zeros_like(point.value))


def advanced(doubt: Doubt, run: Run, budget: Array) -> tuple[Run, Array]:
    """Begins a search or takes in its latest point, and asks for the next. Returns as above."""
    objective, old, seen = doubt.objective, run.search, run.state.point
    was_on = old.search.is_on
    centre, noise = vec.select(was_on, (old.centre, old.noise), (seen, doubt.noise(seen.value)))
    at = _surroundings(objective, centre, run.state.records.scales.size, noise, doubt.diagonal)
    begun = SaddleSearch.of(doubt.first_progress(run.state), at).only_if(run.met_tolerance)
    has_moved = was_on & at.is_above(seen)
    search = vec.select(was_on, old.search.after(at, seen), begun).only_if(~has_moved)

    looks = search.is_on & (budget > 0)
    status = first_status(
        (has_moved, RUNNING),
        (looks, PROBING),
        (search.is_on, Status.MAX_EVALS),
        (~looks, run.status),
    )
    x = vec.select(looks, objective.reached(centre.x, search.move(at)), centre.x)
    point = vec.select(has_moved, seen, centre._replace(x=x))
    cursor = run.cursor._replace(phase=jnp.where(looks, jnp.int32(Phase.START), run.cursor.phase))
    run = run._replace(state=run.state._replace(point=point), status=status, cursor=cursor)
    return run._replace(search=InTurns(search.only_if(looks), centre, noise)), has_moved


def _is_symmetric(x: Array, start: Array, eps: float) -> Array:
    """Whether two entries are of one size, or one is 0 or has not moved. Rounding may part them."""
    slack, others = eps ** (1 / 3) * abs(x), ~jnp.eye(len(x), dtype=bool)
    has_twin = jnp.any(others & (abs(abs(x[:, None]) - abs(x)) <= slack), axis=0)
    return jnp.any(has_twin | (abs(x - start) <= slack) | (x == 0))


def _surroundings(
    objective: Objective, point: Point, largest: Array, noise: Array, diagonal: Vector | None
) -> Surroundings:
    """An entry's unit comes from the inverse Hessian's `diagonal`, but is at most its size."""
    layout, box = objective.layout, objective.box
    extent = objective.extent(point.value)
    units = sizes = saddle.sizes_at(point.x, largest)
    if diagonal is not None:
        root = jnp.sqrt(extent).astype(layout.dtype)
        own = vec.each(lambda d: root * jnp.sqrt(d), diagonal)
        units = vec.each(
            lambda own, size: jnp.where(own > 0, jnp.fmin(own, size), size), own, sizes
        )
    units = units if box is None else vec.without(box.pressed(point), units)
    return Surroundings(
        point, sizes, units, jnp.where(extent > 0, extent, 1), noise, layout.eps, box
    )
