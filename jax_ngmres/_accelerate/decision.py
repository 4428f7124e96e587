"""What the method does with a trial. These functions see only scalars."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_ngmres._accelerate.damping import Revision
from jax_ngmres._accelerate.pace import Pace
from jax_ngmres._accelerate.trial import Trial
from jax_ngmres._trees import vector as vec


class Next(enum.IntEnum):
    """What to try. The numbers are stored."""

    LIFT = -1  # entries that may be stuck near zero; if there are none, as PLAIN
    RECOMBINE = 0
    RETRY = 1  # after a rejection
    RESTART = 2  # after two: a plain step, which forgets the older half of the window
    PLAIN = 3  # the only kind of step whose residual can prove convergence


class Attempt(NamedTuple):
    """What was tried."""

    plan: Array
    recombines: Array
    lifts: Array
    tests: Array | np.bool_ = np.False_  # how the step treats tiny entries: see `positive`

    @property
    def is_plain(self) -> Array:
        return ~self.recombines & ~self.lifts


class Decision(NamedTuple):
    accepts: Array  # the new output
    remakes: Array  # the old one, with another relaxation factor
    can_prove: Array  # its residual is the step's own, at the old point
    plan: Array
    pace: Pace
    pairs_kept: Array  # of the window, before the trial's joins them


def decided(
    attempt: Attempt, trial: Trial, pace: Pace, pairs: Array, noise: Array | None, revives: Array
) -> Decision:
    """A plain step is always kept, and a lift if it `revives` entries. `noise` is the loss's."""
    revives &= noise is None or pace.allows_loss(trial, noise)
    is_better = jnp.where(attempt.lifts, revives, pace.approves(trial, noise))
    accepts = trial.is_finite & (attempt.is_plain | is_better) & ~attempt.tests
    plans = [
        (accepts, jnp.int32(Next.RECOMBINE)),
        (jnp.asarray(attempt.tests), attempt.plan),
        (attempt.lifts, jnp.int32(Next.PLAIN)),
        (attempt.plan == Next.RECOMBINE.value, jnp.int32(Next.RETRY)),
    ]
    pairs >>= attempt.plan == Next.RESTART.value
    return Decision(
        accepts,
        remakes=jnp.zeros_like(accepts),
        can_prove=attempt.is_plain & accepts,
        plan=vec.first_of(plans, otherwise=jnp.int32(Next.RESTART)),
        pace=pace.after(trial, accepts, ~attempt.recombines | attempt.tests, noise),
        pairs_kept=jnp.where(attempt.lifts & accepts, 0, pairs),
    )


def amended(decision: Decision, revision: Revision, trial: Trial) -> Decision:
    """A new relaxation factor makes another map, so the method starts afresh on that."""
    no, pace = jnp.zeros_like(decision.accepts), decision.pace.relaxed_by(revision.factor, trial)
    afresh = Decision(no, ~no, no, jnp.int32(Next.PLAIN), pace, pairs_kept=jnp.int32(0))
    as_before = decision._replace(can_prove=decision.can_prove & ~revision.is_untried)
    return vec.select(revision.is_new, afresh, as_before)
