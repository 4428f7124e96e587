"""When `least_squares` and `root` stop, and whether that is a success.

A solve goes on until it has settled, or no step helps. It then succeeds by one of these tests:

- `WITHIN_ERRORS`: the step that is left is under a quarter of the fit's standard errors.
- `ROUNDING`: what is left is within the rounding of the terms that the residuals are made of.
- `NOISE`: J predicts a long step but not a short one, so what is left is noise in the function.
- `CURVATURE`: J is singular, but the cost of the fit curves upward along the step.

Rounding and noise are an excuse only if they are small, J holds across them, and the residuals
grow on moving away. A solve that fails is restarted once. A fit then goes to `review`, which may
find a way down, or pass it by one more test:

- `KINK`: the cost has a kink, and rises on both sides of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_ngmres._gauss_newton.decisions import Patience, Phase
from jax_ngmres._gauss_newton.evidence import Evidence
from jax_ngmres._solve.status import RUNNING, Status, Test
from jax_ngmres._trees.vector import first_of


class Probed(NamedTuple):
    """What the latest evaluation showed. Each field is read only after its own probe."""

    is_curved: Array  # FAR
    is_linear: Array  # FAR
    is_noisy: Array  # NEAR
    grows: Array  # LEAVE


class Verdict(NamedTuple):
    phase: Array
    status: Array
    test: Array  # that a success met


def go_on(phase: Array | Phase) -> Verdict:
    return Verdict(jnp.int32(phase), jnp.int32(RUNNING), jnp.int32(Test.NONE))


def end(status: Array | Status, test: Array | Test = Test.NONE) -> Verdict:
    return Verdict(jnp.int32(Phase.STEP), jnp.int32(status), jnp.int32(test))


def by_default(
    phase: Array, at: Evidence, probed: Probed, patience: Patience, is_flatter: Array, trial: Array
) -> Verdict:
    """`trial` is the phase to go on with. `is_flatter`: a fit's gradient has all but gone."""
    assert at.doubts is not None
    doubts = at.doubts
    is_lost = doubts.has_escaped | doubts.is_blind
    is_imprecise = (at.is_within_rounding & ~doubts.is_resolved) | is_flatter
    failure = _failure(patience, doubts.has_escaped, is_imprecise)
    excuse = jnp.where(at.is_within_rounding, Test.ROUNDING, Test.NOISE)
    # A poor scaling can cost J its rank, or stall a solve far from the answer.
    is_near = doubts.is_settled | at.is_within_errors | (doubts.is_pinned & ~is_flatter)
    is_ready = patience.has_restarted | (at.has_full_rank & is_near)
    return first_of(
        [
            ((phase == Phase.FAR) & probed.is_curved, end(Status.CONVERGED, Test.CURVATURE)),
            ((phase == Phase.FAR) & probed.is_linear & doubts.is_resolved, go_on(Phase.NEAR)),
            ((phase == Phase.NEAR) & probed.is_noisy, go_on(Phase.LEAVE)),
            ((phase == Phase.LEAVE) & probed.grows, end(Status.CONVERGED, excuse)),
            (phase >= Phase.FAR, failure),
            ((trial == Phase.SIMPLIFY) | ~(doubts.is_settled | patience.is_spent), go_on(trial)),
            (~is_ready | is_lost, failure),
            (at.is_within_errors & (at.scatter > 0), end(Status.CONVERGED, Test.WITHIN_ERRORS)),
            (at.is_within_rounding & doubts.is_resolved, go_on(Phase.LEAVE)),
        ],
        otherwise=go_on(Phase.FAR),
    )


def by_tolerance(
    is_met: Array, at: Evidence, patience: Patience, is_flatter: Array, trial: Array
) -> Verdict:
    is_imprecise = at.is_within_errors | at.is_within_rounding | is_flatter
    failure = _failure(patience, jnp.bool_(False), is_imprecise)
    return first_of([(is_met, end(Status.CONVERGED)), (patience.is_spent, failure)], go_on(trial))


def _failure(patience: Patience, has_escaped: Array, is_imprecise: Array) -> Verdict:
    return first_of(
        [
            (~patience.has_restarted, go_on(Phase.RESTART)),
            (has_escaped, end(Status.DIVERGED)),
            (is_imprecise, end(Status.PRECISION_LIMIT)),
        ],
        otherwise=end(Status.STALLED),
    )
