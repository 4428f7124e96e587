"""What a solve carries from one point to the next."""

from typing import Any, NamedTuple

from jax import Array

from jax_ngmres._gauss_newton.phases import Evaluation, Phase, Verdict, go_on
from jax_ngmres._gauss_newton.steps.continuation import Continuation
from jax_ngmres._gauss_newton.steps.plateau import Departure
from jax_ngmres._gauss_newton.steps.recombination import Past, Secant
from jax_ngmres._gauss_newton.steps.simplification import Simplification
from jax_ngmres._gauss_newton.stopping.fading import Fading
from jax_ngmres._gauss_newton.stopping.patience import Patience
from jax_ngmres._gauss_newton.subproblems.interface import Hint
from jax_ngmres._problem.rows import Rows
from jax_ngmres._trees.vector import Vector


class Memory(NamedTuple):
    """A stored format: see docs/checkpoints.md. There a flat vector is a bare array."""

    units: Any  # the scaling: J's column norms, but at least half of what they were a step ago
    radius: Array  # or as stored during a continuation, the pseudo-time step
    reach: Any  # the largest size that each entry has had
    rank: Array  # the highest that J has had
    past: Past | None


class Course(NamedTuple):
    """The scalars that steer a solve."""

    verdict: Verdict
    radius: Array
    patience: Patience
    continuation: Continuation | None


class Trial(NamedTuple):
    """The latest, as the point where it ends will need it."""

    phase: Array
    has_shrunk: Array  # the radius
    room: Array  # the new radius, over the step's length
    is_confirming: Array  # it was the undamped step, and under √eps of x
    if_undone: tuple[Array, Patience]  # with the radius
    departure: Departure
    secant: Secant | None


class Transit(NamedTuple):
    """The way to the next point. A resumed solve makes it anew."""

    course: Course
    to: Evaluation
    trial: Trial
    weights: Rows | None  # of a root's equations
    hint: Hint | None
    fading: Fading | None  # of a large fit
    must_pay: Array | None = None  # with a user's step, which takes over again if these do not
    simplification: Simplification | None = None  # this and the next are known once it has arrived
    local: Any = None  # a `Linearisation`, with no source

    def heading_for(self, x: Vector, phase: Array | Phase) -> "Transit":
        course = self.course._replace(verdict=go_on(phase))
        return self._replace(course=course, to=self.to._replace(x=x))
