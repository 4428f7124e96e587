"""The one protocol by which the driver and `ngmres()` step a method.

A *turn* is one call of `_advance`. Most methods take a whole step in it. `Fused` evaluates the loss
once a turn, and keeps a cursor that says how far its step has come.
"""

import abc
import enum
from typing import Any, NamedTuple, Protocol

from jax import Array

from jax_ngmres._problem.objective import Objective
from jax_ngmres._problem.point import Point
from jax_ngmres._runtime.loops import once_if
from jax_ngmres._search.backtracking import Backtracking
from jax_ngmres._search.chord import Pair
from jax_ngmres._search.line_search import Search
from jax_ngmres._trees.vector import Vector


class Step(NamedTuple):
    """One attempt at a step. One that did not move is not counted, and is tried again."""

    point: Point
    memory: Any
    num_evals: Array
    length: Array
    moved: Array
    restarted: Array
    stuck: Array  # another attempt would not move either
    noise: Array | None = None  # of the loss, as the search measured it
    evidence: Any = None  # for a stopping rule that knows the method

    @classmethod
    def after(cls, search: Search, memory: Any, restarted: Array, stuck: Array) -> "Step":
        """The step of a method that searches once."""
        counts = search.num_evals, search.step, search.moved
        return cls(search.point, memory, *counts, restarted, stuck, search.noise)


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0  # the point itself
    TRIAL = 1  # of a line search
    PROBE = 2  # a stopping rule's look around the point


class Cursor(NamedTuple):
    """What one turn tells the next. It is not stored: a resumed solve begins a new step."""

    phase: Array
    search: Backtracking
    from_inside: Vector | None  # with bounds: the entries whose slope has been NaN on one


class Probe(Protocol):
    """A stopping rule's measurement of the loss near the point, which does not move. A pytree."""

    @property
    def keeps_pair(self) -> Array:
        """If not, the window is emptied."""

    @property
    def measured(self) -> Any:
        """What the probes before it have shown."""

    def move(
        self, objective: Objective, direction: Vector, diagonal: Vector
    ) -> tuple[Vector, Array]:
        """Where to look, and what multiple of `direction` that is."""

    def measure(
        self, objective: Objective, pair: Pair, diagonal: Vector, seen: tuple[Array, Array, Array]
    ) -> tuple[Vector, Any]:
        """The new diagonal and `measured`. `seen` is the loss's change, gᵀs and yᵀs."""


class Turn(NamedTuple):
    """After a whole step, all but `step` is None."""

    step: Step  # its `length` is that so far, and it has `moved` only once it is complete
    cursor: Cursor | None = None
    is_attempt: Array | None = None  # a trial was accepted, or the search gave up
    measured: Any = None  # by the probe, if one was given
    is_positive: Array | None = None  # the user's preconditioner, if there is one


class Stepper(Protocol):
    """A `Method` set to work on one problem, or the recombination of `accelerate`."""

    @property
    def _monotone(self) -> bool:
        """Whether the latest iterate is always the best one."""

    def _init(self, objective: Objective, point: Point) -> Any:
        """The memory at the start."""

    def _resume(self, point: Point, memory: Any) -> Any:
        """A stored memory, made fit for work at `point`, whose gradient may have changed."""

    def _stored(self, memory: Any) -> Any:
        """The memory in the form that users keep."""

    def _begin(
        self, objective: Objective, point: Point, is_stale: Array | bool
    ) -> tuple[Point, Cursor | None]:
        """Has a stale point evaluated: now, or by the first turn."""

    def _advance(
        self,
        objective: Objective,
        point: Point,
        memory: Any,
        cursor: Any,
        budget: Array,
        probe: Probe | None = None,
    ) -> Turn:
        """Spends at most `budget` evaluations. That is 0 only if the turn is to be discarded."""

    def _advised(self, memory: Any, advice: Any) -> Any:
        """The memory after a stopping rule's advice."""


class WholeSteps(abc.ABC):
    """The part of a `Stepper` that is the same for all that take a whole step a turn."""

    @abc.abstractmethod
    def _step(self, objective: Objective, point: Point, memory: Any, budget: Array) -> Step: ...

    def _resume(self, point: Point, memory: Any) -> Any:
        return memory

    def _stored(self, memory: Any) -> Any:
        return memory

    def _begin(
        self, objective: Objective, point: Point, is_stale: Array | bool
    ) -> tuple[Point, None]:
        return once_if(is_stale, lambda old: objective.entered_at(old.x), point), None

    def _advance(
        self,
        objective: Objective,
        point: Point,
        memory: Any,
        cursor: None,
        budget: Array,
        probe: Probe | None = None,
    ) -> Turn:
        return Turn(self._step(objective, point, memory, budget))

    def _advised(self, memory: Any, advice: Any) -> Any:
        return memory
