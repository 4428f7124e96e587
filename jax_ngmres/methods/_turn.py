"""One turn of `Fused`: propose a point, evaluate the loss there, and update what is known.

The start, each trial of a search and each probe of the default stopping rule are all turns. So a
loop of them holds one copy of the loss, one product with the window and one update of it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import amended_if, computed_once, cond
from jax_ngmres._search.backtracking import Backtracking, Wolfe, weigh
from jax_ngmres._search.chord import Chord, Pair
from jax_ngmres._search.path import Kinks
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window.diagonal import Adaptation, updated_diagonal
from jax_ngmres._window.preconditioned import scaled_product
from jax_ngmres._window.scaling import Scaling, far_end_stretch
from jax_ngmres._window.secants import Direction, Secants
from jax_ngmres.methods import _decisions as decide
from jax_ngmres.methods._decisions import Decision
from jax_ngmres.methods._fused_memory import FusedMemory, WindowLengths
from jax_ngmres.methods._stepper import Cursor, Phase, Probe, Step, Turn


class Proposal(NamedTuple):
    x: Vector
    direction: Direction
    multiple: Array  # of the direction, that leads to `x`


class Evaluation(NamedTuple):
    point: Point
    from_inside: Vector | None  # see `Cursor`
    must_repeat: Array


@dataclasses.dataclass(frozen=True)
class FusedStepper:
    """`Fused` as a `Stepper`."""

    wolfe: Wolfe
    trust: float
    lengths: WindowLengths
    is_long: bool  # the window, by the library's own choice
    _monotone = True

    def _init(self, objective: Objective, point: Point) -> FusedMemory:
        return FusedMemory.empty(point, self.lengths.slots, self.lengths.trusted)

    def _resume(self, point: Point, memory: FusedMemory) -> FusedMemory:
        memory = memory.resized(self.lengths.slots, self.lengths.trusted)
        return memory._replace(secants=memory.secants.at(point))

    def _stored(self, memory: FusedMemory) -> FusedMemory:
        return memory.resized(self.lengths.stored, self.lengths.stored)

    def _advised(self, memory: FusedMemory, advice: Any) -> FusedMemory:
        return memory

    def _begin(
        self, objective: Objective, point: Point, is_stale: Array | bool
    ) -> tuple[Point, Cursor]:
        phase = jnp.where(is_stale, jnp.int32(Phase.START), jnp.int32(Phase.TRIAL))
        nowhere = objective.box and vec.each(lambda x: jnp.zeros_like(x, bool), point.x)
        return point, Cursor(phase, Backtracking.start(objective.layout.dtype), nowhere)

    def _advance(
        self,
        objective: Objective,
        point: Point,
        memory: FusedMemory,
        cursor: Cursor,
        budget: Array,
        probe: Probe | None = None,
    ) -> Turn:
        is_new_step = (cursor.phase == Phase.TRIAL) & (cursor.search.trials == 0)
        secants = memory.secants.primed(objective.projected(point), True, wanted=is_new_step)
        memory = memory._replace(secants=secants)
        proposal = propose(objective, point, memory, cursor, probe)
        seen = evaluate(objective, proposal.x, cursor.from_inside)
        return update(self, objective, point, memory, cursor, probe, proposal, seen)


def propose(
    objective: Objective, point: Point, memory: FusedMemory, cursor: Cursor, probe: Probe | None
) -> Proposal:
    """A trial lies along the recombination of the trusted pairs and the L-BFGS step from there."""
    is_trial, is_probe = cursor.phase == Phase.TRIAL, cursor.phase == Phase.PROBE
    initial = objective.precondition and functools.partial(
        _preconditioned, objective, point, memory.secants, is_trial
    )
    direction = memory.direction(objective.projected(point).grad, is_probe, initial)
    if objective.box is not None:
        direction = direction._replace(p=objective.box.feasible(point, direction.p))
    multiple = cursor.search.step
    trial = objective.reached(point.x, vec.scale(multiple, direction.p))
    x = vec.select(cursor.phase == Phase.START, point.x, trial)

    def look(_: Any, probe: Probe) -> tuple[Vector, Array]:
        move, multiple = probe.move(objective, direction.p, memory.secants.diagonal)
        return objective.reached(point.x, move), multiple

    if probe is not None:
        x, multiple = amended_if(is_probe, look, (x, multiple), probe)
    return Proposal(x, direction, multiple)


def evaluate(objective: Objective, x: Vector, from_inside: Vector | None) -> Evaluation:
    """A slope that is NaN on a bound says nothing. The turn is then repeated from just inside."""
    if objective.box is None or from_inside is None:
        return Evaluation(objective.evaluate(x), None, jnp.bool_(False))
    point = objective.unless_empty(objective.evaluate(x, from_inside))
    new = vec.each(lambda now, before: now & ~before, objective.box.undefined(point), from_inside)
    return Evaluation(point, vec.each(jnp.logical_or, from_inside, new), vec.any_of(new))


def update(
    stepper: FusedStepper,
    objective: Objective,
    point: Point,
    memory: FusedMemory,
    cursor: Cursor,
    probe: Probe | None,
    proposal: Proposal,
    seen: Evaluation,
) -> Turn:
    """Takes the phase's decision, and applies it to the point, the diagonal and the window."""
    old, is_probe = memory.secants, cursor.phase == Phase.PROBE
    pair = Pair.between(objective, point, seen.point, stays=is_probe)
    chord = Chord.of(objective, point, seen.point, pair, proposal.direction.p, old.diagonal)
    decision = _decision(
        stepper.wolfe, objective, point, memory, cursor, probe, proposal, seen, chord
    )
    scaling = Scaling.of(chord, decision.stretch, decision.keeps_pair, objective.layout.dtype)
    decision, scaling = computed_once((decision, scaling))

    how = Adaptation(rate=1.0)
    if stepper.is_long:
        known = proposal.multiple, old.num_pairs, objective.layout.size
        how = computed_once(Adaptation.for_long_window(scaling, chord, *known))
    adapts = scaling._replace(usable=scaling.usable & ~is_probe)
    diagonal, measured = updated_diagonal(old.diagonal, pair, adapts, how), None

    def measure(known: tuple[Vector, Any], probe: Probe, sums: Any) -> tuple[Vector, Any]:
        return probe.measure(objective, pair, known[0], sums)

    if probe is not None:
        sums = seen.point.value - point.value, chord.slope, chord.curvature
        diagonal, measured = amended_if(is_probe, measure, (diagonal, probe.measured), probe, sums)

    far_grad = objective.projected(seen.point).grad
    y_dot_s = None if objective.box else proposal.multiple * proposal.direction.y_dot_p
    memory = memory._replace(secants=old._replace(diagonal=diagonal)).with_pair(
        pair, scaling, chord.slope, far_grad, y_dot_s, decision, stepper.lengths, stepper.trust
    )
    step = Step(
        vec.select(decision.takes_point, seen.point, point),
        memory,
        num_evals=jnp.int32(1),
        length=decision.length,
        moved=decision.ends_step,
        restarted=decision.has_failed & decision.empties_window,
        stuck=decision.has_failed & old.is_empty,
        noise=decision.noise,
    )
    cursor = Cursor(decision.next_phase, decision.next_search, seen.from_inside)
    is_attempt = decision.is_accepted | decision.has_failed
    return Turn(step, cursor, is_attempt, measured, proposal.direction.is_positive)


def _decision(
    wolfe: Wolfe,
    objective: Objective,
    point: Point,
    memory: FusedMemory,
    cursor: Cursor,
    probe: Probe | None,
    proposal: Proposal,
    seen: Evaluation,
    chord: Chord,
) -> Decision:
    phase, noise = cursor.phase, objective.measured_noise
    assert noise is not None
    first = Backtracking.start(objective.layout.dtype)
    kinks = objective.box and Kinks.of(objective.box, point.x, proposal.direction.p)
    searched = weigh(wolfe, cursor.search, objective, point, seen.point, chord, kinks)
    stretch = far_end_stretch(objective, point, seen.point, chord.slope, chord.curvature)
    cases = [
        (phase == Phase.START, decide.after_start(seen.must_repeat, first, noise)),
        (seen.must_repeat, decide.repeated(phase, cursor.search, noise)),
    ]
    if probe is not None:
        probed = decide.after_probe(probe.keeps_pair, chord.curvature, first, noise)
        cases.insert(0, (phase == Phase.PROBE, probed))
    return vec.first_of(cases, otherwise=decide.after_trial(searched, stretch, memory.moved))


def _preconditioned(
    objective: Objective, point: Point, secants: Secants, is_trial: Array, q: Vector
) -> tuple[Vector, Array]:
    """P acts on the entries that are not active. Probes leave it out, and so check it."""
    precondition, active = objective.precondition, objective.box and objective.box.active(point)
    assert precondition is not None

    def free(v: Vector) -> Vector:
        return vec.without(active, v) if active else v

    def with_users() -> tuple[Vector, Array]:
        return scaled_product(lambda v: free(precondition(point.x, free(v))), secants, free(q))

    return cond(is_trial, with_users, lambda: (vec.multiply(secants.diagonal, q), ~is_trial))
