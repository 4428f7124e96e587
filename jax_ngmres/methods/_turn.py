"""One turn of `Fused`: choose a point, evaluate the loss there, and learn from it.

The start, each trial of a search and each probe of the default stopping rule are all turns. So a
loop of them holds one copy of the loss, one product with the window and one update of it.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import amended_if, computed_once, cond
from jax_ngmres._search.backtracking import Backtracking, Outcome, Wolfe, weigh
from jax_ngmres._search.chord import Chord, Pair
from jax_ngmres._search.path import Kinks
from jax_ngmres._trees import vector as vec
from jax_ngmres._trees.vector import Vector
from jax_ngmres._window import trust
from jax_ngmres._window.diagonal import updated_diagonal
from jax_ngmres._window.preconditioned import scaled_product
from jax_ngmres._window.scaling import Scaling, far_end_stretch
from jax_ngmres._window.secants import Secants
from jax_ngmres.methods._fused import Fused, FusedMemory
from jax_ngmres.methods._method import Step


class Probe(Protocol):
    """A stopping rule's measurement of the loss near the point, which does not move. A pytree."""

    @property
    def keeps_pair(self) -> Array:
        """If not, the window is emptied."""

    @property
    def findings(self) -> Any: ...

    def move(
        self, objective: Objective, direction: Vector, diagonal: Vector
    ) -> tuple[Vector, Array]:
        """Where to look, and what multiple of `direction` that is."""

    def measure(
        self, objective: Objective, pair: Pair, diagonal: Vector, seen: tuple[Array, Array, Array]
    ) -> tuple[Vector, Any]:
        """The new diagonal and findings. `seen` is the loss's change, gᵀs and yᵀs."""


class Plan(NamedTuple):
    """What one turn tells the next. It is not stored: a resumed solve begins a new step."""

    search: Backtracking
    from_inside: Vector | None  # with bounds: the entries whose slope has been NaN on one

    @classmethod
    def first(cls, objective: Objective, x: Vector, is_evaluated: Array | bool) -> "Plan":
        search = Backtracking.start(objective.layout.dtype)
        nowhere = vec.each(lambda part: jnp.zeros_like(part, bool), x)
        return cls(search._replace(step=search.step * is_evaluated), objective.box and nowhere)

    @property
    def is_start(self) -> Array:
        """Whether the point has yet to be evaluated, which takes a step of zero."""
        return self.search.step == 0


class Turn(NamedTuple):
    step: Step  # its `length` is that so far, and it has `moved` only once it is complete
    plan: Plan
    is_attempt: Array  # the trial was accepted, or the search gave up
    findings: Any
    is_positive: Array | None  # the user's preconditioner, if there is one


class _Decision(NamedTuple):
    """All that a turn decides."""

    length: Array
    noise: Array
    scaling: Scaling
    search: Backtracking  # for the next turn
    is_taken: Array  # the trial becomes the point
    is_accepted: Array  # and that was by the search
    is_complete: Array
    has_failed: Array
    empties: Array  # the window


def take_turn(
    method: Fused,
    objective: Objective,
    point: Point,
    memory: FusedMemory,
    plan: Plan,
    probe: Probe | None = None,
    is_probe: Array | bool = False,
) -> Turn:
    box, is_probe = objective.box, jnp.asarray(is_probe)
    is_trial = ~plan.is_start & ~is_probe

    # Choose a point: a recombination of the trusted pairs, and an L-BFGS step from there.
    projected, is_new_step = objective.projected(point), is_trial & (plan.search.trials == 0)
    secants = memory.secants.primed(projected, own_units=True, wanted=is_new_step)
    alpha = jnp.where(is_probe, 0, trust.solve(memory.whitener, -secants.s_dot_g))
    initial = objective.precondition and functools.partial(
        _preconditioned, objective, point, secants, is_trial
    )
    p, y_dot_p, is_positive = secants.direction(projected.grad, alpha, is_probe, initial)
    p = p if box is None else box.feasible(point, p)
    multiple = plan.search.step
    x = vec.select(plan.is_start, point.x, objective.reached(point.x, vec.scale(multiple, p)))
    if probe is not None:

        def look(_: Any, probe: Probe) -> tuple[Vector, Array]:
            move, multiple = probe.move(objective, p, secants.diagonal)
            return objective.reached(point.x, move), multiple

        x, multiple = amended_if(is_probe, look, (x, multiple), probe)

    # Evaluate it, and decide.
    trial, from_inside, must_repeat = _evaluate(objective, x, plan.from_inside)
    pair = Pair.between(objective, point, trial, stays=is_probe)
    chord = Chord.of(objective, point, trial, pair, p, secants.diagonal)
    wolfe = Wolfe(method.c1, method.c2, method.max_search_evals)
    kinks = box and Kinks.of(box, point.x, p)
    outcome = weigh(wolfe, plan.search, objective, point, trial, chord, kinks)
    idle = Outcome.idle(plan.search, objective.measured_noise)
    outcome = vec.select(is_trial & ~must_repeat, outcome, idle)

    has_failed = outcome.is_over & (outcome.search.length == 0)
    # A failure ends all trust. That is remedy enough if recombination spoiled descent.
    empties, learns = has_failed & ~(outcome.is_uphill & memory.moved), outcome.shows_curvature
    stretch = far_end_stretch(objective, point, trial, chord.slope, chord.curvature)
    if probe is not None:
        empties, learns = vec.select(
            is_probe, (~probe.keeps_pair, probe.keeps_pair), (empties, learns)
        )
        stretch = jnp.where(is_probe, jnp.sign(chord.curvature), stretch)
    begins_step = outcome.is_over | is_probe | (plan.is_start & ~must_repeat)
    decision = _Decision(
        outcome.search.length,
        outcome.noise,
        Scaling.of(chord, stretch, learns, multiple.dtype),
        vec.select(begins_step, Backtracking.start(multiple.dtype), outcome.search),
        is_taken=outcome.accepted | plan.is_start,
        is_accepted=outcome.accepted,
        is_complete=outcome.is_over & ~has_failed,
        has_failed=has_failed,
        empties=empties,
    )
    decision = computed_once(decision)

    # Learn from it.
    adapts = decision.scaling._replace(usable=decision.scaling.usable & ~is_probe)
    diagonal, findings = updated_diagonal(secants.diagonal, pair, adapts, adapt=True), None
    if probe is not None:

        def measure(known: tuple[Vector, Any], probe: Probe, seen: Any) -> tuple[Vector, Any]:
            return probe.measure(objective, pair, known[0], seen)

        seen = trial.value - point.value, chord.slope, chord.curvature
        diagonal, findings = amended_if(is_probe, measure, (diagonal, probe.findings), probe, seen)
    memory = memory._replace(secants=secants._replace(diagonal=diagonal))
    far_grad, y_dot_s = objective.projected(trial).grad, None if box else multiple * y_dot_p
    memory = _with_pair(method, memory, decision, pair, chord.slope, far_grad, y_dot_s)

    step = Step(
        vec.select(decision.is_taken, trial, point),
        memory,
        num_evals=jnp.int32(1),
        length=decision.length,
        moved=decision.is_complete,
        restarted=decision.has_failed & decision.empties,
        stuck=decision.has_failed & secants.is_empty,
        noise=decision.noise,
    )
    is_attempt = decision.is_accepted | decision.has_failed
    return Turn(step, Plan(decision.search, from_inside), is_attempt, findings, is_positive)


def _preconditioned(
    objective: Objective, point: Point, secants: Secants, is_trial: Array, q: Vector
) -> tuple[Vector, Array]:
    """P acts on the entries that no bound holds. Probes leave it out, and so check it."""
    precondition, held = objective.precondition, objective.box and objective.box.held(point)
    assert precondition is not None

    def free(v: Vector) -> Vector:
        return vec.without(held, v) if held else v

    def with_users() -> tuple[Vector, Array]:
        return scaled_product(lambda v: free(precondition(point.x, free(v))), secants, free(q))

    return cond(is_trial, with_users, lambda: (vec.multiply(secants.diagonal, q), ~is_trial))


def _evaluate(
    objective: Objective, x: Vector, from_inside: Vector | None
) -> tuple[Point, Vector | None, Array]:
    """A slope that is NaN on a bound says nothing. The turn is then repeated from just inside."""
    if objective.box is None or from_inside is None:
        return objective.evaluate(x), None, jnp.bool_(False)
    trial = objective.unless_empty(objective.evaluate(x, from_inside))
    new = vec.each(lambda now, before: now & ~before, objective.box.undefined(trial), from_inside)
    return trial, vec.each(jnp.logical_or, from_inside, new), vec.any_of(new)


def _with_pair(
    method: Fused,
    memory: FusedMemory,
    decision: _Decision,
    pair: Pair,
    slope: Array,
    far_grad: Vector,
    y_dot_s: Array | None,
) -> FusedMemory:
    """The one update of the window. A usable pair whose end is not taken is a probe's."""
    scaling, old = decision.scaling, memory.secants
    secants, border = old.push(pair, scaling, far_grad, y_dot_s)
    is_new = scaling.usable & (border.ages == 0)
    unmoved = jnp.where(is_new, scaling.s * slope.astype(scaling.s.dtype), old.s_dot_g)
    secants = secants._replace(s_dot_g=jnp.where(decision.is_taken, secants.s_dot_g, unmoved))

    window: Array | int = method.window
    if len(border.ages) > window:  # the further slots are for probes alone
        window = jnp.where(decision.is_accepted, window, len(border.ages))
        secants = secants.newest(border.ages < window)
    whitener = trust.extend(memory.whitener, *border, window, method.trust)
    whitener = jnp.where(scaling.usable, whitener, memory.whitener)
    return FusedMemory(
        secants.cleared(decision.empties),
        jnp.where(decision.has_failed | decision.empties, 0, whitener),
        decision.is_accepted | (memory.moved & ~decision.has_failed),
    )
