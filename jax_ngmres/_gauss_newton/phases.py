"""What a solve may ask for next."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._problem.rows import Rows
from jax_ngmres._solve.status import RUNNING, Status, Test
from jax_ngmres._trees.vector import Vector


class Phase(enum.IntEnum):
    # To linearise at a point.
    MOVE = 0  # the trial that has just been accepted
    START = 1  # this and the next three must first be evaluated
    RETURN = 2  # after a step that had to be undone, or as a continuation begins or ends
    RESTART = 3  # forgetting the scaling and the radius, which may be what stopped the solve
    ESCAPE = 4  # a restart at the lower point that a review has found
    # To try a step.
    STEP = 5
    RECOMBINE = 6
    CONTINUE = 7  # in pseudo-time
    SIMPLIFY = 8
    # To probe, for the stopping rule.
    FAR = 9
    NEAR = 10
    LEAVE = 11


PROBES = Phase.FAR, Phase.NEAR, Phase.LEAVE


def is_among(phase: Array, first: Phase, last: Phase) -> Array:
    return (phase >= first) & (phase <= last)


class Verdict(NamedTuple):
    phase: Array
    status: Array
    test: Array  # that a success met


def go_on(phase: Array | Phase) -> Verdict:
    return Verdict(jnp.int32(phase), jnp.int32(RUNNING), jnp.int32(Test.NONE))


def end(status: Array | Status, test: Array | Test = Test.NONE) -> Verdict:
    return Verdict(jnp.int32(Phase.STEP), jnp.int32(status), jnp.int32(test))


class Request(NamedTuple):
    """For the residuals at x + `move`, and their second derivative at x along `direction`."""

    phase: Array
    move: Vector
    direction: Vector


class Evaluation(NamedTuple):
    x: Vector
    rows: Rows
    aux: Any


class Reply(NamedTuple):
    phase: Array
    at: Evaluation
    change: Rows  # of the weighted residuals, as the linear model predicts it
    curvature: Rows | None  # weighted; None if the function has no second derivative
